//! The `HydraFederation` resource. Its doc comments are what `kubectl explain` prints.

mod access;
mod added;
mod definition;
mod policy;
mod pool;
mod rules;
mod status;

pub use access::{Expose, Ingress, InvitedSite, SecretName, ServiceType, Smtp, SmtpTls, User};
pub(crate) use added::{AddedPolicy, AddedSpec, IpFamily, TrafficPolicy};
pub use definition::definition;
use hydra_protocol::manifest::MAX_COPIES;
use k8s_openapi::api::core::v1::LocalObjectReference;
use kube::CustomResource;
pub use policy::{Policy, Upkeep};
pub use pool::{Favor, Noc, Pool, Scheduling, Sidecar, Storage};
pub(crate) use rules::UDP_NEEDS_NFD;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub(crate) use status::{AddedStatus, FeatureStatus, NodeRelease};
pub use status::{FederationStatus, PoolStatus};

const DNS_LABEL: &str = "^[a-z]([-a-z0-9]*[a-z0-9])?$";
const NDN_PREFIX: &str = "^(/[-A-Za-z0-9._~%=+@]+)+$";
const NDN_PREFIX_OR_ROOT: &str = "^/$|^(/[-A-Za-z0-9._~%=+@]+)+$";
const DURATION: &str = "^[1-9][0-9]{0,5}[smhd]( ?[0-9]{1,2}[smh]){0,3}$";
const SIZE: &str = r"^[0-9]{1,6}(\.[0-9]{1,3})? ?([KMGT]i|[kMGT])B?$";
const IMAGE: &str = r"^\S+$";

/// One site of a Hydra federation.
#[allow(clippy::duplicated_attributes, reason = "columns of one type are not duplicates")]
#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "hydra.ndn.io",
    version = "v1alpha1",
    kind = "HydraFederation",
    doc = "The storage nodes of one site of a Hydra federation and, at the first site, its NOC.",
    namespaced,
    shortname = "hydra",
    status = "FederationStatus",
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].status"
    ),
    printcolumn(name = "Nodes", type_ = "string", json_path = ".status.nodes"),
    printcolumn(name = "Files", type_ = "integer", json_path = ".status.files"),
    printcolumn(name = "Short", type_ = "integer", json_path = ".status.filesShort"),
    printcolumn(name = "Endpoint", type_ = "string", json_path = ".status.endpoint"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
pub struct FederationSpec {
    /// The NDN prefix of the whole federation. Immutable.
    #[serde(default = "default_prefix")]
    #[schemars(regex(pattern = NDN_PREFIX), length(max = 90))]
    pub prefix: String,
    /// This campus, unique in the federation. Nodes are named `<pod>.<site>`. Immutable.
    #[schemars(regex(pattern = DNS_LABEL), length(max = 40))]
    pub site: String,
    /// Copies kept of each file. A site that joins takes this from the first site.
    #[serde(default = "default_copies")]
    #[schemars(range(min = 1, max = MAX_COPIES))]
    pub copies: u32,
    /// Groups of identical nodes, one StatefulSet each. A pool that is removed is drained first.
    #[schemars(length(min = 1, max = 16))]
    pub pools: Vec<Pool>,
    /// Rules for the whole federation. First site only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<Policy>,
    /// How hard this site's nodes repair and scrub.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upkeep: Option<Upkeep>,
    /// Who may publish, and where. First site only.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 2000))]
    pub users: Vec<User>,
    /// Other campuses that may join. Each gets a Secret `<name>-invitation-<site>`. First site only.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub sites: Vec<InvitedSite>,
    /// The mail server through which the NOC sends users their enrolment codes. First site only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smtp: Option<Smtp>,
    /// Brings your own trust anchor: a Secret with `key.pem` and `cert`. Without it one is made, once.
    /// First site only. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anchor: Option<SecretName>,
    /// Joins another site's federation, with no NOC here: a Secret with the key `invitation`.
    /// Cannot be added or removed later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub join: Option<SecretName>,
    /// The pod that issues certificates and signs the policy. Unused at a site that joins.
    #[serde(default)]
    pub noc: Noc,
    /// How clients and other campuses reach this site.
    #[serde(default)]
    pub expose: Expose,
    /// NDN routers to connect to, as `tcp://host:port`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(regex(pattern = r"^tcp[46]?://[-A-Za-z0-9.:\[\]]+:[0-9]{1,5}$")))]
    pub uplinks: Vec<String>,
    /// Prefixes whose files this site also serves, and registers at its uplinks, under their own names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(regex(pattern = NDN_PREFIX)))]
    pub announce: Vec<String>,
    /// The Hydra image. Unset, a new federation takes the operator's and keeps it when the operator is upgraded.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = IMAGE))]
    pub image: Option<String>,
    /// When images are pulled.
    #[serde(default)]
    pub image_pull_policy: PullPolicy,
    /// Secrets with which images are pulled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<LocalObjectReference>,
    /// The forwarder beside each node: NFD, or Builtin for `hydra forwarder`.
    #[serde(default)]
    pub forwarder: Forwarder,
    /// The forwarder's container.
    #[serde(default)]
    pub sidecar: Sidecar,
    /// Direct sends bulk data over the nodes' own faces where they connect; Forwarder never does.
    #[serde(default)]
    pub data_path: DataPath,
    /// How long a node may be down before its pod and volume are replaced, or Never. A volume is kept
    /// while any file on it has fewer than `minCopies` live copies elsewhere.
    #[serde(default = "default_replace_after")]
    #[schemars(regex(pattern = "^([1-9][0-9]{0,5}[smhd]( ?[0-9]{1,2}[smh]){0,3}|Never)$"))]
    pub replace_after: String,
    /// Whether volumes and the trust anchor outlive this resource (Retain) or go with it (Delete).
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// While true the operator reports status and changes nothing.
    #[serde(default)]
    pub paused: bool,
    /// How much nodes and the NOC log.
    #[serde(default)]
    pub log_level: LogLevel,
}

/// Declares an enum of plain words, the first of which is the default.
macro_rules! choice {
    ($(#[$meta:meta])* $name:ident { $(#[$first_meta:meta])* $first:ident, $($rest:ident),+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
        // The variants are documented on the field that uses the enum, which is where `kubectl explain` shows them.
        #[allow(missing_docs)]
        pub enum $name { #[default] $(#[$first_meta])* $first, $($rest),+ }
    };
}
use choice;

choice!(
    /// Which forwarder runs beside each node.
    Forwarder { #[serde(rename = "NFD")] Nfd, Builtin }
);
choice!(
    /// Which way bulk data travels.
    DataPath { Direct, Forwarder }
);
choice!(
    /// When the kubelet pulls an image.
    PullPolicy { IfNotPresent, Always, Never }
);
choice!(
    /// What becomes of volumes and keys when the resource is deleted.
    DeletionPolicy { Retain, Delete }
);
choice!(
    /// The least severe messages that are logged.
    LogLevel { Info, Debug, Warn, Error }
);

fn default_prefix() -> String {
    "/hydra".into()
}

fn default_copies() -> u32 {
    3
}

fn default_replace_after() -> String {
    "30m".into()
}
