//! What really happened, as no single node knows it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hydra_protocol::NodeName;
use hydra_protocol::manifest::VersionKey;

#[derive(Default)]
pub struct Truth {
    /// For runs that are too large to check after every step.
    pub skips_step_checks: bool,
    /// The state of each machine when it was last checked.
    pub last_checked: BTreeMap<usize, Fingerprint>,
    pub published_at: BTreeMap<VersionKey, Duration>,
    pub commits: BTreeMap<VersionKey, CommitHistory>,
    /// The inserts whose users heard OK.
    pub acknowledged: BTreeSet<VersionKey>,
    /// The acknowledged inserts that every machine has had in a synced view at one time.
    pub known_to_all: BTreeSet<VersionKey>,
    /// The versions that have expired, or whose final delete a node has begun to log.
    pub may_be_deleted: BTreeSet<VersionKey>,
    /// The versions whose deleting users heard OK.
    pub deleted: BTreeSet<VersionKey>,
    /// For each machine, the deletes that it has seen, and whether it has synced since.
    pub seen_deleted: BTreeMap<usize, BTreeMap<VersionKey, bool>>,
    /// The versions that a node has begun to log as trash, each with the time at which one first did.
    pub may_be_trashed: BTreeMap<VersionKey, Duration>,
    /// The versions whose users heard that they are in the trash.
    pub trashed: BTreeSet<VersionKey>,
    /// Like `seen_deleted`, for the trash.
    pub seen_trashed: BTreeMap<usize, BTreeMap<VersionKey, bool>>,
    pub crashes: usize,
    pub disks_lost: usize,
    /// The trims that are under way. The key is the machine and the version.
    pub trims: BTreeMap<(usize, VersionKey), TrimHistory>,
}

/// Changes whenever anything that is checked after a step has changed. Most steps change none of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint {
    pub starts: u32,
    pub disk_changes: usize,
    pub messages_applied: u64,
    pub tombstones: usize,
    pub versions: u64,
}

/// The circumstances of one insert's commit.
pub struct CommitHistory {
    pub generation: u32,
    /// The nodes that its coordinator took to be alive when it began, the coordinator included.
    pub live_nodes: BTreeSet<NodeName>,
    /// [`Truth::crashes`] when it began.
    pub crashes_before: usize,
    /// Whether a request to lock, renew, store or catch up has failed.
    pub had_failure: bool,
    /// The holders that have synced and announced it.
    pub stored_by: BTreeSet<NodeName>,
}

/// What has happened since a trim began.
pub struct TrimHistory {
    pub disks_lost_before: usize,
    /// The machines that have confirmed a copy, and really had it then.
    pub confirmed_by: BTreeSet<usize>,
}

impl Truth {
    /// The files that a node with the whole view must know.
    pub fn must_be_known(&self) -> impl Iterator<Item = &VersionKey> {
        self.known_to_all.difference(&self.may_be_deleted)
    }

    /// The files that a lookup or a listing must find.
    pub fn must_be_found(&self) -> impl Iterator<Item = &VersionKey> {
        self.must_be_known().filter(|key| !self.may_be_withdrawn(key))
    }

    pub fn may_be_withdrawn(&self, key: &VersionKey) -> bool {
        self.may_be_deleted.contains(key) || self.may_be_trashed.contains_key(key)
    }

    /// The files that must not be lost. Those in the trash are among them.
    pub fn must_be_kept(&self) -> impl Iterator<Item = &VersionKey> {
        self.acknowledged.difference(&self.may_be_deleted)
    }

    pub fn handle_commit_request(&mut self, key: &VersionKey, succeeded: bool) {
        self.commit_of(key).had_failure |= !succeeded;
    }

    pub fn handle_stored(&mut self, key: &VersionKey, node: NodeName) {
        self.commit_of(key).stored_by.insert(node);
    }

    pub fn handle_sync(&mut self, at: usize) {
        for seen in [&mut self.seen_deleted, &mut self.seen_trashed] {
            seen.entry(at).or_default().values_mut().for_each(|is_synced| *is_synced = true);
        }
    }

    pub fn handle_crash(&mut self, at: usize) {
        self.crashes += 1;
        for seen in [&mut self.seen_deleted, &mut self.seen_trashed] {
            seen.entry(at).or_default().retain(|_, is_synced| *is_synced);
        }
    }

    pub fn handle_trim_begun(&mut self, at: usize, key: &VersionKey) {
        let history = TrimHistory { disks_lost_before: self.disks_lost, confirmed_by: BTreeSet::new() };
        self.trims.insert((at, key.clone()), history);
    }

    fn commit_of(&mut self, key: &VersionKey) -> &mut CommitHistory {
        self.commits.get_mut(key).expect("the commit has begun")
    }
}
