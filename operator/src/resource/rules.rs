//! The CustomResourceDefinition, with the rules by which the API server refuses a wrong manifest.

use kube::CustomResourceExt;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::{AddedSpec, AddedStatus, HydraFederation};

/// The CEL for a size, which may be written `500 GB`, as a Kubernetes quantity.
macro_rules! size {
    ($($field:literal),+) => {
        concat!("quantity(", $($field,)+ ".replace(' ', '').replace('B', ''))")
    };
}

/// The CEL for whether the storage of `$new` keeps the class of `$old`.
macro_rules! same_class {
    ($new:literal, $old:literal) => {
        concat!(
            concat!("has(", $new, ".storage.className) == has(", $old, ".storage.className) && "),
            concat!("(!has(", $new, ".storage.className) || "),
            concat!($new, ".storage.className == ", $old, ".storage.className)")
        )
    };
}

/// The CEL for whether the storage of `$new` is at least as large as that of `$old`.
macro_rules! no_smaller {
    ($new:literal, $old:literal) => {
        concat!("!", size!($new, ".storage.size"), ".isLessThan(", size!($old, ".storage.size"), ")")
    };
}

/// The CEL for whether the operator has reported the size of a pool's volumes, and that size passes a comparison.
macro_rules! volume_bytes {
    ($pool:literal, $comparison:expr) => {
        concat!(
            "has(oldSelf.status) && has(oldSelf.status.volumeBytes) && ",
            concat!($pool, " in oldSelf.status.volumeBytes && "),
            concat!("double(oldSelf.status.volumeBytes[", $pool, "]) ", $comparison)
        )
    };
}

/// The CEL for whether a pool has no volume, so that a change of class is harmless.
macro_rules! has_no_volume {
    ($pool:literal, $new:literal) => {
        volume_bytes!($pool, "== 0.0")
    };
}

/// The CEL for whether no volume of a pool is larger than the storage of `$new`. Reported sizes are rounded to a byte.
macro_rules! volumes_fit {
    ($pool:literal, $new:literal) => {
        volume_bytes!($pool, concat!("< ", size!($new, ".storage.size"), ".asApproximateFloat() + 1.0"))
    };
}

/// The CEL for whether every pool passes `$test` against its old self, or else passes `$is_harmless`.
macro_rules! pools_keep {
    ($test:ident unless $is_harmless:ident) => {
        concat!(
            "self.spec.pools.all(p, ",
            $is_harmless!("p.name", "p"),
            " || oldSelf.spec.pools.all(o, o.name != p.name || ",
            $test!("p", "o"),
            "))"
        )
    };
}

/// Likewise for the NOC.
macro_rules! noc_keeps {
    ($test:ident unless $is_harmless:ident) => {
        concat!($is_harmless!("'noc'", "self.spec.noc"), " || ", $test!("self.spec.noc", "oldSelf.spec.noc"))
    };
}

const NEVER_SHRINKS: &str = "a volume cannot shrink; move to a new pool with smaller volumes";
const SAME_CLASS: &str = "a volume cannot change its storage class; move to a new pool";
/// Kubernetes 1.30 has no `isCIDR`. This refuses most mistakes, and the Service refuses the rest.
const NETWORK: &str =
    "self.matches('^([0-9]{1,3}([.][0-9]{1,3}){3}|[0-9A-Fa-f.]*:[0-9A-Fa-f:.]*)/[0-9]{1,3}$')";
pub(crate) const UDP_NEEDS_NFD: &str =
    "needs forwarder: NFD, because the built-in forwarder does not listen on UDP";
const SAME_ANCHOR: &str = "is immutable: a trust anchor is never replaced";
const NOT_TINY: (&str, &str) =
    (concat!("!", size!("self"), ".isLessThan(quantity('32Mi'))"), "must be at least 32Mi");
const NOT_STALLED: (&str, &str) =
    (concat!("!", size!("self"), ".isLessThan(quantity('64Ki'))"), "must be at least 64Ki");

