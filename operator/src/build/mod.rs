//! The objects that a federation should have. Nothing here needs a client, and nothing here is secret.

pub mod config;
mod pod;
mod services;
mod workload;

use std::collections::BTreeMap;

use hydra_ndn::security::sha256;
use serde_json::{Value, json};
pub use workload::{claim, revision};

pub use crate::names;
use crate::plan::Plan;
use crate::site::Site;
use crate::validate::Federation;

/// The SHA-256 of each site's token, in hex, by site.
pub type TokenDigests = BTreeMap<String, String>;

/// Every object but Secrets and claims, with what pods need before the pods.
pub fn objects(federation: &Federation, site: &Site, plan: &Plan, tokens: &TokenDigests) -> Vec<Value> {
    let names = &federation.names;
    let mut objects = vec![json!({
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": names.metadata(&names.child("followed")),
        "data": config::followed_files(federation, site, plan, tokens),
    })];
    objects.extend(services::services(federation, site, plan));
    objects.push(json!({
        "apiVersion": "policy/v1",
        "kind": "PodDisruptionBudget",
        "metadata": names.metadata(&names.name),
        "spec": {
            "selector": {"matchLabels": names.node_selector()},
            "maxUnavailable": u8::from(!plan.forbid_evictions),
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
        },
    }));
    objects.extend(workload::stateful_sets(federation, site, plan));
    objects.into_iter().map(without_nulls).collect()
}

/// A short digest of some text.
pub fn fingerprint(text: &str) -> String {
    hex::encode(&sha256(text.as_bytes())[..8])
}

/// Lets the builders write `None` for a field that should be absent.
fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(k, v)| (k, without_nulls(v)))
            .collect(),
        Value::Array(items) => items.into_iter().filter(|item| !item.is_null()).map(without_nulls).collect(),
        other => other,
    }
}

/// Lays the fields of `over` on those of `under`, at every depth.
fn overlay(mut under: Value, over: Value) -> Value {
    match (&mut under, over) {
        (Value::Object(fields), Value::Object(over)) => {
            for (key, value) in over {
                let old = fields.remove(&key).unwrap_or_default();
                fields.insert(key, overlay(old, value));
            }
            under
        }
        (_, Value::Null) => under,
        (_, over) => over,
    }
}
