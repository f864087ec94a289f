//! Who may use a federation, and how they reach it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DNS_LABEL, NDN_PREFIX_OR_ROOT, choice};

const EMAIL: &str = "^[-A-Za-z0-9.+_'=]+@[-A-Za-z0-9.]+$";
pub(super) const OBJECT_NAME: &str = "^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$";

/// A person who may publish.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct User {
    /// The address that the user proves to the NOC.
    #[schemars(regex(pattern = EMAIL), length(max = 254))]
    pub email: String,
    /// Name prefixes under which the user may insert and delete.
    #[serde(default)]
    #[schemars(length(max = 64), inner(regex(pattern = NDN_PREFIX_OR_ROOT)))]
    pub namespaces: Vec<String>,
    /// Whether the user may run `hydra admin`.
    #[serde(default)]
    pub admin: bool,
}

/// A campus that may join.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct InvitedSite {
    /// What that campus writes in its own `spec.site`.
    #[schemars(regex(pattern = DNS_LABEL), length(max = 40))]
    pub name: String,
}

/// A Secret in the resource's namespace.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SecretName {
    /// The name of the Secret.
    #[schemars(regex(pattern = OBJECT_NAME), length(max = 253))]
    pub secret_name: String,
}

/// A mail server.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Smtp {
    /// The server's host name.
    #[schemars(length(min = 1))]
    pub host: String,
    /// The server's port.
    #[serde(default = "submission_port")]
    #[schemars(range(min = 1))]
    pub port: u16,
    /// StartTls upgrades a plain connection; Implicit speaks TLS from the start.
    #[serde(default)]
    pub tls: SmtpTls,
    /// The sender's address.
    #[schemars(regex(pattern = EMAIL))]
    pub from: String,
    /// The account to log in with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    /// A Secret that holds the account's password under the key `password`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password: Option<SecretName>,
    /// A Secret that holds a private certificate authority under the key `ca.crt`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca: Option<SecretName>,
}

/// The Services in front of the nodes.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Expose {
    /// The type of the Services: ClusterIP, NodePort or LoadBalancer.
    #[serde(default, rename = "type")]
    pub service_type: ServiceType,
    /// Also gives each node a Service of its own, so that bulk data from outside passes through no other node.
    #[serde(default)]
    pub per_node: bool,
    /// Also exposes the nodes' HTTP port on the shared Service, status and metrics included. It asks for no login.
    #[serde(default)]
    pub http: bool,
    /// Serves files, the JSON API and the dashboard through an Ingress. It asks for no login.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ingress: Option<Ingress>,
    /// The host name or address to tell clients, in place of the one that Kubernetes reports.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = "^[-A-Za-z0-9.:]+$"))]
    pub host: Option<String>,
    /// A fixed node port for the shared face.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub node_port: Option<u16>,
    /// Networks, in CIDR form, that a load balancer admits.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 43)))]
    pub source_ranges: Vec<String>,
    /// Annotations for every exposed Service, such as a load balancer's settings.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

/// An Ingress for one host name.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Ingress {
    /// The host name that it answers to.
    #[schemars(regex(pattern = OBJECT_NAME), length(max = 253))]
    pub host: String,
    /// Its ingress class; unset, the cluster's default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = OBJECT_NAME), length(max = 253))]
    pub class_name: Option<String>,
    /// A TLS Secret with the host's certificate. Unset, it speaks plain HTTP.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<SecretName>,
    /// Annotations for the ingress controller.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

choice!(
    /// The type of a Service.
    ServiceType { ClusterIP, NodePort, LoadBalancer }
);
choice!(
    /// How the connection to a mail server is secured.
    SmtpTls { StartTls, Implicit }
);

fn submission_port() -> u16 {
    587
}
