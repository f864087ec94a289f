//! The names, labels and ports by which a federation's objects find each other.

use kube::api::ObjectMeta;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

/// The label that names an object's federation.
pub const FEDERATION: &str = "hydra.ndn.io/federation";
/// The label that names the pool of a pod, a StatefulSet or a claim.
pub const POOL: &str = "hydra.ndn.io/pool";
/// The label that tells storage nodes from the NOC.
pub const COMPONENT: &str = "app.kubernetes.io/component";
/// The annotation that holds a digest of the settings with which a pod was made.
pub const REVISION: &str = "hydra.ndn.io/revision";
/// The annotation that holds a digest of the file that a pod rereads as it runs. Changing it makes the kubelet
/// refresh that file.
pub const FOLLOWED: &str = "hydra.ndn.io/followed";
/// The annotation on a claim whose node has handed every file over.
pub const DRAINED: &str = "hydra.ndn.io/drained";
/// The annotation on a pod that has been told to hold. Its value is [`STILL_HELD`], or the time at which the hold
/// ended.
pub(crate) const HELD: &str = "hydra.ndn.io/held";
pub(crate) const STILL_HELD: &str = "true";
/// The field manager of everything that the operator writes.
pub(crate) const MANAGER: &str = "hydra-operator";
/// The NOC counts as a pool of one pod, under this name.
pub const NOC: &str = "noc";

/// The port of a forwarder, and of the NOC's face.
pub const NDN_PORT: u16 = 6363;
/// The port of a node's direct face.
pub const DIRECT_PORT: u16 = 6364;
/// The port of probes, status and metrics.
pub const HTTP_PORT: u16 = 8080;
/// The port of a node's WebSocket face.
pub(crate) const WEBSOCKET_PORT: u16 = 9696;

/// Argo CD deletes an object that has its application's `app.kubernetes.io/instance` label and no owner, because it
/// assumes that the object was removed from Git. These annotations keep it from deleting a retained volume or key.
const PRUNING_GUARDS: [(&str, &str); 2] = [
    ("argocd.argoproj.io/sync-options", "Prune=false,Delete=false"),
    ("argocd.argoproj.io/compare-options", "IgnoreExtraneous"),
];

/// The annotations that protect a claim or a Secret from Argo CD.
pub(crate) fn pruning_guards() -> Value {
    Value::from_iter(PRUNING_GUARDS)
}

/// Whether an object has all of the [`pruning_guards`].
pub(crate) fn has_pruning_guards(object: &impl Resource) -> bool {
    PRUNING_GUARDS.iter().all(|(key, _)| object.annotations().contains_key(*key))
}

/// The id of the federation that an object is deleted with, if any.
pub(crate) fn owner(metadata: &ObjectMeta) -> Option<String> {
    let mut owners = metadata.owner_references.iter().flatten();
    owners.find(|owner| owner.kind == "HydraFederation").map(|owner| owner.uid.clone())
}

/// Whether a label or annotation is the operator's to set.
pub fn is_reserved(key: &str) -> bool {
    key.starts_with("hydra.ndn.io/") || key == COMPONENT
}

/// The identity of one resource, and the names that follow from it.
#[derive(Clone, Debug)]
pub struct Names {
    /// The resource's name, which is also that of the shared Service.
    pub name: String,
    /// The namespace of the resource and of everything that it makes.
    pub namespace: String,
    /// The resource's id. A manifest that was never applied has none.
    pub uid: Option<String>,
}

impl Names {
    /// The names of a resource.
    pub fn of(resource: &impl Resource) -> Self {
        let namespace = resource.namespace().unwrap_or_else(|| "default".into());
        Self { name: resource.name_any(), namespace, uid: resource.uid() }
    }

    /// The name of one of the federation's objects. A pool's StatefulSet is `child(pool)`.
    pub fn child(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.name)
    }

    /// The name of a pod, and of its own Service if it has one.
    pub fn pod(&self, pool: &str, ordinal: u32) -> String {
        format!("{}-{pool}-{ordinal}", self.name)
    }

    /// The name that a StatefulSet gives to a pod's claim.
    pub fn claim(pod: &str) -> String {
        format!("data-{pod}")
    }

    /// The Secret that invites a site.
    pub fn invitation(&self, site: &str) -> String {
        self.child(&format!("invitation-{site}"))
    }

    /// The URI with which pods dial a Service. Their DNS search path supplies the cluster's domain.
    pub fn face(&self, service: &str) -> String {
        format!("tcp://{service}.{}.svc:{NDN_PORT}", self.namespace)
    }

    /// The labels of every object.
    pub fn labels(&self) -> Value {
        json!({
            FEDERATION: self.name,
            "app.kubernetes.io/name": "hydra",
            "app.kubernetes.io/instance": self.name,
            "app.kubernetes.io/managed-by": "hydra-operator",
        })
    }

    /// Selects the pods of one pool.
    pub fn pool_selector(&self, pool: &str) -> Value {
        json!({FEDERATION: self.name, POOL: pool})
    }

    /// Selects every storage node.
    pub fn node_selector(&self) -> Value {
        json!({FEDERATION: self.name, COMPONENT: "node"})
    }

    /// The `ownerReferences` of an object that is deleted with the federation.
    pub fn owners(&self) -> Value {
        json!(self.uid.as_ref().map(|uid| {
            let mut owner = self.owner_reference(uid);
            (owner["controller"], owner["blockOwnerDeletion"]) = (json!(true), json!(true));
            [owner]
        }))
    }

    /// An owner reference to the federation with this id, which does not make it the controller.
    pub(crate) fn owner_reference(&self, uid: &str) -> Value {
        json!({"apiVersion": "hydra.ndn.io/v1alpha1", "kind": "HydraFederation", "name": self.name, "uid": uid})
    }

    /// The metadata of an object that is deleted with the federation.
    pub fn metadata(&self, name: &str) -> Value {
        json!({"name": name, "namespace": self.namespace, "labels": self.labels(), "ownerReferences": self.owners()})
    }
}
