//! The configuration files of the forwarder, the node and the NOC.
//!
//! A file that a process reads only at its start is stored in the pod's template. A pod therefore keeps its settings
//! until a rollout restarts it. Settings that may change while the process runs are in the "followed" files, which
//! are in a ConfigMap.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::TokenDigests;
use super::json::{overlay, without_nulls};
use crate::names::{DIRECT_PORT, HTTP_PORT, NDN_PORT, NOC};
use crate::plan::Plan;
use crate::quantity;
use crate::resource::{DataPath, Pool};
use crate::situation::Situation;
use crate::validate::{ADMIN_EMAIL, Federation};

pub(super) const CONFIG_DIR: &str = "/etc/hydra/config";
pub(super) const FOLLOWED_DIR: &str = "/etc/hydra/followed";
pub(super) const SECRETS_DIR: &str = "/etc/hydra/secrets";
pub(super) const UPLINK_IDENTITY_DIR: &str = "/etc/hydra/uplink";
pub(super) const DATA_DIR: &str = "/data";
pub(super) const SOCKET_DIR: &str = "/run/nfd";

/// Long enough for a pod to be rescheduled before its files are copied elsewhere. Outside Kubernetes the default is
/// to repair at once.
const DEFAULT_REPAIR_GRACE: &str = "5m";

/// Memory that a forwarder needs with an empty cache.
const FORWARDER_BASE_BYTES: u64 = 64 << 20;
/// The memory for one cached packet of the largest size, 8,800 bytes, with its entries in the forwarder's tables.
const CACHED_PACKET_BYTES: u64 = 12 << 10;

/// The cache gets half of the spare memory. The rest is for send queues, which NFD does not bound.
fn cache_packets(federation: &Federation) -> u64 {
    (federation.sidecar_bytes - FORWARDER_BASE_BYTES) / 2 / CACHED_PACKET_BYTES
}

/// NFD's configuration.
pub fn nfd(situation: Situation) -> String {
    let federation = situation.federation;
    include_str!("nfd.conf")
        .replace("{udp}\n", if situation.added.expose.udp { include_str!("nfd-udp.conf") } else { "" })
        .replace("{log_level}", &format!("{:?}", federation.spec.log_level).to_uppercase())
        .replace("{ipv6}", if situation.uses_ipv6() { "yes" } else { "no" })
        .replace("{cache_packets}", &cache_packets(federation).to_string())
        .replace("{socket_dir}", SOCKET_DIR)
        .replace("{port}", &NDN_PORT.to_string())
}

/// The configuration of `hydra forwarder`.
pub fn builtin_forwarder(situation: Situation) -> String {
    let federation = situation.federation;
    yaml(json!({
        "unix": format!("{SOCKET_DIR}/nfd.sock"),
        "tcp": [listen(situation, NDN_PORT)],
        "cachePackets": cache_packets(federation),
        "log": log(federation),
    }))
}

/// The configuration of a pool's nodes. It names no other pool or pod, so scaling restarts nothing.
pub fn node(situation: Situation, pool: &Pool) -> String {
    let federation = situation.federation;
    let Federation { names, spec, .. } = federation;
    let reserve = pool.favor.reserve.as_deref().and_then(quantity::bytes);
    // Brackets do no harm around an IPv4 address.
    let own_address = if situation.uses_ipv6() { "[${POD_IP}]" } else { "${POD_IP}" };
    yaml(json!({
        "name": format!("${{POD_NAME}}.{}", spec.site),
        "dir": DATA_DIR,
        "prefix": spec.prefix,
        "join": format!("{SECRETS_DIR}/invitation"),
        "follow": format!("{FOLLOWED_DIR}/${{POD_NAME}}.yaml"),
        "forwarder": format!("unix://{SOCKET_DIR}/nfd.sock"),
        "peers": [names.face(&names.child("nodes"))],
        "noc": federation.has_noc().then(|| names.face(&names.child(NOC))),
        "uplinks": spec.uplinks,
        "announce": spec.announce,
        "listen": {"direct": listen(situation, DIRECT_PORT), "http": listen(situation, HTTP_PORT)},
        "advertise": {
            "forwarder": format!("tcp://{own_address}:{NDN_PORT}"),
            "direct": (spec.data_path == DataPath::Direct).then(|| format!("tcp://{own_address}:{DIRECT_PORT}")),
        },
        "dataPath": spec.data_path,
        "location": {"zone": pool.zone.as_deref().unwrap_or("${ZONE}"), "host": "${HOST_NAME}"},
        "favor": overlay(json!(pool.favor), json!({"reserve": reserve})),
        "log": log(federation),
    }))
}

