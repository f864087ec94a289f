//! One version in the view, laid out so that a million of them fit in memory.

use std::collections::BTreeSet;
use std::sync::Arc;

use hydra_ndn::time::UnixTime;
use hydra_protocol::FileName;
use hydra_protocol::catalogue::{CopyState, Deleter, Entry, Facts, Vote, Word};
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{VersionId, VersionKey};

use super::copies::{Copies, Copy};

/// How many nodes must agree that a version is unused, so that one wrong clock deletes nothing.
const VOTES_TO_EXPIRE: u8 = 2;

/// A version that exists: its insert has arrived, and nothing that may remove it has.
#[derive(Clone, Copy, Debug)]
pub struct Version<'a> {
    /// Its id.
    pub id: VersionId,
    /// Its manifest, in short.
    pub facts: &'a Facts,
    slot: &'a Slot,
}

impl<'a> Version<'a> {
    /// The holders whose copy is in `state`, in the order of their names.
    pub fn holders(&self, state: CopyState) -> impl Iterator<Item = &'a Holder> + use<'a> {
        self.slot.holders(state).map(|holder| &**holder)
    }

    /// What `holder` last said about it.
    pub fn state_at(&self, holder: &Holder) -> Option<CopyState> {
        self.slot.state_at(holder)
    }

    /// When it was published or last read.
    pub fn used(&self) -> UnixTime {
        self.slot.used
    }

    /// Whether this vote to expire it has been cast.
    pub fn has_vote(&self, vote: &Vote) -> bool {
        self.slot.delete_marks.as_ref().is_some_and(|delete_marks| delete_marks.votes.contains(vote))
    }

    /// The greatest is the current version. Among those inserted at once, the id picks the winner.
    pub(super) fn precedence(&self) -> (u32, VersionId) {
        (self.facts.generation, self.id)
    }
}

/// What speaks for removing a version. Most have none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct DeleteMarks {
    pub deleters: BTreeSet<Deleter>,
    pub votes: BTreeSet<Vote>,
}

/// All that has been heard of a version, in whatever order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Slot {
    pub id: VersionId,
    pub facts: Option<Facts>,
    pub used: UnixTime,
    pub copies: Copies,
    pub delete_marks: Option<Box<DeleteMarks>>,
}

impl Slot {
    pub fn new(id: VersionId) -> Self {
        Self { id, facts: None, used: UnixTime::default(), copies: Copies::NONE, delete_marks: None }
    }

    pub fn is_deleted(&self) -> bool {
        let Some(DeleteMarks { deleters, votes }) = self.delete_marks.as_deref() else { return false };
        let publisher = self.facts.as_ref().map(|facts| &facts.publisher);
        let needed = self.facts.as_ref().map_or(VOTES_TO_EXPIRE, |facts| facts.copies.min(VOTES_TO_EXPIRE));
        let agreeing =
            |vote: &Vote| votes.range(vote..).take_while(|other| other.since == vote.since).count();
        deleters.iter().any(|deleter| deleter.user.is_none() || deleter.user.as_ref() == publisher)
            || votes.iter().any(|vote| agreeing(vote) >= needed.into())
    }

    pub fn version(&self) -> Option<Version<'_>> {
        let facts = self.facts.as_ref().filter(|_| !self.is_deleted())?;
        Some(Version { id: self.id, facts, slot: self })
    }

    pub fn holders(&self, state: CopyState) -> impl Iterator<Item = &Arc<Holder>> {
        self.copies.iter().filter(move |copy| copy.state == state).map(|copy| copy.holder)
    }

    pub fn state_at(&self, holder: &Holder) -> Option<CopyState> {
        self.copies.iter().find(|copy| **copy.holder == *holder).map(|copy| copy.state)
    }

    pub fn entry(&self, name: &FileName) -> Entry {
        let word = |copy: Copy<'_>| Word {
            holder: (**copy.holder).clone(),
            sequence: copy.sequence,
            state: copy.state,
        };
        Entry {
            key: VersionKey { name: name.clone(), id: self.id },
            facts: self.facts.clone(),
            used: self.used,
            words: self.copies.iter().map(word).collect(),
            deleters: self
                .delete_marks
                .iter()
                .flat_map(|delete_marks| delete_marks.deleters.clone())
                .collect(),
            votes: self.delete_marks.iter().flat_map(|delete_marks| delete_marks.votes.clone()).collect(),
        }
    }
}

/// Inserts with no room to spare, since most of these lists never grow again.
pub(super) fn insert_exactly<T>(list: &mut Box<[T]>, place: usize, item: T) {
    let mut items = std::mem::take(list).into_vec();
    items.reserve_exact(1);
    items.insert(place, item);
    *list = items.into();
}
