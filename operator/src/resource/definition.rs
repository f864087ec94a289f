//! The CustomResourceDefinition, made from the Rust types and the validation rules.

use kube::CustomResourceExt;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::rules::{RULES, Rule};
use super::{AddedSpec, AddedStatus, HydraFederation};

/// The lists whose items are identified by a key. The API server then refuses duplicates, and a rule can compare an
/// item with its previous value.
const KEYED_LISTS: &[(&str, &str)] =
    &[("spec.pools", "name"), ("spec.users", "email"), ("spec.sites", "name"), ("status.conditions", "type")];

/// The fields whose types come from Kubernetes. Their descriptions are dropped, or they would make up most of the
/// CRD.
const KUBERNETES_TYPES: &[&str] =
    &["spec.pools.*.scheduling.affinity", "spec.noc.scheduling.affinity", "spec.podSecurityContext"];

/// The CustomResourceDefinition of [`HydraFederation`].
pub fn definition() -> Value {
    let mut definition = json!(HydraFederation::crd());
    let root = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    add_fields(schema_at(root, "spec"), schema_of::<AddedSpec>());
    add_fields(schema_at(root, "status"), schema_of::<AddedStatus>());
    for Rule { path, field, cel, message } in RULES {
        let mut rule = json!({"rule": cel, "message": message});
        if !field.is_empty() {
            rule["fieldPath"] = json!(field);
        }
        match &mut schema_at(root, path)["x-kubernetes-validations"] {
            Value::Array(rules) => rules.push(rule),
            none => *none = json!([rule]),
        }
    }
    for (path, key) in KEYED_LISTS {
        let list = schema_at(root, path);
        list["x-kubernetes-list-type"] = json!("map");
        list["x-kubernetes-list-map-keys"] = json!([key]);
    }
    for path in KUBERNETES_TYPES {
        drop_descriptions(&mut schema_at(root, path)["properties"]);
    }
    use_signed_formats(root);
    definition
}

/// The schema of a structure, in the form that a definition allows.
fn schema_of<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::openapi3().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().into_root_schema_for::<T>().into()
}

/// Gives `schema` each field of `added` that it lacks, at every depth.
fn add_fields(schema: &mut Value, added: Value) {
    for (name, field) in added["properties"].as_object().into_iter().flatten() {
        match &mut schema["properties"][name] {
            absent @ Value::Null => {
                *absent = field.clone();
                // A default would change every stored resource that does not set the field.
                absent.as_object_mut().expect("a field's schema is an object").remove("default");
            }
            present => add_fields(present, field.clone()),
        }
    }
}

fn schema_at<'a>(root: &'a mut Value, path: &str) -> &'a mut Value {
    path.split_terminator('.').fold(root, |schema, step| {
        let pointer = if step == "*" { "/items".into() } else { format!("/properties/{step}") };
        schema.pointer_mut(&pointer).unwrap_or_else(|| panic!("the schema has no {path}"))
    })
}

fn drop_descriptions(schema: &mut Value) {
    if let Value::Object(fields) = schema {
        fields.remove("description");
        fields.values_mut().for_each(drop_descriptions);
    }
}

/// Replaces unsigned integer formats with signed ones, because the API server warns about each unsigned one. The
/// schema's minimums still rule out negative numbers.
fn use_signed_formats(schema: &mut Value) {
    match schema {
        Value::Object(fields) => fields.values_mut().for_each(use_signed_formats),
        Value::String(format) if ["uint", "uint8", "uint16", "uint32"].contains(&format.as_str()) => {
            *format = "int32".into()
        }
        Value::String(format) if format == "uint64" => *format = "int64".into(),
        _ => {}
    }
}
