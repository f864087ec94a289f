//! The pod templates of nodes and of the NOC. Both meet the `restricted` Pod Security level.

use serde_json::{Value, json};

use super::config::{self, CONFIG_DIR, DATA_DIR, FOLLOWED_DIR, SECRETS_DIR, SOCKET_DIR};
use super::overlay;
use crate::names::{COMPONENT, DIRECT_PORT, HTTP_PORT, NDN_PORT, NOC};
use crate::resource::Pool;
use crate::validate::Federation;

const USER_ID: u32 = 65532;
const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// A node beside its forwarder.
pub fn node(federation: &Federation, pool: &Pool) -> Value {
    let field =
        |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let resources = pool.resources.as_ref().map(|own| json!(own));
    let mut container = overlay(
        hydra_container(federation, "node"),
        json!({
            "env": [
                no_discovery(),
                field("POD_NAME", "metadata.name"),
                field("POD_IP", "status.podIP"),
                field("HOST_NAME", "spec.nodeName"),
                field("ZONE", &format!("metadata.labels['{ZONE_LABEL}']")),
            ],
            "ports": [port("direct", DIRECT_PORT), port("http", HTTP_PORT)],
            "resources": resources.unwrap_or(json!({"requests": {"cpu": "100m", "memory": "256Mi"}})),
            // Services take a moment to stop sending new clients to a pod that is ending.
            "lifecycle": {"preStop": {"sleep": {"seconds": 5}}},
        }),
    );
    push(&mut container["volumeMounts"], json!({"name": "socket", "mountPath": SOCKET_DIR}));

    let spread = [ZONE_LABEL, "kubernetes.io/hostname"].map(|key| {
        json!({
            "topologyKey": key,
            "maxSkew": 1,
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": federation.names.node_selector()},
        })
    });
    let (sidecar, forwarder_file) = sidecar(federation);
    let files = [("node.yaml", config::node(federation, pool)), forwarder_file];
    let secrets = json!([secret(&federation.invitation_secret(), &["invitation"])]);
    let own = json!({
        "metadata": {"labels": pool.pod_labels, "annotations": pool.pod_annotations},
        "spec": overlay(json!({"topologySpreadConstraints": spread}), json!(pool.scheduling)),
    });
    let mut template = overlay(template(federation, &pool.name, container, &files, secrets), own);
    template["spec"]["initContainers"] = json!([sidecar]);
    push(&mut template["spec"]["volumes"], json!({"name": "socket", "emptyDir": {"medium": "Memory"}}));
    template
}

/// The NOC, which has a face of its own and so no forwarder.
pub fn noc(federation: &Federation) -> Value {
    let spec = &federation.spec;
    let resources = spec.noc.resources.as_ref().map(|own| json!(own));
    let container = overlay(
        hydra_container(federation, NOC),
        json!({
            "env": [no_discovery()],
            "ports": [port("ndn", NDN_PORT), port("http", HTTP_PORT)],
            "resources": resources.unwrap_or(json!({"requests": {"cpu": "10m", "memory": "32Mi"}})),
        }),
    );
    let smtp = spec.smtp.as_ref();
    let secrets = json!([
        secret(&federation.anchor_secret(), &["key.pem", "cert"]),
        smtp.and_then(|smtp| smtp.password.as_ref()).map(|own| secret(&own.secret_name, &["password"])),
        smtp.and_then(|smtp| smtp.ca.as_ref()).map(|own| secret(&own.secret_name, &["ca.crt"])),
    ]);
    let template = template(federation, NOC, container, &[("noc.yaml", config::noc(federation))], secrets);
    overlay(template, json!({"spec": spec.noc.scheduling}))
}

fn template(
    federation: &Federation,
    pool: &str,
    main: Value,
    files: &[(&str, String)],
    secrets: Value,
) -> Value {
    let names = &federation.names;
    let annotation = |file: &str| format!("hydra.ndn.io/{file}");
    let annotations: Value = files.iter().map(|(file, text)| (annotation(file), text.as_str())).collect();
    let items = files.iter().map(|(file, _)| {
        json!({"path": file, "fieldRef": {"fieldPath": format!("metadata.annotations['{}']", annotation(file))}})
    });
    let labels = overlay(names.pool_selector(pool), json!({COMPONENT: main["name"]}));
    json!({
        "metadata": {"labels": overlay(names.labels(), labels), "annotations": annotations},
        "spec": {
            "containers": [main],
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "imagePullSecrets": federation.spec.image_pull_secrets,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER_ID,
                "runAsGroup": USER_ID,
                "fsGroup": USER_ID,
                // Otherwise every start walks the whole volume.
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "volumes": [
                {"name": "config", "downwardAPI": {"items": Value::from_iter(items)}},
                {"name": "followed", "configMap": {"name": names.child("followed")}},
                {"name": "secrets", "projected": {"defaultMode": 0o440, "sources": secrets}},
            ],
        },
    })
}

