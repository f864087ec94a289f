//! What the operator knows of the cluster beyond a [`Site`](crate::site::Site).
//!
//! `Site` is public and programs construct it field by field, so it cannot gain fields. Whatever the first release
//! did not have is kept here instead.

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
    /// Whether a node here runs the first release. Such a node's direct face does not relay requests for other nodes.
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
    /// Whether it cannot be scheduled because the host that has its volume cannot take it.
    pub is_stranded: bool,
    /// Whether its annotation says that it has been told to hold.
    pub is_marked_held: bool,
    /// Whether its process says that it has stopped and closed its folder.
    pub is_holding: bool,
}

/// The class of a volume or of a load balancer. Kubernetes fills in a default if none is asked for.
#[derive(Clone, Debug, Default)]
pub(crate) struct Class {
    pub name: Option<String>,
    /// Whether a manifest asked for this class, rather than Kubernetes filling it in.
    pub was_asked_for: bool,
}

impl Class {
    /// Whether this class agrees with a manifest that asks for `wanted`.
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
    /// Whether it is to be filled with existing data, for example from a snapshot.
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
    /// Its TCP ports, keyed by their target port.
    pub ports: BTreeMap<u16, u16>,
    /// The node port of its UDP face.
    pub udp_node_port: Option<u16>,
}