/// Where each CEL rule sits, the field below that it blames, the rule and its message. `*` is a list's items.
const RULES: &[(&str, &str, (&str, &str))] = &[
    (
        "",
        "",
        (
            "self.metadata.name.matches('^[a-z][-a-z0-9]{0,29}$')",
            "metadata.name must be a letter and up to 29 letters, digits or dashes, as pods are named after it",
        ),
    ),
    ("spec.prefix", "", ("self == oldSelf", "is immutable: every key and file is named under it")),
    ("spec.site", "", ("self == oldSelf", "is immutable: every node's certificate names it")),
    ("spec", ".join", ("has(self.join) == has(oldSelf.join)", "cannot be added or removed later")),
    ("spec", ".anchor", ("has(self.anchor) == has(oldSelf.anchor)", SAME_ANCHOR)),
    ("spec.anchor.secretName", "", ("self == oldSelf", SAME_ANCHOR)),
    ("spec", ".anchor", ("!has(self.join) || !has(self.anchor)", "belongs to the first site")),
    ("spec", ".policy", ("!has(self.join) || !has(self.policy)", "belongs to the first site")),
    ("spec", ".users", ("!has(self.join) || !has(self.users)", "belongs to the first site")),
    ("spec", ".sites", ("!has(self.join) || !has(self.sites)", "belongs to the first site")),
    ("spec", ".smtp", ("!has(self.join) || !has(self.smtp)", "belongs to the first site")),
    (
        "spec",
        ".policy.minCopies",
        ("self.?policy.?minCopies.orValue(1) <= self.copies", "cannot be more than spec.copies"),
    ),
    (
        "spec.policy.heartbeat",
        "",
        ("!self.contains('d') && duration(self.replace(' ', '')) <= duration('1h')", "must be at most 1h"),
    ),
    (
        "spec.policy.repairGrace",
        "",
        (
            "self.contains('d') ? int(self.split('d')[0]) <= 30 : duration(self.replace(' ', '')) <= duration('720h')",
            "must be at most 30d",
        ),
    ),
    (
        "spec",
        ".sites",
        ("!has(self.sites) || self.sites.all(s, s.name != self.site)", "cannot invite this site itself"),
    ),
    (
        "spec",
        ".sidecar.image",
        ("self.forwarder == 'NFD' || !has(self.sidecar.image)", "is only for forwarder: NFD"),
    ),
    (
        "spec.sidecar.resources.limits",
        "",
        (
            "!('memory' in self) || !quantity(string(self['memory'])).isLessThan(quantity('96Mi'))",
            "memory must be at least 96Mi",
        ),
    ),
    (
        "spec.policy",
        ".expireUnusedAfter",
        (
            "!has(self.expireUnusedAfter) || self.expireUnusedAfter.contains('d') || \
             duration(self.expireUnusedAfter.replace(' ', '')).getSeconds() >= \
             8 * (has(self.heartbeat) ? duration(self.heartbeat.replace(' ', '')).getSeconds() : 30)",
            "must be at least eight heartbeats",
        ),
    ),
    ("spec.upkeep.repairRate", "", NOT_STALLED),
    ("spec.upkeep.scrubRate", "", NOT_STALLED),
    ("spec.pools.*.name", "", ("self != 'noc'", "is reserved for the NOC")),
    ("spec.pools.*.favor.weight", "", ("self == 0.0 || self >= 0.01", "must be 0 or at least 0.01")),
    ("spec.pools.*.storage.size", "", NOT_TINY),
    ("", ".spec.pools", (pools_keep!(no_smaller unless volumes_fit), NEVER_SHRINKS)),
    ("", ".spec.pools", (pools_keep!(same_class unless has_no_volume), SAME_CLASS)),
    (
        "spec.pools.*",
        ".favor.reserve",
        (
            concat!(
                "!has(self.favor.reserve) || ",
                size!("self.favor.reserve"),
                ".isLessThan(",
                size!("self.storage.size"),
                ")"
            ),
            "must be less than storage.size",
        ),
    ),
    ("spec.noc.storage.size", "", NOT_TINY),
    ("", ".spec.noc.storage.size", (noc_keeps!(no_smaller unless volumes_fit), NEVER_SHRINKS)),
    ("", ".spec.noc.storage.className", (noc_keeps!(same_class unless has_no_volume), SAME_CLASS)),
    ("spec.smtp", ".password", ("has(self.username) == has(self.password)", "and username go together")),
    (
        "spec.expose",
        ".nodePort",
        ("!has(self.nodePort) || self.type != 'ClusterIP'", "needs type NodePort or LoadBalancer"),
    ),
    (
        "spec.expose",
        ".sourceRanges",
        ("!has(self.sourceRanges) || self.type == 'LoadBalancer'", "needs type LoadBalancer"),
    ),
    ("spec.expose.sourceRanges.*", "", (NETWORK, "must be a network such as 192.0.2.0/24")),
    (
        "spec.expose",
        ".directNodePort",
        ("!has(self.directNodePort) || self.type != 'ClusterIP'", "needs type NodePort or LoadBalancer"),
    ),
    (
        "spec.expose",
        ".externalTrafficPolicy",
        (
            "!has(self.externalTrafficPolicy) || self.type != 'ClusterIP'",
            "needs type NodePort or LoadBalancer",
        ),
    ),
    (
        "spec.expose",
        ".loadBalancerClass",
        ("!has(self.loadBalancerClass) || self.type == 'LoadBalancer'", "needs type LoadBalancer"),
    ),
    ("spec.expose", ".perNodeFirstPort", ("!has(self.perNodeFirstPort) || self.perNode", "needs perNode")),
    (
        "spec.expose",
        ".ipFamilyPolicy",
        (
            "!has(self.ipFamilies) || size(self.ipFamilies) < 2 || self.?ipFamilyPolicy.orValue('SingleStack') != 'SingleStack'",
            "must be PreferDualStack or RequireDualStack for two ipFamilies",
        ),
    ),
    ("spec.expose.ipFamilies", "", ("size(self) < 2 || self[0] != self[1]", "names a family twice")),
    ("spec", ".expose.udp", ("self.forwarder == 'NFD' || !self.expose.?udp.orValue(false)", UDP_NEEDS_NFD)),
    ("spec", ".uplinkIdentity", ("!has(self.uplinkIdentity) || has(self.uplinks)", "needs uplinks")),
];

