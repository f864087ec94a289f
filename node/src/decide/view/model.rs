//! The global view in memory.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

use hydra_ndn::time::UnixTime;
use hydra_protocol::catalogue::{Page, Profile, VersionEntry};
use hydra_protocol::group::{GroupMessage, Holder, Standing};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::{FileName, Namespace};

use super::change::{Changes, ViewMut};
use super::read::{Selection, Start, View, ViewError};
use super::summary::{Group, Sum, Summary};
use super::version::{EntryState, Version};

const NEVER_FAILS: &str = "a view in memory can always be read";

/// Every file, its versions and their copies, in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GlobalView {
    /// Each file's entries are sorted by id.
    files: BTreeMap<FileName, Vec<Arc<VersionEntry>>>,
    tombstones: BTreeSet<VersionKey>,
    summary: Arc<Summary>,
}

impl GlobalView {
    /// Folds in one message, and returns the versions that it mentions. A record of an unknown kind changes
    /// nothing, so a node must not pass a message that has one.
    pub fn apply(&mut self, message: &GroupMessage) -> Vec<VersionKey> {
        ViewMut::apply(self, message).expect(NEVER_FAILS)
    }

    /// Folds in the page that follows `after`, and removes the versions in its range that its sender has
    /// deleted and forgotten.
    pub fn merge_page(&mut self, after: Option<&VersionKey>, page: &Page) {
        ViewMut::merge_page(self, after, page).expect(NEVER_FAILS);
    }

    /// Removes every trace of a version.
    pub fn forget(&mut self, key: &VersionKey) {
        ViewMut::forget(self, self.find(key).cloned());
    }

    /// Keeps totals for these namespaces from now on.
    pub fn meter<'a>(&mut self, namespaces: impl IntoIterator<Item = &'a Namespace>) {
        ViewMut::meter(self, namespaces).expect(NEVER_FAILS);
    }

    /// A file's versions, the current one first.
    pub fn versions(&self, name: &FileName) -> Vec<Version<'_>> {
        let entries = self.files.get(name).into_iter().flatten();
        let mut versions: Vec<_> = entries.filter_map(|entry| entry.published()).collect();
        versions.sort_by_key(|version| Reverse(version.precedence()));
        versions
    }

    /// One version, if it exists. It may be in the trash.
    pub fn version(&self, key: &VersionKey) -> Option<Version<'_>> {
        self.find(key)?.version()
    }

    /// Whether a version has been deleted, and not yet forgotten.
    pub fn is_deleted(&self, key: &VersionKey) -> bool {
        self.find(key).is_some_and(|entry| entry.is_deleted())
    }

    /// The current version of each file under `prefix` whose name comes after `after`, in order.
    pub fn list<'a>(
        &'a self,
        prefix: &'a Namespace,
        after: Option<&'a FileName>,
    ) -> impl Iterator<Item = (&'a FileName, Version<'a>)> {
        View::list(self, prefix, after).filter_map(|current| {
            let entry = self.find(current.expect(NEVER_FAILS).key())?;
            Some((&entry.key.name, entry.version()?))
        })
    }

    /// Every version of every file, apart from the trash.
    pub fn all(&self) -> impl Iterator<Item = (&FileName, Version<'_>)> {
        self.files.values().flatten().filter_map(|entry| Some((&entry.key.name, entry.published()?)))
    }

    /// Every key after `after` that anything is known of, in order, with its version if that exists.
    pub fn scan<'a>(
        &'a self,
        after: Option<&'a VersionKey>,
    ) -> impl Iterator<Item = (VersionKey, Option<Version<'a>>)> {
        self.entries_from(Start::after(after)).map(|entry| (entry.key.clone(), entry.version()))
    }

    /// All that is known of every key after `after`, in order.
    pub fn entries<'a>(&'a self, after: Option<&'a VersionKey>) -> impl Iterator<Item = VersionEntry> {
        self.entries_from(Start::after(after)).map(|entry| VersionEntry::clone(entry))
    }

    /// All that is known of one key.
    pub fn entry(&self, key: &VersionKey) -> Option<VersionEntry> {
        self.find(key).map(|entry| VersionEntry::clone(entry))
    }

    /// Whether `holder` has said that it stores a version that is not known to be deleted.
    pub fn is_kept_by(&self, key: &VersionKey, holder: &Holder) -> bool {
        self.find(key).is_some_and(|entry| entry.is_kept_by(holder))
    }

    /// The keys that are deleted or whose insert has not arrived, and those of loose extents.
    pub fn tombstones(&self) -> &BTreeSet<VersionKey> {
        &self.tombstones
    }

    /// All versions in the trash together.
    pub fn trash(&self) -> Sum {
        self.summary.trash
    }

    /// All other versions together.
    pub fn total(&self) -> Sum {
        self.summary.total
    }

    /// The versions, by who stores them and how many copies they want.
    pub fn groups(&self) -> impl Iterator<Item = (&Group, &Sum)> {
        self.summary.groups.iter()
    }

    /// The bytes under a namespace that [`Self::meter`] was given.
    pub fn usage(&self, namespace: &Namespace) -> u64 {
        self.summary.usage(namespace)
    }

    /// What each holder has said about itself.
    pub fn profiles(&self) -> impl Iterator<Item = &Profile> {
        self.summary.profiles.values()
    }

    /// How far a holder has come in leaving.
    pub fn standing(&self, holder: &Holder) -> Standing {
        self.summary.standing(holder)
    }

    /// Whether a holder has ever begun to leave.
    pub fn has_ever_left(&self, holder: &Holder) -> bool {
        self.summary.has_ever_left(holder)
    }

    /// The latest rebalance in which a holder has done its part.
    pub fn rebalanced(&self, holder: &Holder) -> UnixTime {
        self.summary.rebalanced(holder)
    }

    fn find(&self, key: &VersionKey) -> Option<&Arc<VersionEntry>> {
        let entries = self.files.get(&key.name)?;
        entries.binary_search_by_key(&key.id, |entry| entry.key.id).ok().map(|place| &entries[place])
    }

    fn entries_from<'a>(&'a self, start: Start<'_>) -> impl Iterator<Item = &'a Arc<VersionEntry>> + use<'a> {
        let passed = |entries: &Vec<Arc<VersionEntry>>| {
            entries.partition_point(|entry| Some(entry.key.id) <= start.after)
        };
        let files = self.files.range::<str, _>((Included(start.name), Unbounded));
        files.flat_map(|(_, entries)| entries).skip(self.files.get(start.name).map_or(0, passed))
    }
}