/// `hydra node` or `hydra noc`.
fn hydra_container(federation: &Federation, role: &str) -> Value {
    let probe = |path: &str, period: u32, failures: u32| {
        json!({
            "httpGet": {"path": path, "port": "http"},
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    let specific = json!({
        "command": ["hydra", role, "--config", format!("{CONFIG_DIR}/{role}.yaml")],
        // An hour, because a node that rebuilds its index reads every pack before it answers.
        "startupProbe": probe("/healthz", 1, 3600),
        "livenessProbe": probe("/healthz", 10, 6),
        "readinessProbe": probe("/readyz", 2, 3),
        "volumeMounts": [
            {"name": "data", "mountPath": DATA_DIR},
            {"name": "config", "mountPath": CONFIG_DIR, "readOnly": true},
            {"name": "followed", "mountPath": FOLLOWED_DIR, "readOnly": true},
            {"name": "secrets", "mountPath": SECRETS_DIR, "readOnly": true},
        ],
    });
    overlay(container(federation, role), specific)
}

/// The forwarder's container and its file. As a restartable init container it outlives the node's last packet.
/// It has no readiness probe, because the node is ready only while the forwarder holds its routes.
fn sidecar(federation: &Federation) -> (Value, (&'static str, String)) {
    let (specific, file) = match &federation.nfd_image {
        Some(image) => (
            json!({
                "image": image,
                "args": ["--config", format!("{CONFIG_DIR}/nfd.conf")],
                // NFD and nfdc would otherwise make a keychain on the read-only root.
                "env": [
                    {"name": "NDN_CLIENT_PIB", "value": "pib-memory:"},
                    {"name": "NDN_CLIENT_TPM", "value": "tpm-memory:"},
                ],
                "livenessProbe": {"exec": {"command": ["nfdc", "status"]}},
            }),
            ("nfd.conf", config::nfd(federation)),
        ),
        None => (
            json!({
                "command": ["hydra", "forwarder", "--config", format!("{CONFIG_DIR}/forwarder.yaml")],
                "livenessProbe": {"tcpSocket": {"port": NDN_PORT}},
            }),
            ("forwarder.yaml", config::builtin_forwarder(federation)),
        ),
    };
    let defaults = json!({
        "requests": {"cpu": "50m"},
        "limits": {"memory": federation.sidecar_bytes.to_string()},
    });
    let shared = json!({
        "restartPolicy": "Always",
        "ports": [port("ndn", NDN_PORT)],
        "resources": overlay(defaults, json!(federation.spec.sidecar.resources)),
        "livenessProbe": {"periodSeconds": 20, "timeoutSeconds": 10, "failureThreshold": 3},
        "volumeMounts": [
            {"name": "socket", "mountPath": SOCKET_DIR},
            {"name": "config", "mountPath": CONFIG_DIR, "readOnly": true},
        ],
    });
    (overlay(overlay(container(federation, "forwarder"), shared), specific), file)
}

fn container(federation: &Federation, name: &str) -> Value {
    json!({
        "name": name,
        "image": federation.image,
        "imagePullPolicy": federation.spec.image_pull_policy,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
    })
}

/// Not a field of the files: the image may be older than the operator, and would refuse one that it does not know.
fn no_discovery() -> Value {
    json!({"name": "HYDRA_DISCOVERY", "value": "off"})
}

fn port(name: &str, number: u16) -> Value {
    json!({"name": name, "containerPort": number})
}

fn secret(name: &str, keys: &[&str]) -> Value {
    let items: Vec<_> = keys.iter().map(|key| json!({"key": key, "path": key})).collect();
    json!({"secret": {"name": name, "items": items}})
}

fn push(list: &mut Value, item: Value) {
    list.as_array_mut().expect("the template has this list").push(item);
}
