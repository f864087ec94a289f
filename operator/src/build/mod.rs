//! The objects that a federation should have. Nothing here needs a client, and nothing here is secret.

pub mod config;
pub(crate) mod files;
mod json;
mod limits;
mod pod;
mod services;
mod workload;

use std::collections::BTreeMap;

use json::without_nulls;
use serde_json::{Value, json};
pub(crate) use services::headless as headless_service;
pub use workload::claim;

pub use crate::names;
use crate::plan::Plan;
pub use crate::revision::{fingerprint, revision};
use crate::site::Site;
use crate::situation::Situation;
use crate::validate::Federation;

/// The SHA-256 of each site's token, in hex, by site.
pub type TokenDigests = BTreeMap<String, String>;

/// Every object except Secrets and claims. The objects that pods need come before the StatefulSets.
pub fn objects(federation: &Federation, site: &Site, plan: &Plan, tokens: &TokenDigests) -> Vec<Value> {
    objects_for(Situation::new(federation, site), plan, tokens)
}

pub(crate) fn objects_for(situation: Situation, plan: &Plan, tokens: &TokenDigests) -> Vec<Value> {
    let names = &situation.federation.names;
    let mut objects = vec![json!({
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": names.metadata(&names.child("followed")),
        "data": files::followed(situation, plan, tokens),
    })];
    objects.extend(services::services(situation, plan));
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
    objects.extend(workload::stateful_sets(situation, plan));
    objects.into_iter().map(without_nulls).collect()
}