/// Lists whose items are told apart by a key. That refuses duplicates, and lets a rule see an item's old self.
const KEYED_LISTS: &[(&str, &str)] =
    &[("spec.pools", "name"), ("spec.users", "email"), ("spec.sites", "name"), ("status.conditions", "type")];

/// Kubernetes documents these at length; repeating that would make up most of the definition.
const BORROWED: &[&str] =
    &["spec.pools.*.scheduling.affinity", "spec.noc.scheduling.affinity", "spec.podSecurityContext"];

/// The CustomResourceDefinition of [`HydraFederation`].
pub fn definition() -> Value {
    let mut definition = json!(HydraFederation::crd());
    let root = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    add_fields(schema_at(root, "spec"), schema_of::<AddedSpec>());
    add_fields(schema_at(root, "status"), schema_of::<AddedStatus>());
    for (path, field, (rule, message)) in RULES {
        let mut rule = json!({"rule": rule, "message": message});
        if !field.is_empty() {
            rule["fieldPath"] = json!(field);
        }
        match &mut schema_at(root, path)["x-kubernetes-validations"] {
            Value::Array(rules) => rules.push(rule),
            none => *none = json!([rule]),
        }
    }
    for (path, key) in KEYED_LISTS {
        let list = schema_at(root, path);
        list["x-kubernetes-list-type"] = json!("map");
        list["x-kubernetes-list-map-keys"] = json!([key]);
    }
    for path in BORROWED {
        drop_descriptions(&mut schema_at(root, path)["properties"]);
    }
    sign_formats(root);
    definition
}

/// The schema of a structure, in the form that a definition allows.
fn schema_of<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::openapi3().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().into_root_schema_for::<T>().into()
}

/// Gives `schema` each field of `added` that it lacks, at every depth.
fn add_fields(schema: &mut Value, added: Value) {
    for (name, field) in added["properties"].as_object().into_iter().flatten() {
        match &mut schema["properties"][name] {
            absent @ Value::Null => {
                *absent = field.clone();
                // A default would change every stored resource that does not set the field.
                absent.as_object_mut().expect("a field's schema is an object").remove("default");
            }
            present => add_fields(present, field.clone()),
        }
    }
}

fn schema_at<'a>(root: &'a mut Value, path: &str) -> &'a mut Value {
    path.split_terminator('.').fold(root, |schema, step| {
        let pointer = if step == "*" { "/items".into() } else { format!("/properties/{step}") };
        schema.pointer_mut(&pointer).unwrap_or_else(|| panic!("the schema has no {path}"))
    })
}

fn drop_descriptions(schema: &mut Value) {
    if let Value::Object(fields) = schema {
        fields.remove("description");
        fields.values_mut().for_each(drop_descriptions);
    }
}

/// The API server knows no unsigned formats, and warns of each. The schema's minimums say the same.
fn sign_formats(schema: &mut Value) {
    match schema {
        Value::Object(fields) => fields.values_mut().for_each(sign_formats),
        Value::String(format) if ["uint", "uint8", "uint16", "uint32"].contains(&format.as_str()) => {
            *format = "int32".into()
        }
        Value::String(format) if format == "uint64" => *format = "int64".into(),
        _ => {}
    }
}
