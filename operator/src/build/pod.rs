//! The pod templates of nodes and of the NOC. Both meet the `restricted` Pod Security level.

use serde_json::{Value, json};

use super::files::{self, CONFIG_DIR, DATA_DIR, FOLLOWED_DIR, SECRETS_DIR, SOCKET_DIR, UPLINK_IDENTITY_DIR};
use super::json::overlay;
use super::limits;
use crate::names::{COMPONENT, DIRECT_PORT, HTTP_PORT, NDN_PORT, NOC, WEBSOCKET_PORT};
use crate::resource::{Pool, PullPolicy};
use crate::situation::Situation;
use crate::validate::Federation;

const USER_ID: u32 = 65532;
const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
/// How much of a disk that it shares with its host a node leaves free. The kubelet starts to evict pods when less
/// than 10 to 15% is free.
const SHARED_DISK_RESERVE_PERCENT: u32 = 17;

/// The pod template of a pool: a node, with its forwarder as a sidecar.
pub fn node(situation: Situation, pool: &Pool) -> Value {
    let Situation { federation, added, cluster, .. } = situation;
    let has_web_socket = added.expose.web_socket;
    let resources = pool.resources.as_ref().map(|own| json!(own));
    let resources = resources.unwrap_or(json!({"requests": {"cpu": "100m", "memory": "256Mi"}}));
    let mut container = overlay(
        hydra_container(federation, "node"),
        json!({
            "env": environment([
                Some(field("POD_IP", "status.podIP")),
                Some(field("HOST_NAME", "spec.nodeName")),
                Some(field("ZONE", &format!("metadata.labels['{ZONE_LABEL}']"))),
                Some(variable("HYDRA_SHARED_DISK_RESERVE", SHARED_DISK_RESERVE_PERCENT)),
                has_web_socket.then(|| variable("HYDRA_WEBSOCKET", files::listen(situation, WEBSOCKET_PORT))),
                added.uplink_identity.as_ref().map(|_| variable("HYDRA_UPLINK_IDENTITY", UPLINK_IDENTITY_DIR)),
            ]),
            "ports": [
                port("direct", DIRECT_PORT),
                port("http", HTTP_PORT),
                has_web_socket.then(|| port("ws", WEBSOCKET_PORT)),
            ],
            "resources": limits::NODE.complete(resources, cluster),
            // Services take a moment to stop sending new clients to a pod that is ending.
            "lifecycle": {"preStop": {"sleep": {"seconds": 5}}},
        }),
    );
    let mut volumes = vec![json!({"name": "socket", "emptyDir": {"medium": "Memory"}})];
    push(&mut container["volumeMounts"], json!({"name": "socket", "mountPath": SOCKET_DIR}));
    if let Some(identity) = &added.uplink_identity {
        volumes.push(
            json!({"name": "uplink", "secret": {"secretName": identity.secret_name, "defaultMode": 0o440}}),
        );
        let mount = json!({"name": "uplink", "mountPath": UPLINK_IDENTITY_DIR, "readOnly": true});
        push(&mut container["volumeMounts"], mount);
    }

    let spread = [ZONE_LABEL, "kubernetes.io/hostname"].map(|key| {
        json!({
            "topologyKey": key,
            "maxSkew": 1,
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": federation.names.node_selector()},
        })
    });
    let (sidecar, forwarder_file) = sidecar(situation);
    let files = [("node.yaml", files::node(situation, pool)), forwarder_file];
    let secrets = json!([secret(&federation.invitation_secret(), &["invitation"])]);
    let own = json!({
        "metadata": {"labels": pool.pod_labels, "annotations": pool.pod_annotations},
        "spec": overlay(json!({"topologySpreadConstraints": spread}), json!(pool.scheduling)),
    });
    let mut template = overlay(template(situation, &pool.name, container, &files, secrets), own);
    template["spec"]["initContainers"] = json!([sidecar]);
    volumes.into_iter().for_each(|volume| push(&mut template["spec"]["volumes"], volume));
    template
}

/// The pod template of the NOC. It has a face of its own, so it needs no forwarder.
pub fn noc(situation: Situation) -> Value {
    let Situation { federation, added, cluster, .. } = situation;
    let Federation { names, spec, .. } = federation;
    let resources = spec.noc.resources.as_ref().map(|own| json!(own));
    let resources = resources.unwrap_or(json!({"requests": {"cpu": "10m", "memory": "32Mi"}}));
    let container = overlay(
        hydra_container(federation, NOC),
        json!({
            "env": environment([
                // A NOC that has lost its volume must find the nodes, and the public endpoint may not accept
                // connections from it.
                Some(variable("HYDRA_NOC_PEERS", names.face(&names.child("nodes")))),
                added.hello_name().map(|name| variable("HYDRA_SMTP_HELLO", name)),
            ]),
            "ports": [port("ndn", NDN_PORT), port("http", HTTP_PORT)],
            "resources": limits::NOC.complete(resources, cluster),
        }),
    );
    let smtp = spec.smtp.as_ref();
    let secrets = json!([
        secret(&federation.anchor_secret(), &["key.pem", "cert"]),
        smtp.and_then(|smtp| smtp.password.as_ref()).map(|own| secret(&own.secret_name, &["password"])),
        smtp.and_then(|smtp| smtp.ca.as_ref()).map(|own| secret(&own.secret_name, &["ca.crt"])),
    ]);
    let template = template(situation, NOC, container, &[("noc.yaml", files::noc(situation))], secrets);
    overlay(template, json!({"spec": spec.noc.scheduling}))
}

