//! The pods and volumes of a site.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Affinity, ResourceRequirements, Toleration, TopologySpreadConstraint};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DNS_LABEL, IMAGE, NDN_PREFIX_OR_ROOT, SIZE};

/// A group of identical nodes.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Pool {
    /// Part of each pod's name. Renaming a pool drains the old one into a new one.
    #[schemars(regex(pattern = DNS_LABEL), length(max = 20))]
    pub name: String,
    /// How many nodes. When lowered, the highest-numbered nodes are drained first.
    #[schemars(range(max = 250))]
    pub nodes: u32,
    /// Each node's volume.
    pub storage: Storage,
    /// How willing these nodes are to take copies.
    #[serde(default)]
    pub favor: Favor,
    /// The zone that copies spread over. Unset, it is the pod's `topology.kubernetes.io/zone` label,
    /// which Kubernetes 1.35 and later copy from the host.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = "^[-A-Za-z0-9._]+$"), length(max = 63))]
    pub zone: Option<String>,
    /// The node container's resources. Unset, it asks for 100m of CPU and 256Mi of memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// Where the pods run.
    #[serde(default)]
    pub scheduling: Scheduling,
    /// More labels for the pods.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub pod_labels: BTreeMap<String, String>,
    /// More annotations for the pods.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub pod_annotations: BTreeMap<String, String>,
}

/// A persistent volume.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// Its size, such as 500Gi. It may grow, if the storage class allows that. A volume can never shrink.
    #[schemars(regex(pattern = SIZE), length(max = 14))]
    pub size: String,
    /// Its storage class; unset, the cluster's default. It can be changed only until there is a volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub class_name: Option<String>,
}

/// The settings with which a site's owner steers which copies its nodes take.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Favor {
    /// A node of weight 2 takes about twice the copies of one of weight 1. Unset, it is 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1000))]
    pub weight: Option<f64>,
    /// What reaching these nodes costs: 100 halves their share of copies. Unset, it is 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_cost: Option<u32>,
    /// Space that a node leaves free. Unset, it is 1Gi or a twentieth of the volume, whichever is less, or 17% of
    /// the disk when the volume is a folder on a larger one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = SIZE), length(max = 14))]
    pub reserve: Option<String>,
    /// Name prefixes that these nodes would rather hold.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(regex(pattern = NDN_PREFIX_OR_ROOT)))]
    pub prefer: Vec<String>,
    /// Name prefixes that these nodes never hold.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(regex(pattern = NDN_PREFIX_OR_ROOT)))]
    pub refuse: Vec<String>,
}

/// The scheduling fields of a pod.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Scheduling {
    /// Labels that a host must have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<BTreeMap<String, String>>,
    /// Taints that the pods tolerate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tolerations: Option<Vec<Toleration>>,
    /// Affinity and anti-affinity, as in a pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    /// Replaces the default, which spreads nodes over hosts and zones where it can.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    /// The pods' priority class.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
}

/// The NOC's pod.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Noc {
    /// The volume for the policy and the issued certificates.
    pub storage: Storage,
    /// The container's resources. Unset, it asks for 10m of CPU and 32Mi of memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// Where the pod runs.
    pub scheduling: Scheduling,
}

impl Default for Noc {
    fn default() -> Self {
        let storage = Storage { size: "1Gi".into(), class_name: None };
        Self { storage, resources: None, scheduling: Scheduling::default() }
    }
}

/// The forwarder's container.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub struct Sidecar {
    /// The NFD image. Unset, a new federation takes the operator's default and keeps it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = IMAGE))]
    pub image: Option<String>,
    /// Its resources. The cache is sized to the memory limit, which is 256Mi unless set, and at least 96Mi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
}
