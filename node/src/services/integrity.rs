//! Checking that the store has all that the global view says it should.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hydra_protocol::catalogue::Entry;
use hydra_protocol::index::Visit;
use hydra_protocol::manifest::VersionKey;

use super::decisions::Decisions;
use crate::store::Store;

/// What reading a version costs the disk at least, however small the version is.
const SEEK_BYTES: u64 = 16 << 10;

/// Every method that takes an entry or returns a key blocks on the disk.
pub(crate) struct Integrity {
    decisions: Arc<Decisions>,
    store: Arc<Store>,
    unmended: AtomicU64,
}

/// A version that lacks something.
pub(crate) struct Damaged {
    pub key: VersionKey,
    /// The key before it in the view. A page of a snapshot that is asked for after this one begins with the version.
    pub previous: Option<VersionKey>,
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

    /// The view's next entry, and whether this node keeps its chunks.
    pub fn next_entry(&self, after: Option<&VersionKey>) -> Option<(Entry, bool)> {
        let core = self.decisions.lock();
        let entry = core.view().entries(after).next()?;
        let is_kept = core.view().is_kept_by(&entry.key, self.decisions.me());
        Some((entry, is_kept))
    }

    /// Reads every byte that the store should have for `entry`, and reports any lack to the store as damage.
    /// `spend` is called with the size of each read before it is made.
    pub fn read_all(&self, entry: &Entry, is_kept: bool, spend: impl Fn(u64)) -> io::Result<()> {
        spend(SEEK_BYTES);
        let mut is_whole = self.has_statements(entry)?;
        if let Some(manifest) = self.store.manifest(entry.key.id)?.filter(|_| is_kept) {
            is_whole &= self.store.walk(manifest.body(), |visit| {
                let Visit::Content(chunk) = visit else { return Ok(true) };
                spend(chunk.len.into());
                Ok(self.store.chunk(chunk.id)?.is_some())
            })?;
        }
        if is_whole { Ok(()) } else { self.store.report_damage() }
    }

    /// Whether the store has the manifest and the deletions that `entry` rests on.
    pub fn has_statements(&self, entry: &Entry) -> io::Result<bool> {
        let mut has_all = entry.facts.is_none() || self.store.manifest(entry.key.id)?.is_some();
        for deleter in &entry.deleters {
            has_all &= self.store.deletion(deleter.id)?.is_some();
        }
        Ok(has_all)
    }

    /// The first version after `previous` that the index lacks something of. It reads no content.
    pub fn find_damaged(&self, mut previous: Option<VersionKey>) -> io::Result<Option<Damaged>> {
        while let Some((entry, is_kept)) = self.next_entry(previous.as_ref()) {
            let needs_chunks = is_kept && entry.facts.is_some();
            if !self.has_statements(&entry)? || (needs_chunks && !self.store.has_version(entry.key.id)?) {
                return Ok(Some(Damaged { key: entry.key, previous }));
            }
            previous = Some(entry.key);
        }
        Ok(None)
    }
}
