//! What an entry means: whether its version exists, and who has a copy.

use std::sync::Arc;

use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
use hydra_protocol::catalogue::{CopyState, DeletionSummary, ManifestSummary, VersionEntry, Vote};
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{VersionId, VersionKey};

/// How many nodes must agree that a version is unused, so that one wrong clock deletes nothing.
const VOTES_TO_EXPIRE: u8 = 2;

/// A version that exists: its insert has arrived, and nothing that may remove it has. It may be in the trash, where it
/// keeps its copies but is not found by its name. It may also be an extent of a version that exists.
#[derive(Clone, Copy, Debug)]
pub struct Version<'a> {
    /// The id of its manifest.
    pub id: VersionId,
    /// A summary of its manifest.
    pub facts: &'a ManifestSummary,
    entry: &'a VersionEntry,
}

impl<'a> Version<'a> {
    /// The holders whose copy is in `state`, in the order of their names.
    pub fn holders(&self, state: CopyState) -> impl Iterator<Item = &'a Holder> + use<'a> {
        self.entry.words.iter().filter(move |copy| copy.state == state).map(|copy| &copy.holder)
    }

    /// What `holder` last said about its copy.
    pub fn state_at(&self, holder: &Holder) -> Option<CopyState> {
        self.entry.state_at(holder)
    }

    /// When it was published or last read.
    pub fn used(&self) -> UnixTime {
        self.entry.used
    }

    /// Whether this vote to expire it has been cast.
    pub fn has_vote(&self, vote: &Vote) -> bool {
        self.entry.votes.contains(vote)
    }

    /// Whether a user has moved it to the trash.
    pub fn is_in_trash(&self) -> bool {
        self.entry.trashed_by().is_some()
    }

    /// Whether it is an extent of a spread version.
    pub fn is_extent(&self) -> bool {
        self.entry.key.name.is_of_extent()
    }

    /// The greatest is the current version. Between two of the same generation, the id picks the winner.
    pub(crate) fn precedence(&self) -> (u32, VersionId) {
        (self.facts.generation, self.id)
    }
}

/// A [`Version`] as it was when it was read. It borrows nothing from the view, and is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnedVersion(Arc<VersionEntry>);

impl OwnedVersion {
    pub(super) fn new(entry: Arc<VersionEntry>) -> Option<Self> {
        entry.version().is_some().then_some(Self(entry))
    }

    pub(super) fn published(entry: Arc<VersionEntry>) -> Option<Self> {
        entry.published().is_some().then_some(Self(entry))
    }

    pub fn key(&self) -> &VersionKey {
        &self.0.key
    }

    pub fn facts(&self) -> &ManifestSummary {
        self.0.facts.as_ref().expect("a version that exists has its manifest's summary")
    }

    pub fn as_version(&self) -> Version<'_> {
        Version { id: self.0.key.id, facts: self.facts(), entry: &self.0 }
    }
}

/// Questions about an entry of the view. Such an entry's lists are sorted and have no repeats.
pub trait EntryState {
    /// Whether a user with the right has deleted the version for good, or enough nodes have voted to expire it.
    fn is_deleted(&self) -> bool;

    /// The deletion that moved the version to the trash. Of several, it is the one whose time is over first.
    fn trashed_by(&self) -> Option<&DeletionSummary>;

    /// The version, if it exists.
    fn version(&self) -> Option<Version<'_>>;

    /// What `holder` last said about its copy.
    fn state_at(&self, holder: &Holder) -> Option<CopyState>;

    /// The version, if it exists and users find it by its name. That excludes the trash, and every extent.
    fn published(&self) -> Option<Version<'_>> {
        self.version().filter(|version| !version.is_in_trash() && !version.is_extent())
    }

    /// Whether the version is deleted for good, or is in the trash.
    fn is_withdrawn(&self) -> bool {
        self.is_deleted() || self.trashed_by().is_some()
    }

    /// Whether no holder may log the insert any longer, because compaction could forget the entry first. A version in
    /// the trash is not forgotten, but a deletion that is still waiting for its version may be.
    fn bars_insert(&self) -> bool {
        self.is_withdrawn() && self.version().is_none()
    }

    /// Whether `holder` has said that it stores the version, and the version is not known to be deleted.
    fn is_kept_by(&self, holder: &Holder) -> bool {
        !self.is_deleted() && self.state_at(holder) == Some(CopyState::Stored)
    }
}

impl EntryState for VersionEntry {
    fn is_deleted(&self) -> bool {
        let is_publisher = |user: &Name| self.facts.as_ref().is_some_and(|facts| facts.signer() == *user);
        let needed = self.facts.as_ref().map_or(VOTES_TO_EXPIRE, |facts| facts.copies.min(VOTES_TO_EXPIRE));
        let mut agreeing_votes = self.votes.chunk_by(|a, b| a.since == b.since);
        self.deleters.iter().any(|deleter| deleter.user.as_ref().is_none_or(is_publisher))
            || agreeing_votes.any(|votes| votes.len() >= needed.into())
    }

    fn trashed_by(&self) -> Option<&DeletionSummary> {
        let is_publisher = |user| self.facts.as_ref().is_some_and(|facts| facts.signer() == user);
        let has_right = |deleter: &&DeletionSummary| deleter.as_signed().user.is_none_or(is_publisher);
        let to_trash = self.deleters.iter().filter(|deleter| deleter.trash_until().is_some());
        to_trash.filter(has_right).min_by_key(|deleter| deleter.trash_until())
    }

    fn version(&self) -> Option<Version<'_>> {
        let is_loose = self.key.name.is_of_extent() && self.used == UnixTime::default();
        let facts = self.facts.as_ref().filter(|_| !is_loose && !self.is_deleted())?;
        Some(Version { id: self.key.id, facts, entry: self })
    }

    fn state_at(&self, holder: &Holder) -> Option<CopyState> {
        self.words.iter().find(|copy| copy.holder == *holder).map(|copy| copy.state)
    }
}