fn template(
    situation: Situation,
    pool: &str,
    main: Value,
    files: &[(&str, String)],
    secrets: Value,
) -> Value {
    let Situation { federation, added, .. } = situation;
    let names = &federation.names;
    let annotation = |file: &str| format!("hydra.ndn.io/{file}");
    let annotations: Value = files.iter().map(|(file, text)| (annotation(file), text.as_str())).collect();
    let items = files.iter().map(|(file, _)| {
        json!({"path": file, "fieldRef": {"fieldPath": format!("metadata.annotations['{}']", annotation(file))}})
    });
    let labels = overlay(names.pool_selector(pool), json!({COMPONENT: main["name"]}));
    let security = json!({
        "runAsNonRoot": true,
        // Otherwise the kubelet sets the group of every file on the volume at each start.
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    let fixed_ids = json!({"runAsUser": USER_ID, "runAsGroup": USER_ID, "fsGroup": USER_ID});
    let ids = added.pod_security_context.as_ref().map_or(fixed_ids, |own| json!(own));
    json!({
        "metadata": {"labels": overlay(names.labels(), labels), "annotations": annotations},
        "spec": {
            "containers": [main],
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "imagePullSecrets": federation.spec.image_pull_secrets,
            "serviceAccountName": added.service_account_name,
            "securityContext": overlay(security, ids),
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

/// The forwarder's container, and its configuration file. It is a restartable init container, so Kubernetes stops it
/// only after the node has stopped. It has no readiness probe, because the node is ready only while the forwarder has
/// its routes.
fn sidecar(situation: Situation) -> (Value, (&'static str, String)) {
    let federation = situation.federation;
    let (specific, file) = match &federation.nfd_image {
        Some(image) => (
            json!({
                "image": image,
                // `Never` is meant for a Hydra image that was loaded onto the hosts by hand. NFD's image seldom is,
                // so it may still be pulled.
                "imagePullPolicy": (federation.spec.image_pull_policy == PullPolicy::Never).then_some(PullPolicy::IfNotPresent),
                "args": ["--config", format!("{CONFIG_DIR}/nfd.conf")],
                // NFD and nfdc would otherwise make a keychain on the read-only root.
                "env": [
                    {"name": "NDN_CLIENT_PIB", "value": "pib-memory:"},
                    {"name": "NDN_CLIENT_TPM", "value": "tpm-memory:"},
                ],
                "livenessProbe": {"exec": {"command": ["nfdc", "status"]}},
            }),
            ("nfd.conf", files::nfd(situation)),
        ),
        None => (
            json!({
                "command": ["hydra", "forwarder", "--config", format!("{CONFIG_DIR}/forwarder.yaml")],
                "livenessProbe": {"tcpSocket": {"port": NDN_PORT}},
            }),
            ("forwarder.yaml", files::builtin_forwarder(situation)),
        ),
    };
    let defaults = json!({
        "requests": {"cpu": "50m"},
        "limits": {"memory": federation.sidecar_bytes.to_string()},
    });
    let resources = overlay(defaults, json!(federation.spec.sidecar.resources));
    let udp = overlay(port("ndn-udp", NDN_PORT), json!({"protocol": "UDP"}));
    let shared = json!({
        "restartPolicy": "Always",
        "ports": [port("ndn", NDN_PORT), situation.added.expose.udp.then_some(udp)],
        "resources": limits::FORWARDER.complete(resources, situation.cluster),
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

/// The environment variables of a node or of the NOC. Settings that are newer than the first release are passed this
/// way, and not in the files. The image may be older than the operator, and would refuse a file with a field that it
/// does not know.
fn environment(own: impl IntoIterator<Item = Option<Value>>) -> Vec<Value> {
    let common = [
        variable("HYDRA_DISCOVERY", "off"),
        field("POD_NAME", "metadata.name"),
        variable("HYDRA_HOLD_FILE", format!("{FOLLOWED_DIR}/{}", files::hold_file("$(POD_NAME)"))),
    ];
    common.into_iter().chain(own.into_iter().flatten()).collect()
}

fn variable(name: &str, value: impl ToString) -> Value {
    json!({"name": name, "value": value.to_string()})
}

fn field(name: &str, path: &str) -> Value {
    json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}})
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
