//! What really happened, as no single node knows it.

use std::collections::{BTreeMap, BTreeSet};
use std::iter;
use std::time::Duration;

use hydra_protocol::NodeName;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::manifest::VersionKey;

#[derive(Default)]
pub struct Truth {
    /// For runs that are too large to check after every step.
    pub skips_step_checks: bool,
    /// The state of each machine when it was last checked.
    pub last_checked: BTreeMap<usize, Fingerprint>,
    pub published_at: BTreeMap<VersionKey, Duration>,
    pub commits: BTreeMap<VersionKey, CommitHistory>,
    /// The spread versions whose uploads have begun.
    pub spread: BTreeMap<VersionKey, SpreadHistory>,
    /// The version that each extent is part of.
    owners: BTreeMap<VersionKey, VersionKey>,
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

/// The bytes of one extent.
#[derive(Clone, Copy)]
pub struct Content {
    pub size: u64,
    pub first_chunk: ChunkId,
}

/// What a spread version is made of, and the circumstances of its upload.
pub struct SpreadHistory {
    /// In the order of their bytes, like `content`.
    pub extents: Vec<VersionKey>,
    pub content: Vec<Content>,
    /// [`Truth::disks_lost`] when the upload began.
    pub disks_lost_before: usize,
    /// Whether holders were made to give up early while it was committed.
    pub was_hurried: bool,
}

impl SpreadHistory {
    pub fn new(extents: Vec<VersionKey>, content: Vec<Content>, disks_lost_before: usize) -> Self {
        Self { extents, content, disks_lost_before, was_hurried: false }
    }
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

    /// It is empty unless the version is spread.
    pub fn extents_of(&self, version: &VersionKey) -> &[VersionKey] {
        self.spread.get(version).map_or(&[], |history| &history.extents)
    }

    /// A version and its extents.
    pub fn parts_of<'a>(&'a self, version: &'a VersionKey) -> impl Iterator<Item = &'a VersionKey> {
        iter::once(version).chain(self.extents_of(version))
    }

    /// The version that `part` is, or is an extent of.
    pub fn version_of<'a>(&'a self, part: &'a VersionKey) -> &'a VersionKey {
        self.owners.get(part).unwrap_or(part)
    }

    /// The part of the version `source` that has the same bytes as `part` of its copy.
    pub fn copied_part<'a>(&'a self, source: &'a VersionKey, part: &VersionKey) -> &'a VersionKey {
        let place = self.extents_of(self.version_of(part)).iter().position(|extent| extent == part);
        place.map_or(source, |place| &self.extents_of(source)[place])
    }

    /// Whether a part of a version that still exists may have no copy left. If its user never heard OK, an extent may
    /// go only with a lost disk, or because its holders were hurried.
    pub fn may_be_lost(&self, part: &VersionKey) -> bool {
        let version = self.version_of(part);
        let had_cause =
            |history: &SpreadHistory| history.was_hurried || history.disks_lost_before < self.disks_lost;
        self.may_be_deleted.contains(version)
            || (!self.acknowledged.contains(version) && (part == version || had_cause(&self.spread[version])))
    }

    pub fn handle_spread_begun(&mut self, version: VersionKey, history: SpreadHistory) {
        self.owners.extend(history.extents.iter().map(|extent| (extent.clone(), version.clone())));
        self.spread.insert(version, history);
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