impl View for GlobalView {
    fn entry(&self, key: &VersionKey) -> Result<Option<Arc<VersionEntry>>, ViewError> {
        Ok(self.find(key).cloned())
    }

    fn entries_of(&self, name: &FileName) -> Result<Vec<Arc<VersionEntry>>, ViewError> {
        Ok(self.files.get(name).cloned().unwrap_or_default())
    }

    fn scan(
        &self,
        selection: Selection,
        start: Start<'_>,
    ) -> impl Iterator<Item = Result<Arc<VersionEntry>, ViewError>> {
        self.entries_from(start).filter(move |entry| selection.includes(entry)).cloned().map(Ok)
    }

    fn summary(&self) -> Arc<Summary> {
        self.summary.clone()
    }

    fn failure(&self) -> Option<ViewError> {
        None
    }
}

impl ViewMut for GlobalView {
    fn commit(&mut self, changes: Changes) {
        for (key, change) in changes.apply_to(Arc::make_mut(&mut self.summary)) {
            let is_tombstone =
                change.after.as_ref().is_some_and(|entry| Selection::Tombstones.includes(entry));
            let entries = self.files.entry(key.name.clone()).or_insert_with(|| Vec::with_capacity(1));
            match (entries.binary_search_by_key(&key.id, |entry| entry.key.id), change.after) {
                (Ok(place), Some(entry)) => entries[place] = entry,
                (Err(place), Some(entry)) => entries.insert(place, entry),
                (Ok(place), None) => drop(entries.remove(place)),
                (Err(_), None) => {}
            }
            if entries.is_empty() {
                self.files.remove(&key.name);
            }
            match is_tombstone {
                true => self.tombstones.insert(key),
                false => self.tombstones.remove(&key),
            };
        }
    }
}
