//! Checking that the store has all that the global view says it should.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::index::Visit;
use hydra_protocol::manifest::VersionKey;

use super::decisions::Decisions;
use crate::decide::view::{EntryState, Selection, Start, View, ViewError};
use crate::store::Store;

/// What reading a version costs the disk at least, however small the version is.
const SEEK_BYTES: u64 = 16 << 10;

/// Every method that takes an entry or returns a key blocks on the disk.
pub(crate) struct Integrity {
    decisions: Arc<Decisions>,
    store: Arc<Store>,
    unmended: AtomicU64,
}

impl Integrity {
    pub fn new(decisions: Arc<Decisions>, store: Arc<Store>) -> Self {
        Self { decisions, store, unmended: AtomicU64::new(0) }
    }

    /// How many copies here are damaged and could not be mended.
    pub fn unmended(&self) -> u64 {
        self.unmended.load(Ordering::Relaxed)
    }

    pub fn set_unmended(&self, count: u64) {
        self.unmended.store(count, Ordering::Relaxed);
    }

    /// The view's next entry.
    pub fn next_entry(&self, after: Option<&VersionKey>) -> Result<Option<Arc<VersionEntry>>, ViewError> {
        self.decisions.catalogue().scan(Selection::All, Start::after(after)).next().transpose()
    }

    /// Reads every byte that the store should have for `entry`, and reports any lack to the store as damage.
    /// `spend` is called with the size of each read before it is made.
    pub fn read_all(&self, entry: &VersionEntry, spend: impl Fn(u64)) -> io::Result<()> {
        let is_kept = entry.is_kept_by(self.decisions.me());
        spend(SEEK_BYTES);
        let mut is_whole = self.has_statements(entry)?;
        if let Some(manifest) = self.store.manifest(entry.key.id)?.filter(|_| is_kept) {
            is_whole &= self.store.walk_copy(&manifest, |visit| {
                let Visit::Content(chunk) = visit else { return Ok(true) };
                spend(chunk.len.into());
                Ok(self.store.chunk(chunk.id)?.is_some())
            })?;
        }
        if is_whole { Ok(()) } else { self.store.report_damage_of(&entry.key) }
    }

    /// Whether the store has the manifest and the deletions that `entry` rests on.
    pub fn has_statements(&self, entry: &VersionEntry) -> io::Result<bool> {
        let mut has_all = entry.facts.is_none() || self.store.manifest(entry.key.id)?.is_some();
        for deleter in &entry.deleters {
            has_all &= self.store.deletion(deleter.id)?.is_some();
        }
        Ok(has_all)
    }

    /// Whether the view has this version, and the index lacks something of it. It reads no content.
    pub fn is_damaged(&self, key: &VersionKey) -> io::Result<bool> {
        self.decisions.catalogue().entry(key)?.map_or(Ok(false), |entry| self.lacks_something(&entry))
    }

    /// The first version after `previous` that [is damaged](Self::is_damaged).
    pub fn find_damaged(&self, previous: Option<VersionKey>) -> io::Result<Option<VersionKey>> {
        for entry in self.decisions.catalogue().scan(Selection::All, Start::after(previous.as_ref())) {
            let entry = entry?;
            if self.lacks_something(&entry)? {
                return Ok(Some(entry.key.clone()));
            }
        }
        Ok(None)
    }

    fn lacks_something(&self, entry: &VersionEntry) -> io::Result<bool> {
        let needs_chunks = entry.is_kept_by(self.decisions.me()) && entry.facts.is_some();
        Ok(!self.has_statements(entry)? || (needs_chunks && !self.store.has_version(entry.key.id)?))
    }
}
