//! The CEL rules with which the API server refuses a wrong manifest.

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

/// The CEL for whether the NOC passes `$test` against its old self, or else passes `$is_harmless`.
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
const SIZE_IS_ENOUGH: &str = concat!("!", size!("self"), ".isLessThan(quantity('32Mi'))");
const SIZE_TOO_SMALL: &str = "must be at least 32Mi";
const RATE_IS_ENOUGH: &str = concat!("!", size!("self"), ".isLessThan(quantity('64Ki'))");
const RATE_TOO_LOW: &str = "must be at least 64Ki";

pub(super) struct Rule {
    /// Where in the schema the rule is attached, and so what `self` means in it. `*` stands for a list's items.
    pub path: &'static str,
    /// The field below `path` that the error names. If it is empty, the error names `path` itself.
    pub field: &'static str,
    pub cel: &'static str,
    pub message: &'static str,
}

pub(super) const RULES: &[Rule] = &[
    Rule {
        path: "",
        field: "",
        cel: "self.metadata.name.matches('^[a-z][-a-z0-9]{0,29}$')",
        message: "metadata.name must be a letter and up to 29 letters, digits or dashes, as pods are named after it",
    },
    Rule {
        path: "spec.prefix",
        field: "",
        cel: "self == oldSelf",
        message: "is immutable: every key and file is named under it",
    },
    Rule {
        path: "spec.site",
        field: "",
        cel: "self == oldSelf",
        message: "is immutable: every node's certificate names it",
    },
    Rule {
        path: "spec",
        field: ".join",
        cel: "has(self.join) == has(oldSelf.join)",
        message: "cannot be added or removed later",
    },
    Rule {
        path: "spec",
        field: ".anchor",
        cel: "has(self.anchor) == has(oldSelf.anchor)",
        message: SAME_ANCHOR,
    },
    Rule { path: "spec.anchor.secretName", field: "", cel: "self == oldSelf", message: SAME_ANCHOR },
    Rule {
        path: "spec",
        field: ".anchor",
        cel: "!has(self.join) || !has(self.anchor)",
        message: "belongs to the first site",
    },
    Rule {
        path: "spec",
        field: ".policy",
        cel: "!has(self.join) || !has(self.policy)",
        message: "belongs to the first site",
    },
    Rule {
        path: "spec",
        field: ".users",
        cel: "!has(self.join) || !has(self.users)",
        message: "belongs to the first site",
    },
    Rule {
        path: "spec",
        field: ".sites",
        cel: "!has(self.join) || !has(self.sites)",
        message: "belongs to the first site",
    },
    Rule {
        path: "spec",
        field: ".smtp",
        cel: "!has(self.join) || !has(self.smtp)",
        message: "belongs to the first site",
    },
    Rule {
        path: "spec",
        field: ".policy.minCopies",
        cel: "self.?policy.?minCopies.orValue(1) <= self.copies",
        message: "cannot be more than spec.copies",
    },
    Rule {
        path: "spec.policy.heartbeat",
        field: "",
        cel: "!self.contains('d') && duration(self.replace(' ', '')) <= duration('1h')",
        message: "must be at most 1h",
    },
    Rule {
        path: "spec.policy.repairGrace",
        field: "",
        cel: "self.contains('d') ? int(self.split('d')[0]) <= 30 : duration(self.replace(' ', '')) <= duration('720h')",
        message: "must be at most 30d",
    },
    Rule {
        path: "spec.policy.trashFor",
        field: "",
        cel: "self.contains('d') ? int(self.split('d')[0]) <= 3650 : duration(self.replace(' ', '')) <= duration('87600h')",
        message: "must be at most 3650d",
    },
    Rule {
        path: "spec",
        field: ".sites",
        cel: "!has(self.sites) || self.sites.all(s, s.name != self.site)",
        message: "cannot invite this site itself",
    },
    Rule {
        path: "spec",
        field: ".sidecar.image",
        cel: "self.forwarder == 'NFD' || !has(self.sidecar.image)",
        message: "is only for forwarder: NFD",
    },
    Rule {
        path: "spec.sidecar.resources.limits",
        field: "",
        cel: "!('memory' in self) || !quantity(string(self['memory'])).isLessThan(quantity('96Mi'))",
        message: "memory must be at least 96Mi",
    },
    Rule {
        path: "spec.policy",
        field: ".expireUnusedAfter",
        cel: "!has(self.expireUnusedAfter) || self.expireUnusedAfter.contains('d') || \
             duration(self.expireUnusedAfter.replace(' ', '')).getSeconds() >= \
             8 * (has(self.heartbeat) ? duration(self.heartbeat.replace(' ', '')).getSeconds() : 30)",
        message: "must be at least eight heartbeats",
    },
    Rule { path: "spec.upkeep.repairRate", field: "", cel: RATE_IS_ENOUGH, message: RATE_TOO_LOW },
    Rule { path: "spec.upkeep.scrubRate", field: "", cel: RATE_IS_ENOUGH, message: RATE_TOO_LOW },
    Rule { path: "spec.pools.*.name", field: "", cel: "self != 'noc'", message: "is reserved for the NOC" },
    Rule {
        path: "spec.pools.*.favor.weight",
        field: "",
        cel: "self == 0.0 || self >= 0.01",
        message: "must be 0 or at least 0.01",
    },
    Rule { path: "spec.pools.*.storage.size", field: "", cel: SIZE_IS_ENOUGH, message: SIZE_TOO_SMALL },
    Rule {
        path: "",
        field: ".spec.pools",
        cel: pools_keep!(no_smaller unless volumes_fit),
        message: NEVER_SHRINKS,
    },
    Rule {
        path: "",
        field: ".spec.pools",
        cel: pools_keep!(same_class unless has_no_volume),
        message: SAME_CLASS,
    },
    Rule {
        path: "spec.pools.*",
        field: ".favor.reserve",
        cel: concat!(
            "!has(self.favor.reserve) || ",
            size!("self.favor.reserve"),
            ".isLessThan(",
            size!("self.storage.size"),
            ")"
        ),
        message: "must be less than storage.size",
    },
    Rule { path: "spec.noc.storage.size", field: "", cel: SIZE_IS_ENOUGH, message: SIZE_TOO_SMALL },
    Rule {
        path: "",
        field: ".spec.noc.storage.size",
        cel: noc_keeps!(no_smaller unless volumes_fit),
        message: NEVER_SHRINKS,
    },
    Rule {
        path: "",
        field: ".spec.noc.storage.className",
        cel: noc_keeps!(same_class unless has_no_volume),
        message: SAME_CLASS,
    },
    Rule {
        path: "spec.smtp",
        field: ".password",
        cel: "has(self.username) == has(self.password)",
        message: "and username go together",
    },
    Rule {
        path: "spec.expose",
        field: ".nodePort",
        cel: "!has(self.nodePort) || self.type != 'ClusterIP'",
        message: "needs type NodePort or LoadBalancer",
    },
    Rule {
        path: "spec.expose",
        field: ".sourceRanges",
        cel: "!has(self.sourceRanges) || self.type == 'LoadBalancer'",
        message: "needs type LoadBalancer",
    },
    Rule {
        path: "spec.expose.sourceRanges.*",
        field: "",
        cel: NETWORK,
        message: "must be a network such as 192.0.2.0/24",
    },
    Rule {
        path: "spec.expose",
        field: ".directNodePort",
        cel: "!has(self.directNodePort) || self.type != 'ClusterIP'",
        message: "needs type NodePort or LoadBalancer",
    },
    Rule {
        path: "spec.expose",
        field: ".externalTrafficPolicy",
        cel: "!has(self.externalTrafficPolicy) || self.type != 'ClusterIP'",
        message: "needs type NodePort or LoadBalancer",
    },
    Rule {
        path: "spec.expose",
        field: ".loadBalancerClass",
        cel: "!has(self.loadBalancerClass) || self.type == 'LoadBalancer'",
        message: "needs type LoadBalancer",
    },
    Rule {
        path: "spec.expose",
        field: ".perNodeFirstPort",
        cel: "!has(self.perNodeFirstPort) || self.perNode",
        message: "needs perNode",
    },
    Rule {
        path: "spec.expose",
        field: ".ipFamilyPolicy",
        cel: "!has(self.ipFamilies) || size(self.ipFamilies) < 2 || self.?ipFamilyPolicy.orValue('SingleStack') != 'SingleStack'",
        message: "must be PreferDualStack or RequireDualStack for two ipFamilies",
    },
    Rule {
        path: "spec.expose.ipFamilies",
        field: "",
        cel: "size(self) < 2 || self[0] != self[1]",
        message: "names a family twice",
    },
    Rule {
        path: "spec",
        field: ".expose.udp",
        cel: "self.forwarder == 'NFD' || !self.expose.?udp.orValue(false)",
        message: UDP_NEEDS_NFD,
    },
    Rule {
        path: "spec",
        field: ".uplinkIdentity",
        cel: "!has(self.uplinkIdentity) || has(self.uplinks)",
        message: "needs uplinks",
    },
];
