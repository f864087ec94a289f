//! What the operator knows of the cluster beyond a [`Site`](crate::site::Site).
//!
//! Programs build a `Site` field by field, so facts that the first release did not have are kept here.

use std::collections::{BTreeMap, BTreeSet};

use crate::resource::IpFamily;

/// The default is an IPv4 cluster with no quota, in which nothing exists yet.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cluster {
    /// The address families that Services can have. It is empty if the cluster has not been asked.
    pub ip_families: Vec<IpFamily>,
    /// The resources, `cpu` or `memory`, for which the namespace refuses a container that has no limit.
    pub required_limits: BTreeSet<String>,
    /// The endpoint in the resource's status.
    pub published_endpoint: Option<String>,
    /// Whether a node here runs the first release, whose direct face answers for no other node.
    pub has_first_release: bool,
    /// The id of the resource that each pool's claim template names as its owner, if it names one.
    pub template_owners: BTreeMap<String, String>,
    /// Pods, by name.
    pub pods: BTreeMap<String, PodDetails>,
    /// Claims, by the name of their pod.
    pub claims: BTreeMap<String, ClaimDetails>,
    /// Services, by name.
    pub services: BTreeMap<String, ServiceDetails>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct PodDetails {
    /// Whether its host has stopped reporting on it.
    pub host_is_silent: bool,
    /// Whether the scheduler finds no host for it, and blames the one to which its volume belongs.
    pub is_stranded: bool,
    /// Whether it is marked as having been told to hold.
    pub is_marked_held: bool,
    /// Whether its process says that it has stopped and closed its folder.
    pub is_holding: bool,
}

/// A value that Kubernetes fills in when nobody asks for one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Class {
    pub name: Option<String>,
    /// Whether a manifest asked for it, so that it is not a default of the cluster's.
    pub was_asked_for: bool,
}

impl Class {
    /// Whether an object that asked for `wanted` could have come to have this class.
    pub fn satisfies(&self, wanted: Option<&str>) -> bool {
        if wanted.is_some() {
            self.name.as_deref() == wanted
        } else {
            self.name.is_none() || !self.was_asked_for
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ClaimDetails {
    pub class: Class,
    /// Whether it asks for data that exists, as a claim does that is being restored from a snapshot.
    pub has_source: bool,
    /// Its resource version, which changes when it gets a volume.
    pub version: Option<String>,
    /// Whether it has the annotations that keep GitOps tools from deleting it.
    pub is_protected: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ServiceDetails {
    /// Its balancer's class, if it is of the type LoadBalancer.
    pub balancer_class: Option<Class>,
    pub first_ip_family: Option<IpFamily>,
    /// Its TCP ports, by the port of the pod that each leads to.
    pub ports: BTreeMap<u16, u16>,
    /// The node port of its UDP face.
    pub udp_node_port: Option<u16>,
}
