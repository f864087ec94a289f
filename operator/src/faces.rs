//! The addresses at which clients and other sites reach a site.

use serde_json::{Value, json};

use crate::names::{DIRECT_PORT, NDN_PORT, NOC, WEBSOCKET_PORT};
use crate::resource::{DataPath, ServiceType, TrafficPolicy};
use crate::site::Site;
use crate::situation::Situation;
use crate::validate::Federation;

/// How many hosts a client is told of when the site is exposed on node ports.
const MAX_HOSTS: usize = 4;

impl Situation<'_> {
    /// The shared face, once it has an address.
    pub fn endpoint(&self) -> Option<String> {
        self.endpoints().into_iter().next()
    }

    /// The shared face at each of its addresses, in the order in which a client should try them.
    pub fn endpoints(&self) -> Vec<String> {
        let Some(port) = self.port(&self.federation.names.name, NDN_PORT) else { return Vec::new() };
        self.shared_hosts().iter().map(|host| uri("tcp", host, port)).collect()
    }

    /// Every face of the shared Service that has an address, at the endpoint's host.
    pub fn shared_faces(&self) -> Vec<String> {
        let (name, expose) = (&self.federation.names.name, &self.added.expose);
        let udp_port = match self.federation.spec.expose.service_type {
            ServiceType::NodePort => {
                self.cluster.services.get(name).and_then(|service| service.udp_node_port)
            }
            _ => Some(NDN_PORT),
        };
        let udp = udp_port.zip(self.shared_hosts().first()).map(|(port, host)| uri("udp", host, port));
        let faces = [
            self.endpoint(),
            self.shared_direct_face(),
            udp.filter(|_| expose.udp),
            self.shared_face("ws", WEBSOCKET_PORT).filter(|_| expose.web_socket),
        ];
        faces.into_iter().flatten().collect()
    }

    /// The faces at which other sites reach the node in a pod, once they have an address.
    pub fn external_faces(&self, pod: &str) -> Option<Value> {
        let forwarder = self.own_face(pod, NDN_PORT).or_else(|| self.endpoint())?;
        let shared = || self.shared_direct_face().filter(|_| !self.cluster.has_first_release);
        Some(json!({"forwarder": forwarder, "direct": self.own_face(pod, DIRECT_PORT).or_else(shared)}))
    }

    /// A face of a node's own Service, if the manifest asks for one and it has an address.
    pub fn own_face(&self, pod: &str, pod_port: u16) -> Option<String> {
        let expose = Some(&self.federation.spec.expose).filter(|expose| expose.per_node)?;
        let host = match expose.service_type {
            ServiceType::ClusterIP => self.name_in_cluster(pod),
            // Every host serves a node port, unless `externalTrafficPolicy` is Local.
            ServiceType::NodePort => (expose.host.clone().filter(|_| !self.keeps_traffic_local()))
                .or_else(|| self.site.pods.get(pod)?.host_ip.clone())?,
            ServiceType::LoadBalancer => self.site.services.get(pod)?.ingress.clone()?,
        };
        Some(uri("tcp", &host, self.port(pod, pod_port)?))
    }

    fn shared_direct_face(&self) -> Option<String> {
        self.shared_face("tcp", DIRECT_PORT).filter(|_| self.federation.spec.data_path == DataPath::Direct)
    }

    fn shared_face(&self, scheme: &str, pod_port: u16) -> Option<String> {
        Some(uri(scheme, self.shared_hosts().first()?, self.port(&self.federation.names.name, pod_port)?))
    }

    fn shared_hosts(&self) -> Vec<String> {
        let (name, expose) = (&self.federation.names.name, &self.federation.spec.expose);
        match (&expose.host, expose.service_type) {
            (Some(host), _) => vec![host.clone()],
            (None, ServiceType::ClusterIP) => vec![self.name_in_cluster(name)],
            (None, ServiceType::NodePort) => self.live_hosts(),
            (None, ServiceType::LoadBalancer) => {
                Vec::from_iter(self.site.services.get(name).and_then(|service| service.ingress.clone()))
            }
        }
    }

    /// The hosts that serve node ports. The host in the published endpoint stays first for as long as it is alive.
    fn live_hosts(&self) -> Vec<String> {
        let noc = self.federation.names.pod(NOC, 0);
        let is_silent = |pod: &str| self.cluster.pods.get(pod).is_some_and(|pod| pod.host_is_silent);
        let serves = |pod: &str| !is_silent(pod) && (pod != noc || !self.keeps_traffic_local());
        let pods = || self.site.pods.iter().filter(|(name, _)| serves(name)).map(|(_, pod)| pod);
        // While no pod is ready, use any host that still reports. The nodes may be waiting for another site to reach
        // them.
        let none_is_ready = !pods().any(|pod| pod.ready);
        let mut hosts: Vec<_> =
            pods().filter(|pod| pod.ready || none_is_ready).filter_map(|pod| pod.host_ip.clone()).collect();

        let port = self.port(&self.federation.names.name, NDN_PORT).unwrap_or_default();
        let is_published = |host: &str| self.cluster.published_endpoint == Some(uri("tcp", host, port));
        hosts.sort_by_key(|host| (!is_published(host), host.clone()));
        hosts.dedup();
        hosts.truncate(MAX_HOSTS);
        hosts
    }

    /// The port that outsiders dial to reach `pod_port` through a Service.
    fn port(&self, service: &str, pod_port: u16) -> Option<u16> {
        if self.federation.spec.expose.service_type == ServiceType::NodePort {
            return self.site.services.get(service)?.node_ports.get(&pod_port).copied();
        }
        self.cluster.services.get(service).map_or(Some(pod_port), |live| live.ports.get(&pod_port).copied())
    }

    fn keeps_traffic_local(&self) -> bool {
        self.added.expose.external_traffic_policy == Some(TrafficPolicy::Local)
    }

    fn name_in_cluster(&self, service: &str) -> String {
        format!("{service}.{}.svc", self.federation.names.namespace)
    }
}

impl Site {
    /// The shared face, once it has an address.
    pub fn endpoint(&self, federation: &Federation) -> Option<String> {
        Situation::new(federation, self).endpoint()
    }

    /// The faces at which other sites reach the node in a pod, once they have an address.
    pub fn external_faces(&self, federation: &Federation, pod: &str) -> Option<Value> {
        Situation::new(federation, self).external_faces(pod)
    }
}

fn uri(scheme: &str, host: &str, port: u16) -> String {
    if host.contains(':') {
        format!("{scheme}://[{host}]:{port}")
    } else {
        format!("{scheme}://{host}:{port}")
    }
}
