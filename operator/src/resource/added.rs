//! The fields that the spec has gained since the first release.
//!
//! [`FederationSpec`](super::FederationSpec) is public and programs construct it field by field, so it cannot gain
//! fields. The structs here have the same nesting, and the CRD merges the two. Every field here is optional and has
//! no default in the schema, so a manifest of the first release is stored unchanged.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::PodSecurityContext;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::access::OBJECT_NAME;
use super::{DURATION, SecretName};

/// A name with an optional domain before it, as Kubernetes demands of a load balancer class.
const QUALIFIED_NAME: &str =
    "^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$";

/// An origin as a browser sends it: in lower case, and with no path.
const ORIGIN: &str = r"^([*]|https?://[-a-z0-9._:\[\]]+)$";

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct AddedSpec {
    /// The service account of every pod. No token is mounted.
    #[schemars(regex(pattern = OBJECT_NAME), length(max = 253))]
    pub service_account_name: Option<String>,
    /// Takes the place of the user, group and fsGroup 65532 in every pod. On OpenShift write {}, so that the
    /// cluster assigns them.
    pub pod_security_context: Option<PodSecurityContext>,
    /// A Secret with the key that signs registrations at the uplinks, in place of each node's own.
    pub uplink_identity: Option<SecretName>,
    /// Pods whose node or NOC stops and leaves its volume alone, so that kubectl exec can check, export or
    /// restore it. A held pod is never restarted or replaced.
    #[serde(default)]
    #[schemars(length(max = 16), inner(regex(pattern = OBJECT_NAME), length(max = 63)))]
    pub hold: Vec<String>,
    #[serde(default)]
    pub expose: AddedExpose,
    pub smtp: Option<AddedSmtp>,
    pub policy: Option<AddedPolicy>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct AddedPolicy {
    /// How long a deleted or pruned version can be brought back by hydra undelete. At most 3650d. Unset, a delete
    /// is final at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = DURATION), length(max = 20))]
    pub trash_for: Option<String>,
    /// Web sites whose pages may read files over HTTP, such as https://igv.org, or * for all. Unset, none may.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(regex(pattern = ORIGIN), length(max = 270)))]
    pub cors_origins: Vec<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct AddedExpose {
    /// Also serves NDN over UDP on the shared Service, on port 6363. It needs forwarder: NFD.
    #[serde(default)]
    pub udp: bool,
    /// Also serves NDN over WebSocket on the shared Service, on port 9696, and on the Ingress at /ws.
    #[serde(default)]
    pub web_socket: bool,
    /// A fixed node port for the shared direct face.
    #[schemars(range(min = 1))]
    pub direct_node_port: Option<u16>,
    /// With perNode, gives each node's Service two ports of its own from this number up, in place of 6363 and
    /// 6364. Balancers that put every Service on the same addresses need that, such as the one in k3s.
    #[schemars(range(min = 1024, max = 32000))]
    pub per_node_first_port: Option<u16>,
    /// Annotations for the shared Service alone, such as a fixed address or a DNS name.
    #[serde(default)]
    pub shared_annotations: BTreeMap<String, String>,
    /// Which balancer serves the Services. When it changes they are made again, and may get new addresses.
    #[schemars(regex(pattern = QUALIFIED_NAME), length(max = 253))]
    pub load_balancer_class: Option<String>,
    /// Local sends a connection only to hosts that run a node, which saves a hop. Unset, it is Cluster.
    pub external_traffic_policy: Option<TrafficPolicy>,
    /// SingleStack, PreferDualStack or RequireDualStack, as in a Service.
    pub ip_family_policy: Option<IpFamilyPolicy>,
    /// IPv4, IPv6 or both, as in a Service. When the first changes, the Services are made again.
    #[serde(default)]
    #[schemars(length(max = 2))]
    pub ip_families: Vec<IpFamily>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct AddedSmtp {
    /// The name with which the NOC greets the server. Unset, it is the domain of the sender's address.
    #[schemars(regex(pattern = "^[A-Za-z0-9]([-A-Za-z0-9.]*[A-Za-z0-9])?$"), length(max = 253))]
    pub hello_name: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub(crate) enum TrafficPolicy {
    Cluster,
    Local,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[allow(clippy::enum_variant_names, reason = "these are the names that Kubernetes gives them")]
pub(crate) enum IpFamilyPolicy {
    #[default]
    SingleStack,
    PreferDualStack,
    RequireDualStack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub(crate) enum IpFamily {
    IPv4,
    IPv6,
}

impl AddedSpec {
    pub fn hello_name(&self) -> Option<&String> {
        self.smtp.as_ref()?.hello_name.as_ref()
    }
}

impl AddedExpose {
    /// The families that the cluster must have.
    pub fn required_ip_families(&self) -> &[IpFamily] {
        match self.ip_family_policy {
            Some(IpFamilyPolicy::RequireDualStack) => &[IpFamily::IPv4, IpFamily::IPv6],
            _ => &self.ip_families,
        }
    }

    /// Whether the manifest asks for Services that may have an IPv6 address.
    pub fn may_use_ipv6(&self) -> bool {
        self.ip_families.contains(&IpFamily::IPv6) || self.wants_dual_stack()
    }

    pub fn wants_dual_stack(&self) -> bool {
        self.ip_family_policy.unwrap_or_default() != IpFamilyPolicy::SingleStack
    }
}
