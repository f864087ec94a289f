//! The Services and the Ingress, through which nodes reach each other and clients reach them.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::json::{overlay, without_nulls};
use crate::names::{DIRECT_PORT, HTTP_PORT, NDN_PORT, NOC, Names, WEBSOCKET_PORT};
use crate::plan::Plan;
use crate::resource::{DataPath, Ingress, IpFamily};
use crate::situation::Situation;

/// The headless Service, the NOC's, the shared one, and whatever more the manifest exposes.
pub fn services(situation: Situation, plan: &Plan) -> Vec<Value> {
    let federation = situation.federation;
    let (names, expose) = (&federation.names, &federation.spec.expose);
    let nodes: Vec<_> = plan.pods(names).filter(|(pool, _)| *pool != NOC).map(|(_, pod)| pod).collect();

    let mut services = vec![headless(names), shared(situation, &nodes)];
    if federation.has_noc() {
        let spec = json!({"selector": pod_selector(&names.pod(NOC, 0)), "ports": [port("ndn", NDN_PORT)]});
        services.push(service(names, &names.child(NOC), spec));
    }
    if expose.per_node {
        services.extend(
            first_ports(situation, &nodes).into_iter().map(|(pod, first)| per_node(situation, pod, first)),
        );
    }
    if let Some(wanted) = &expose.ingress {
        let has_web_socket = situation.added.expose.web_socket;
        let ports = json!([port("http", HTTP_PORT), has_web_socket.then(|| port("ws", WEBSOCKET_PORT))]);
        services.push(service(
            names,
            &names.child("http"),
            json!({"selector": names.node_selector(), "ports": ports}),
        ));
        services.push(ingress(names, wanted, has_web_socket));
    }
    services
}

/// The headless Service. Its DNS name resolves to the addresses of all nodes.
pub fn headless(names: &Names) -> Value {
    let spec = json!({
        "clusterIP": "None",
        // Nodes need each other's addresses in order to become ready.
        "publishNotReadyAddresses": true,
        "selector": names.node_selector(),
        "ports": [port("ndn", NDN_PORT), port("direct", DIRECT_PORT), port("http", HTTP_PORT)],
    });
    without_nulls(service(names, &names.child("nodes"), spec))
}

fn shared(situation: Situation, nodes: &[String]) -> Value {
    let Situation { federation, added, site, .. } = situation;
    let (expose, added) = (&federation.spec.expose, &added.expose);
    // A node that has lost its global view becomes ready only after it has reached a node that has the view, which
    // may be at another site. So while no node here is ready, the Service sends traffic to nodes that are not ready.
    let mut pods = nodes.iter().filter_map(|pod| site.pods.get(pod)).peekable();
    let none_is_ready = (pods.peek().is_some() && pods.all(|pod| !pod.ready)).then_some(true);
    let fixed = |port: Value, node_port: Option<u16>| overlay(port, json!({"nodePort": node_port}));
    let udp = overlay(port("ndn-udp", NDN_PORT), json!({"protocol": "UDP"}));
    let has_direct_face = federation.spec.data_path == DataPath::Direct;
    let spec = json!({
        "publishNotReadyAddresses": none_is_ready,
        "selector": federation.names.node_selector(),
        "ports": [
            fixed(port("ndn", NDN_PORT), expose.node_port),
            expose.http.then(|| port("http", HTTP_PORT)),
            has_direct_face.then(|| fixed(port("direct", DIRECT_PORT), added.direct_node_port)),
            added.udp.then(|| fixed(udp, expose.node_port)),
            added.web_socket.then(|| port("ws", WEBSOCKET_PORT)),
        ],
    });
    let annotations = json!({"metadata": {"annotations": added.shared_annotations}});
    overlay(exposed(situation, &federation.names.name, spec), annotations)
}

/// The Service of one node, whose two ports begin at `first_port`.
fn per_node(situation: Situation, pod: &str, first_port: u16) -> Value {
    let spec = json!({
        "selector": pod_selector(pod),
        "ports": [
            {"name": "ndn", "port": first_port, "targetPort": NDN_PORT},
            {"name": "direct", "port": first_port + 1, "targetPort": DIRECT_PORT},
        ],
        // A node serves its chunks even while it is not ready.
        "publishNotReadyAddresses": true,
    });
    exposed(situation, pod, spec)
}

