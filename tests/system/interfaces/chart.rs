//! The Helm chart's values: their schema, their defaults, and what each does to the rendered objects.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::Command;

use serde::Deserialize;
use serde_json::Value;

use super::surface::in_checkout;
use super::{Surface, schema};
use crate::rig::*;

const CHART: &str = "charts/hydra-operator";

pub fn register(suite: &mut Suite) {
    suite.once(&[], chart_values_keep_their_types_and_defaults);
    suite.once(&[Need::Program("helm")], chart_values_keep_their_effects);
    suite.once(&[Need::Program("helm")], operator_has_a_cpu_limit_that_is_never_below_its_request);
}

fn chart_values_keep_their_types_and_defaults() {
    let read = |name: &str| -> Value {
        serde_yaml::from_slice(&fs::read(in_checkout(CHART).join(name)).unwrap()).unwrap()
    };
    let mut surface = Surface::default();
    schema::describe(&mut surface, "values", &read("values.schema.json"));
    schema::describe_values(&mut surface, "defaults", "", &read("values.yaml"));
    surface.assert_keeps("chart-values");
}

fn chart_values_keep_their_effects() {
    let values: BTreeMap<String, Value> =
        serde_yaml::from_str(include_str!("inputs/chart-values.yaml")).unwrap();
    let (mut surface, defaults) = (Surface::default(), render(&[]));
    defaults.keys().for_each(|object| surface.add("no values", format!("makes {object}")));
    for (name, value) in &values {
        let mut settings = Vec::new();
        // The labels show only on objects that other values turn on.
        if name == "monitoring.labels" {
            settings
                .push("monitoring.alerts=true,monitoring.dashboard=true,monitoring.podMonitor=true".into());
        }
        let before = if settings.is_empty() { defaults.clone() } else { render(&settings) };
        settings.push(format!("{name}={value}"));
        let after = render(&settings);
        for object in before.keys().filter(|object| !after.contains_key(*object)) {
            surface.add(name, format!("leaves out {object}"));
        }
        for (object, fields) in &after {
            match before.get(object) {
                Some(earlier) => {
                    fields
                        .difference(earlier)
                        .for_each(|field| surface.add(name, format!("{object}: {field}")));
                }
                None => surface.add(name, format!("makes {object}")),
            }
        }
    }
    surface.assert_keeps("chart-effects");
}

fn operator_has_a_cpu_limit_that_is_never_below_its_request() {
    for (request, limit) in [("10m", "500m"), ("750m", "750m"), ("2", "2")] {
        let objects = render(&[format!("resources.requests.cpu=\"{request}\"")]);
        let limits: Vec<_> =
            objects.values().flatten().filter(|field| field.contains("limits.cpu")).collect();
        assert!(matches!(limits[..], [field] if field.ends_with(&format!("\"{limit}\""))), "{limits:?}");
    }
}

/// The fields of each object that Helm makes, by the object's kind and name.
fn render(settings: &[String]) -> BTreeMap<String, BTreeSet<String>> {
    let mut helm = Command::new("helm");
    helm.args(["template", "hydra", "--namespace", "system", "--kube-version", "1.30.0"]);
    helm.arg(in_checkout(CHART)).args(settings.iter().flat_map(|setting| ["--set-json", setting]));
    let rendered = helm.succeeds();
    let documents = serde_yaml::Deserializer::from_slice(&rendered);
    let objects = documents.map(|document| Value::deserialize(document).unwrap()).filter(Value::is_object);
    let describe = |mut object: Value| {
        let [kind, name] = [&object["kind"], &object["metadata"]["name"]].map(|text| text.as_str().unwrap());
        let title = format!("{kind} {name}");
        // A variable's value means nothing without its name.
        if let Some(variables) = object.pointer_mut("/spec/template/spec/containers/0/env") {
            let named =
                |variable: &Value| (variable["name"].as_str().unwrap().to_owned(), variable["value"].clone());
            *variables = variables.as_array().unwrap().iter().map(named).collect();
        }
        (title, schema::leaves("", &object).into_iter().collect())
    };
    objects.map(describe).collect()
}
