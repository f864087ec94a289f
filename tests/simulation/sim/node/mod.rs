//! A node's process: what the real services and workers do with sockets and packs, done with the virtual ones.
//!
//! Nothing here may decide anything. If a rule is needed, put it in `decide` and call it from both places.

mod delete;
mod heartbeats;
mod history;
mod holds;
mod journal;
mod logs;
mod loose_extents;
mod name_lock;
mod process;
mod reclaim;
mod repair;
mod trim;
mod upload;
mod waiting;

use std::collections::BTreeMap;
use std::time::Instant;

use hydra_protocol::manifest::VersionKey;
pub use upload::Upload;

/// What a process has under way, beside the events that it has scheduled.
#[derive(Default)]
pub struct Tasks {
    /// When its timer is set for.
    wakes_at: Option<Instant>,
    journal: journal::Journal,
    waiters: BTreeMap<u64, waiting::Waiter>,
    store_jobs: BTreeMap<VersionKey, upload::StoreJob>,
    /// The versions whose chunks are written and not yet announced. The store keeps those from being swept.
    pinned: Vec<VersionKey>,
}