/// The first port of each node's own Service. With `perNodeFirstPort`, a node keeps the ports that it has, and a new
/// node takes the lowest free ones. Scaling therefore changes no other node's address.
fn first_ports<'a>(situation: Situation, nodes: &'a [String]) -> BTreeMap<&'a str, u16> {
    let Some(lowest) = situation.added.expose.per_node_first_port else {
        return nodes.iter().map(|pod| (pod.as_str(), NDN_PORT)).collect();
    };
    let is_shared = |port: u16| [NDN_PORT, DIRECT_PORT, HTTP_PORT, WEBSOCKET_PORT].contains(&port);
    let usable = || (lowest..u16::MAX).step_by(2).filter(|first| !is_shared(*first) && !is_shared(first + 1));
    let services = &situation.cluster.services;
    let current = |pod: &str| services.get(pod)?.ports.get(&NDN_PORT).copied();
    let taken: BTreeSet<_> = services.keys().filter_map(|service| current(service)).collect();
    let mut free = usable().filter(|first| !taken.contains(first));
    let choose = |pod: &'a String| {
        let kept = current(pod).filter(|first| usable().any(|usable| usable == *first));
        (pod.as_str(), kept.or_else(|| free.next()).expect("there are more ports than nodes"))
    };
    nodes.iter().map(choose).collect()
}

/// A Service with the settings under `spec.expose`.
fn exposed(situation: Situation, name: &str, spec: Value) -> Value {
    let (expose, added) = (&situation.federation.spec.expose, &situation.added.expose);
    let exposure = json!({
        "metadata": {"annotations": expose.annotations},
        "spec": {
            "type": expose.service_type,
            "loadBalancerSourceRanges": (!expose.source_ranges.is_empty()).then_some(&expose.source_ranges),
            "loadBalancerClass": added.load_balancer_class,
            "externalTrafficPolicy": added.external_traffic_policy,
            // Always set, because a Service keeps its old policy if the field is left out.
            "ipFamilyPolicy": added.ip_family_policy.unwrap_or_default(),
            "ipFamilies": ip_families(situation),
        },
    });
    overlay(service(&situation.federation.names, name, spec), exposure)
}

/// The address families of an exposed Service. A dual-stack Service always names both. If it named only one,
/// Kubernetes would add the other, and then refuse the next apply, which again names only one.
fn ip_families(situation: Situation) -> Option<Vec<IpFamily>> {
    let wanted = &situation.added.expose;
    let others = situation.cluster.ip_families.iter().filter(|family| !wanted.ip_families.contains(family));
    let all = wanted.ip_families.iter().chain(others.filter(|_| wanted.wants_dual_stack()));
    (!wanted.ip_families.is_empty()).then(|| all.copied().collect())
}

fn service(names: &Names, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "v1", "kind": "Service", "metadata": names.metadata(name), "spec": spec})
}

fn port(name: &str, number: u16) -> Value {
    json!({"name": name, "port": number, "targetPort": number})
}

fn pod_selector(pod: &str) -> Value {
    json!({"statefulset.kubernetes.io/pod-name": pod})
}

fn ingress(names: &Names, ingress: &Ingress, has_web_socket: bool) -> Value {
    let path = |path: &str, kind: &str, port: &str| {
        let backend = json!({"service": {"name": names.child("http"), "port": {"name": port}}});
        json!({"path": path, "pathType": kind, "backend": backend})
    };
    // Only the public paths are routed. Probes, status and metrics are for the site's owner, and the policy cannot
    // turn them off.
    let paths = json!([
        path("/", "Exact", "http"),
        path("/assets", "Prefix", "http"),
        path("/files", "Prefix", "http"),
        path("/api", "Prefix", "http"),
        has_web_socket.then(|| path("/ws", "Prefix", "ws")),
    ]);
    json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "Ingress",
        "metadata": overlay(names.metadata(&names.name), json!({"annotations": ingress.annotations})),
        "spec": {
            "ingressClassName": ingress.class_name,
            "tls": ingress.tls.as_ref().map(|tls| json!([{"hosts": [ingress.host], "secretName": tls.secret_name}])),
            "rules": [{"host": ingress.host, "http": {"paths": paths}}],
        },
    })
}
