//! Finding a spread version's extents in the view, and which extents belong to a version that exists.
//!
//! An extent counts only while its version exists. That is recorded in the extent's own entry, so that the totals and
//! the indexes need look at no other. The mark is derived: no message and no page of a snapshot can set it.

use std::iter;
use std::ops::Range;
use std::sync::Arc;

use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
use hydra_protocol::catalogue::{CopyState, ManifestSummary, VersionEntry};
use hydra_protocol::extent::{ExtentName, ExtentSet};
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{VersionId, VersionKey};

use super::read::{Selection, Start, View, ViewError};
use super::version::{EntryState, OwnedVersion};

const ENTRIES_PER_BATCH: usize = 128;
/// The value of `used` in the entry of an extent whose version exists.
const IN_A_VERSION: UnixTime = UnixTime(1);

/// An extent whose manifest has arrived. It may be loose.
#[derive(Clone, Debug)]
pub struct Extent {
    /// The bytes of its version that it has.
    pub range: Range<u64>,
    entry: Arc<VersionEntry>,
}

impl Extent {
    fn new(entry: Arc<VersionEntry>) -> Option<Self> {
        let (end, size) = (ExtentName::of(&entry.key.name)?.end, entry.facts.as_ref()?.size);
        Some(Self { range: end.checked_sub(size)?..end, entry })
    }

    pub fn key(&self) -> &VersionKey {
        &self.entry.key
    }

    pub fn facts(&self) -> &ManifestSummary {
        self.entry.facts.as_ref().expect("an extent is made only from an entry with a summary")
    }

    /// The holders that have stored it, in the order of their names.
    pub fn holders(&self) -> impl Iterator<Item = &Holder> {
        self.entry.words.iter().filter(|copy| copy.state == CopyState::Stored).map(|copy| &copy.holder)
    }
}

/// The extents that make up one version, which need not be published yet.
#[derive(Clone, Debug)]
pub struct Extents {
    pub set: ExtentSet,
    /// An extent that someone else has signed, or that lies beyond the size, is not part of the version.
    publisher: Name,
    pub size: u64,
}

impl Extents {
    /// Returns `None` unless the version with this key and summary is spread.
    pub fn of(key: &VersionKey, facts: &ManifestSummary) -> Option<Self> {
        let set = ExtentSet { spread: facts.spread()?, file: key.name.clone() };
        Some(Self { set, publisher: facts.signer(), size: facts.size })
    }

    /// The extents in the order of their bytes, from the one that has the byte at `offset`.
    pub fn read<'a>(
        &'a self,
        view: &'a impl View,
        offset: u64,
    ) -> impl Iterator<Item = Result<Extent, ViewError>> {
        let mut cursor = SetCursor::new(&self.set, offset);
        let batches = iter::from_fn(move || cursor.next_batch(view).transpose());
        batches.flat_map(|batch| {
            let (entries, failure) =
                batch.map_or_else(|cause| (Vec::new(), Some(cause)), |found| (found, None));
            let extents = entries.into_iter().filter_map(Extent::new).filter(|extent| self.includes(extent));
            extents.map(Ok).chain(failure.map(Err))
        })
    }

    fn includes(&self, extent: &Extent) -> bool {
        extent.facts().publisher == self.publisher && extent.range.end <= self.size
    }
}

impl OwnedVersion {
    /// The version's extents, if it is spread.
    pub fn extents(&self) -> Option<Extents> {
        Extents::of(self.key(), self.facts())
    }

    /// The version's extent that begins at `start`.
    pub fn extent_at(&self, view: &impl View, start: u64) -> Result<Option<Extent>, ViewError> {
        let Some(extents) = self.extents() else { return Ok(None) };
        Ok(extents.read(view, start).next().transpose()?.filter(|extent| extent.range.start == start))
    }
}

/// Goes through the entries of one set. It keeps no scan open, so the view may be changed between two batches.
pub(super) struct SetCursor {
    /// It is `None` at the end.
    after: Option<VersionKey>,
    last: VersionKey,
}

impl SetCursor {
    pub fn new(set: &ExtentSet, offset: u64) -> Self {
        Self { after: Some(last_key_ending_at(set, offset)), last: last_key_ending_at(set, u64::MAX) }
    }

    pub fn next_batch(&mut self, view: &impl View) -> Result<Option<Vec<Arc<VersionEntry>>>, ViewError> {
        let Some(after) = self.after.take() else { return Ok(None) };
        let batch: Vec<_> = (view.scan(Selection::All, Start::after(Some(&after))))
            .take_while(|entry| !entry.as_ref().is_ok_and(|entry| entry.key > self.last))
            .take(ENTRIES_PER_BATCH)
            .collect::<Result<_, _>>()?;
        self.after = batch.get(ENTRIES_PER_BATCH - 1).map(|entry| entry.key.clone());
        Ok(Some(batch))
    }
}

/// The greatest key that an extent which ends at `end` can have.
pub fn last_key_ending_at(set: &ExtentSet, end: u64) -> VersionKey {
    VersionKey { name: set.name_ending_at(end), id: VersionId([u8::MAX; 32]) }
}

/// The versions that exist and that signed the id of one set. A client makes only one.
pub struct Owners(Vec<Extents>);

impl Owners {
    pub fn of(view: &impl View, set: &ExtentSet) -> Result<Self, ViewError> {
        let entries = view.entries_of(&set.file)?;
        let spread = entries.iter().filter_map(|entry| Extents::of(&entry.key, entry.version()?.facts));
        Ok(Self(spread.filter(|extents| extents.set == *set).collect()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The value that `used` must have in the entry of one of the set's extents.
    pub fn mark_for(&self, entry: &Arc<VersionEntry>) -> UnixTime {
        let is_owned = |extent: Extent| self.0.iter().any(|owner| owner.includes(&extent));
        if Extent::new(entry.clone()).is_some_and(is_owned) { IN_A_VERSION } else { UnixTime::default() }
    }
}
