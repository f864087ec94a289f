//! What exists at a site right now, reduced to the fields that the plan needs.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::Deserialize;

use crate::resource::Storage;

/// The live objects of one federation. The default is a site where nothing exists yet.
#[derive(Clone, Debug, Default)]
pub struct Site {
    /// StatefulSets, by pool.
    pub sets: BTreeMap<String, Set>,
    /// Pods, by name.
    pub pods: BTreeMap<String, Pod>,
    /// Claims, by the name of their pod.
    pub claims: BTreeMap<String, Claim>,
    /// Services, by name.
    pub services: BTreeMap<String, Service>,
    /// The views of the nodes that answered, by the name of their pod.
    pub views: BTreeMap<String, View>,
    /// What the NOC says, if it answered.
    pub noc: NocView,
}

/// The part of the NOC's `/status` that the operator uses.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NocView {
    /// Why the NOC has refused the manifest's policy, if it has.
    pub declared_problem: Option<String>,
}

/// A StatefulSet.
#[derive(Clone, Debug)]
pub struct Set {
    /// How many pods it keeps.
    pub replicas: u32,
    /// The revision of the pods that it would make now. `None` until its controller has seen the template.
    pub revision: Option<String>,
    /// When `kubectl rollout restart` was last run on it.
    pub restarted_at: Option<String>,
    /// Its claim template.
    pub storage: Storage,
}

/// A pod.
#[derive(Clone, Debug, Default)]
pub struct Pod {
    /// Tells it from an earlier or later pod of the same name.
    pub uid: String,
    /// The revision that it was made with.
    pub revision: String,
    /// The time of the last `kubectl rollout restart` before it was made.
    pub restarted_at: Option<String>,
    /// The digest of the file that it rereads as it runs, when the operator last told the kubelet to refresh that
    /// file.
    pub followed: Option<String>,
    /// Whether it passes its probes and is not ending.
    pub ready: bool,
    /// When it last became ready or stopped being so.
    pub since: Timestamp,
    /// Whether it has been deleted.
    pub terminating: bool,
    /// What Kubernetes gives as the reason that it does not run.
    pub fault: Option<String>,
    /// Its address.
    pub ip: Option<std::net::IpAddr>,
    /// Its host's address.
    pub host_ip: Option<String>,
}

/// A PersistentVolumeClaim.
#[derive(Clone, Debug, Default)]
pub struct Claim {
    /// Tells it from an earlier or later claim of the same name.
    pub uid: String,
    /// The pool of its pod.
    pub pool: String,
    /// The ordinal of its pod.
    pub ordinal: u32,
    /// The size that it asks for.
    pub requested_bytes: u64,
    /// The size that it has. `None` if it never had a volume.
    pub capacity_bytes: Option<u64>,
    /// When it was made.
    pub created: Timestamp,
    /// Whether its node has handed every file over.
    pub drained: bool,
    /// Whether it has been deleted.
    pub terminating: bool,
    /// The id of the federation with which it will be deleted, if any.
    pub owner: Option<String>,
}

/// A Service.
#[derive(Clone, Debug, Default)]
pub struct Service {
    /// Its load balancer's host name or address.
    pub ingress: Option<String>,
    /// Its TCP node ports, keyed by their target port.
    pub node_ports: BTreeMap<u16, u16>,
}

/// One node's view of the federation: the part of its `/status` that the operator uses.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct View {
    /// Copies that the policy wants.
    pub copies: u32,
    /// Whether the node has every group message that it knows of.
    pub caught_up: bool,
    /// Files in the catalogue.
    pub files: u64,
    /// Files with fewer live copies than wanted.
    pub files_short: u64,
    /// Files with no live copy.
    pub files_unavailable: u64,
    /// Every node that it knows, itself included.
    pub nodes: Vec<Peer>,
}

/// One node as another sees it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Peer {
    /// `<pod>.<site>`.
    pub name: String,
    /// Whether its heartbeats arrive.
    pub alive: bool,
    /// Whether it is staying, leaving or has left.
    pub state: Membership,
    /// Its files that have fewer than `minCopies` live copies on other nodes.
    pub files_at_risk: u64,
    /// Its files that have no live copy on another node.
    pub files_only_here: u64,
}

/// How far a node is through leaving the federation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum Membership {
    /// It takes copies.
    #[default]
    Active,
    /// It is handing its files over.
    Leaving,
    /// Every file that it holds has its wanted copies elsewhere.
    Left,
}

impl Peer {
    /// Whether a site runs this node.
    pub fn is_at(&self, site: &str) -> bool {
        self.name.split_once('.').is_some_and(|(_, own)| own == site)
    }
}

impl View {
    /// How this view sees the node in a pod.
    pub fn peer(&self, pod: &str, site: &str) -> Option<&Peer> {
        self.nodes.iter().find(|peer| peer.name.split_once('.') == Some((pod, site)))
    }
}

impl Site {
    /// Whether a pod exists and is ready.
    pub fn is_ready(&self, pod: &str) -> bool {
        self.pods.get(pod).is_some_and(|pod| pod.ready)
    }
}
