//! What the operator reports about a federation.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The state of a site as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FederationStatus {
    /// The generation of the manifest that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready, Progressing, Blocked and Degraded, and UplinkRefused while it is true.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// One word that sums up the conditions, such as Running or Draining.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<String>,
    /// How many nodes at this site are ready, and how many are wanted, such as 3/4.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nodes: Option<String>,
    /// Each pool's nodes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pools: Vec<PoolStatus>,
    /// Files in the whole federation. Absent while no node answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<u64>,
    /// Files with fewer live copies than wanted. Absent while no node answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files_short: Option<u64>,
    /// The shared face that clients connect to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// The fingerprint of the trust anchor. The operator refuses to go on with any other.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anchor: Option<String>,
    /// The Hydra image that the pods run or are moving to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// The NFD image that the pods run or are moving to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nfd_image: Option<String>,
}

/// The nodes of one pool.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct PoolStatus {
    /// The pool's name.
    pub name: String,
    /// Nodes that exist, those being drained included.
    pub nodes: usize,
    /// Nodes that are ready.
    pub ready: usize,
    /// Nodes that run the current settings.
    pub updated: usize,
    /// Nodes that are handing their files over.
    pub draining: usize,
}

impl FederationStatus {
    /// The status that a resource has, or an empty one.
    pub(crate) fn of(object: &kube::api::DynamicObject) -> Self {
        Self::deserialize(&object.data["status"]).unwrap_or_default()
    }
}

/// More fields of the status. Programs build a [`FederationStatus`] field by field, so that cannot gain them.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct AddedStatus {
    /// Every face of the shared Service: the endpoint, then the direct face, UDP and WebSocket if they are on.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faces: Vec<String>,
    /// For each pool, and noc, the largest size that Kubernetes has accepted for a claim that has a volume. The
    /// manifest's size can be lowered to that. At 0 there is no volume yet, so the class can be corrected too.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub volume_bytes: BTreeMap<String, u64>,
    /// The release of each node of the federation, at every site.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub releases: Vec<NodeRelease>,
    /// Whether each feature is on, and which nodes do not support it yet.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub features: Vec<FeatureStatus>,
    /// Deleted versions in the whole federation that can still be brought back. Absent if there are none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trash_files: Option<u64>,
    /// The extents of the large versions that are spread over the nodes. Absent if there are none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extents: Option<u64>,
    /// Extents with fewer live copies than wanted, which shows how far a repair has come. Absent if there are none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extents_short: Option<u64>,
}

/// The release of one node.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub(crate) struct NodeRelease {
    /// The node, as `<pod>.<site>`.
    pub node: String,
    /// Its release. Absent if no node here can tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub release: Option<String>,
}

/// The state of one feature.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub(crate) struct FeatureStatus {
    /// The feature.
    pub name: String,
    /// Whether the NOC has turned it on.
    pub enabled: bool,
    /// The nodes that are not known to support it. The NOC turns it on only when there are none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lacking: Vec<String>,
}

impl AddedStatus {
    /// These fields of the status that a resource has.
    pub fn of(object: &kube::api::DynamicObject) -> Self {
        Self::deserialize(&object.data["status"]).unwrap_or_default()
    }
}
