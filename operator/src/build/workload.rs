//! StatefulSets and their claims.

use serde_json::{Value, json};

use super::{fingerprint, overlay, pod, without_nulls};
use crate::names::{NOC, Names, REVISION};
use crate::plan::Plan;
use crate::quantity;
use crate::resource::{DeletionPolicy, Storage};
use crate::site::Site;
use crate::validate::Federation;

/// The NOC's StatefulSet, then one for each pool in the manifest.
pub fn stateful_sets(federation: &Federation, site: &Site, plan: &Plan) -> Vec<Value> {
    let Federation { names, spec, .. } = federation;
    let noc = federation.has_noc().then(|| (NOC, &spec.noc.storage, pod::noc(federation)));
    let pools =
        spec.pools.iter().map(|pool| (pool.name.as_str(), &pool.storage, pod::node(federation, pool)));
    let set = |(pool, storage, template): (&str, &Storage, Value)| {
        // A StatefulSet's claim template is immutable. The operator makes and grows the claims itself.
        let storage = site.sets.get(pool).map_or(storage, |set| &set.storage);
        let stamp = json!({"metadata": {"annotations": {REVISION: revision(federation, pool)}}});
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
                // Kubernetes cannot tell when a restart is safe, so the operator deletes each pod in its turn.
                "updateStrategy": {"type": "OnDelete"},
                "template": overlay(template, stamp),
                "volumeClaimTemplates": [{"metadata": {"name": "data"}, "spec": claim_spec(storage)}],
            },
        })
    };
    noc.into_iter().chain(pools).map(set).collect()
}

/// A digest of the settings that shape a pool's pods, or `None` for a pool that has been removed.
///
/// It covers the manifest and not the template, so a new operator that words the template differently
/// restarts nothing. A field added here must be absent when unset, for the same reason.
pub fn revision(federation: &Federation, pool: &str) -> Option<String> {
    let spec = &federation.spec;
    let own = if pool == NOC {
        json!([spec.noc.resources, spec.noc.scheduling, spec.smtp, spec.anchor])
    } else {
        let pool = federation.pool(pool)?;
        json!([
            [json!(pool.favor), json!(pool.zone), json!(pool.resources), json!(pool.scheduling)],
            [pool.pod_labels, pool.pod_annotations],
            [json!(federation.nfd_image), json!(spec.sidecar.resources), json!(spec.data_path)],
            [json!(spec.uplinks), json!(spec.announce), json!(spec.site), json!(spec.join)],
        ])
    };
    let mut settings = json!({
        "own": own,
        "prefix": spec.prefix,
        "image": [federation.image, spec.image_pull_policy, spec.image_pull_secrets],
        "log": spec.log_level,
    });
    settings.sort_all_objects();
    Some(fingerprint(&settings.to_string()))
}

/// The claim of one pod, under the name by which its StatefulSet looks for it.
pub fn claim(federation: &Federation, pool: &str, pod: &str, storage: &Storage) -> Value {
    let names = &federation.names;
    let mut metadata =
        overlay(names.metadata(&Names::claim(pod)), json!({"labels": names.pool_selector(pool)}));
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
