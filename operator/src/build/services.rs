//! The Services and the Ingress through which nodes find each other and are found.

use serde_json::{Value, json};

use super::overlay;
use crate::names::{DIRECT_PORT, HTTP_PORT, NDN_PORT, NOC, Names};
use crate::plan::Plan;
use crate::resource::Ingress;
use crate::site::Site;
use crate::validate::Federation;

/// The headless Service, the NOC's, the shared one, and whatever more the manifest exposes.
pub fn services(federation: &Federation, site: &Site, plan: &Plan) -> Vec<Value> {
    let (names, expose) = (&federation.names, &federation.spec.expose);
    let port = |name: &str, number: u16| json!({"name": name, "port": number, "targetPort": number});
    let (ndn, direct, http) = (port("ndn", NDN_PORT), port("direct", DIRECT_PORT), port("http", HTTP_PORT));
    let service = |name: &str, spec: Value| {
        let metadata = names.metadata(name);
        json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": spec})
    };
    let exposed = |name: &str, spec: Value| {
        let exposure = json!({
            "metadata": {"annotations": expose.annotations},
            "spec": {
                "type": expose.service_type,
                "loadBalancerSourceRanges": (!expose.source_ranges.is_empty()).then_some(&expose.source_ranges),
            },
        });
        overlay(service(name, spec), exposure)
    };

    let headless = json!({
        "clusterIP": "None",
        // Nodes need each other's addresses in order to become ready.
        "publishNotReadyAddresses": true,
        "selector": names.node_selector(),
        "ports": [ndn, direct, http],
    });
    // A node that has lost its view becomes ready only once it has met one that has it, which may be at another
    // site. So while no node here is ready, the exposed faces lead to them all the same.
    let mut nodes = plan
        .pods(names)
        .filter(|(pool, _)| *pool != NOC)
        .filter_map(|(_, pod)| site.pods.get(&pod))
        .peekable();
    let none_is_ready = (nodes.peek().is_some() && nodes.all(|pod| !pod.ready)).then_some(true);
    let shared = json!({
        "publishNotReadyAddresses": none_is_ready,
        "selector": names.node_selector(),
        "ports": [overlay(ndn.clone(), json!({"nodePort": expose.node_port})), expose.http.then_some(&http)],
    });
    let mut services = vec![service(&names.child("nodes"), headless), exposed(&names.name, shared)];
    for (pool, pod) in plan.pods(names) {
        let selector = json!({"statefulset.kubernetes.io/pod-name": pod});
        if pool == NOC {
            services.push(service(&names.child(NOC), json!({"selector": selector, "ports": [ndn]})));
        } else if expose.per_node {
            // Other sites reach this node by no other way, and it serves its chunks even while it is not ready.
            services.push(exposed(
                &pod,
                json!({"selector": selector, "ports": [ndn, direct], "publishNotReadyAddresses": true}),
            ));
        }
    }
    if let Some(wanted) = &expose.ingress {
        services
            .push(service(&names.child("http"), json!({"selector": names.node_selector(), "ports": [http]})));
        services.push(ingress(names, wanted));
    }
    services
}

fn ingress(names: &Names, ingress: &Ingress) -> Value {
    let backend = json!({"service": {"name": names.child("http"), "port": {"name": "http"}}});
    // Probes, status and metrics are for the site's owner, and the policy cannot turn them off.
    let public = [("/", "Exact"), ("/assets", "Prefix"), ("/files", "Prefix"), ("/api", "Prefix")];
    let paths = public.map(|(path, kind)| json!({"path": path, "pathType": kind, "backend": backend}));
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