/// The configuration of the NOC.
pub fn noc(situation: Situation) -> String {
    let federation = situation.federation;
    let smtp = federation.spec.smtp.as_ref().map(|smtp| {
        json!({
            "host": smtp.host,
            "port": smtp.port,
            "tls": smtp.tls,
            "from": smtp.from,
            "username": smtp.username,
            "passwordFile": smtp.password.as_ref().map(|_| format!("{SECRETS_DIR}/password")),
            "caFile": smtp.ca.as_ref().map(|_| format!("{SECRETS_DIR}/ca.crt")),
        })
    });
    yaml(json!({
        "prefix": federation.spec.prefix,
        "dir": DATA_DIR,
        "anchor": SECRETS_DIR,
        "listen": {"face": listen(situation, NDN_PORT), "http": listen(situation, HTTP_PORT)},
        "declared": format!("{FOLLOWED_DIR}/{}.yaml", federation.names.pod(NOC, 0)),
        "smtp": smtp,
        "log": log(federation),
    }))
}

/// The name of a pod's hold file. While it exists, the process in the pod stops and leaves its folder alone.
pub fn hold_file(pod: &str) -> String {
    format!("{pod}.hold")
}

/// The files that pods reread while they run: `<pod>.yaml` for every pod, and a hold file for each held pod.
pub fn followed(situation: Situation, plan: &Plan, tokens: &TokenDigests) -> BTreeMap<String, String> {
    let Situation { federation, site, .. } = situation;
    let file = |(pool, pod): (&str, String)| {
        let content = if pool == NOC {
            policy(situation, tokens)
        } else {
            json!({
                "drain": plan.draining.contains(&pod),
                "upkeep": federation.spec.upkeep,
                "external": situation.external_faces(&pod),
                "capacity": federation.storage(pool).and_then(|storage| quantity::bytes(&storage.size)),
            })
        };
        (format!("{pod}.yaml"), yaml(content))
    };
    // A pod that is being removed keeps a file that says to drain. Without it, the node would take copies again in
    // the seconds before the pod ends.
    let removed = site.pods.keys().map(|pod| (format!("{pod}.yaml"), yaml(json!({"drain": true}))));
    let mut files: BTreeMap<_, _> = removed.collect();
    files.extend(plan.pods(&federation.names).map(file));
    files.extend(situation.added.hold.iter().map(|pod| (hold_file(pod), String::new())));
    files
}

fn policy(situation: Situation, tokens: &TokenDigests) -> Value {
    let federation = situation.federation;
    let spec = &federation.spec;
    let admin = json!({"email": ADMIN_EMAIL, "namespaces": ["/"], "admin": true});
    let users: Vec<_> = spec.users.iter().map(|user| json!(user)).chain([admin]).collect();
    let sites: Vec<_> =
        tokens.iter().map(|(name, digest)| json!({"name": name, "tokenSha256": digest})).collect();
    let declared = json!({
        "copies": spec.copies,
        "minCopies": federation.min_copies,
        "faces": situation.endpoints(),
        "sites": sites,
        "users": users,
    });
    let layers = [json!(spec.policy), json!(situation.added.policy), declared];
    layers.into_iter().fold(json!({"repairGrace": DEFAULT_REPAIR_GRACE}), overlay)
}

/// A client's settings, for the folder that also has the admin's key and certificate.
pub fn client(federation: &Federation, faces: &[String]) -> String {
    let spec = &federation.spec;
    yaml(json!({
        "prefix": spec.prefix,
        "faces": faces,
        "anchor": "anchor.cert",
        "identity": ".",
        "dataPath": spec.data_path,
    }))
}

/// The address on which a process listens in order to accept connections to `port` from anywhere.
pub(super) fn listen(situation: Situation, port: u16) -> String {
    format!("{}:{port}", if situation.uses_ipv6() { "[::]" } else { "0.0.0.0" })
}

fn log(federation: &Federation) -> Value {
    json!({"format": "json", "level": format!("{:?}", federation.spec.log_level).to_lowercase()})
}

fn yaml(value: Value) -> String {
    serde_yaml::to_string(&without_nulls(value)).expect("every JSON value is also YAML")
}
