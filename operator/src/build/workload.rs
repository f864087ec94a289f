//! StatefulSets and their claims.

use serde_json::{Value, json};

use super::json::{overlay, without_nulls};
use super::pod;
use crate::names::{self, NOC, Names, REVISION};
use crate::plan::Plan;
use crate::quantity;
use crate::resource::{DeletionPolicy, Storage};
use crate::situation::Situation;
use crate::validate::Federation;

/// The NOC's StatefulSet, then one for each pool in the manifest.
pub fn stateful_sets(situation: Situation, plan: &Plan) -> Vec<Value> {
    let Federation { names, spec, .. } = situation.federation;
    let noc = situation.federation.has_noc().then(|| (NOC, &spec.noc.storage, pod::noc(situation)));
    let pools = spec.pools.iter().map(|pool| (pool.name.as_str(), &pool.storage, pod::node(situation, pool)));
    let set = |(pool, storage, template): (&str, &Storage, Value)| {
        let stamp = json!({"metadata": {"annotations": {REVISION: situation.revision(pool)}}});
        let pool_labels = json!({"labels": names.pool_selector(pool)});
        json!({
            "apiVersion": "apps/v1",
            "kind": "StatefulSet",
            "metadata": overlay(names.metadata(&names.child(pool)), pool_labels),
            "spec": {
                "replicas": plan.sizes[pool],
                "serviceName": names.child(if pool == NOC { NOC } else { "nodes" }),
                "selector": {"matchLabels": names.pool_selector(pool)},
                "podManagementPolicy": "Parallel",
                // Kubernetes cannot tell when a restart is safe, so the operator deletes the pods itself, one at a
                // time.
                "updateStrategy": {"type": "OnDelete"},
                "template": overlay(template, stamp),
                "volumeClaimTemplates": [claim_template(situation, pool, storage)],
            },
        })
    };
    noc.into_iter().chain(pools).map(set).collect()
}

/// A claim template is immutable, so a StatefulSet that exists keeps the one that it has. The operator makes and
/// grows the claims itself.
fn claim_template(situation: Situation, pool: &str, wanted: &Storage) -> Value {
    let Situation { federation, site, cluster, .. } = situation;
    let (storage, owner) = match site.sets.get(pool) {
        Some(set) => (&set.storage, cluster.template_owners.get(pool)),
        None => (wanted, federation.claim_owner()),
    };
    // The StatefulSet may still make a claim while the federation is being deleted. With an owner, that claim is
    // deleted too.
    let owners = owner.map(|uid| [federation.names.owner_reference(uid)]);
    json!({"metadata": {"name": "data", "ownerReferences": owners}, "spec": claim_spec(storage)})
}

/// The claim of one pod, under the name by which its StatefulSet looks for it.
pub fn claim(federation: &Federation, pool: &str, pod: &str, storage: &Storage) -> Value {
    let names = &federation.names;
    let own = json!({"labels": names.pool_selector(pool), "annotations": names::pruning_guards()});
    let mut metadata = overlay(names.metadata(&Names::claim(pod)), own);
    if federation.spec.deletion_policy == DeletionPolicy::Retain {
        metadata["ownerReferences"] = Value::Null;
    }
    let claim = json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": metadata, "spec": claim_spec(storage)});
    without_nulls(claim)
}

fn claim_spec(storage: &Storage) -> Value {
    json!({
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": storage.class_name,
        "resources": {"requests": {"storage": quantity::canonical(&storage.size)}},
    })
}
