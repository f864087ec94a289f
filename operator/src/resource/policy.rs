//! The federation's policy, and how hard a site works to keep it.

use std::collections::BTreeMap;

use hydra_protocol::manifest::MAX_COPIES;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DURATION, NDN_PREFIX, NDN_PREFIX_OR_ROOT, SIZE};

/// Rules for the whole federation.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Policy {
    /// Copies that must be on disk before an insert succeeds, and that upgrades keep readable.
    /// Unset, it is 2, or `copies` if that is lower.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = MAX_COPIES))]
    pub min_copies: Option<u32>,
    /// Time between heartbeats; a node that misses three is down. At most 1h. Unset, it is 30s.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = DURATION), length(max = 20))]
    pub heartbeat: Option<String>,
    /// How long a node may be silent before its files are copied elsewhere. At most 30d.
    /// Unset, it is 5m, so that a restart moves no data.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = DURATION), length(max = 20))]
    pub repair_grace: Option<String>,
    /// Queries that nodes refuse: any of files, nodes, prefix and file.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 4), inner(regex(pattern = "^(files|nodes|prefix|file)$")))]
    pub queries_off: Vec<String>,
    /// Makes every node refuse files, queries and the dashboard over HTTP.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http_off: Option<bool>,
    /// Prefixes whose files every site also serves, and registers at its uplinks, under their own names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(regex(pattern = NDN_PREFIX)))]
    pub announce: Vec<String>,
    /// Prefixes under which anyone who reaches a face may publish and delete, as the Python client needs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(regex(pattern = NDN_PREFIX_OR_ROOT)))]
    pub open_namespaces: Vec<String>,
    /// Deletes files that nobody has read for this long, at least eight heartbeats. Unset, nothing expires.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = DURATION), length(max = 20))]
    pub expire_unused_after: Option<String>,
    /// Versions of a name that are kept; inserting one more deletes the oldest. Unset, all are kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 4096))]
    pub keep_versions: Option<u32>,
    /// Files and prefixes that never expire.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(regex(pattern = NDN_PREFIX_OR_ROOT)))]
    pub pins: Vec<String>,
    /// The most that may be stored under each of these prefixes, such as `/axolotl: 10Ti`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("additionalProperties" = {"type": "string", "pattern": SIZE}))]
    pub quotas: BTreeMap<String, String>,
}

/// How hard each node's background jobs work.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Upkeep {
    /// The most that a node fetches in a second for repairs and drains. Unset, there is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = SIZE), length(max = 14))]
    pub repair_rate: Option<String>,
    /// How often every copy is read and checked. Unset, it is 30d.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = DURATION))]
    pub scrub_every: Option<String>,
    /// The most that a node reads in a second for that. Unset, it is 32Mi.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = SIZE), length(max = 14))]
    pub scrub_rate: Option<String>,
}
