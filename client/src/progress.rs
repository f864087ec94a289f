//! How far a transfer has come.

use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

/// Counters that a transfer updates and anyone may read. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<Counters>);

#[derive(Debug, Default)]
struct Counters {
    done: AtomicU64,
    total: AtomicU64,
    files_done: AtomicU64,
    files_total: AtomicU64,
    /// The transfer that this one is a part of.
    whole: Option<Progress>,
    /// The value is only ever replaced whole, so a panic cannot leave it half changed.
    unfinished: AssertUnwindSafe<Mutex<Option<Begun>>>,
}

/// What a fetch has written and not yet given its name. The next fetch to the same path resumes from it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unfinished {
    /// The hidden file or folder.
    pub path: PathBuf,
    /// How many bytes of content it holds.
    pub bytes: u64,
}

#[derive(Debug)]
struct Begun {
    /// The hidden path, and what it held before this fetch.
    found: Unfinished,
    /// The count of bytes when this fetch began. Earlier parts of the transfer make up that count.
    done_before: u64,
}

impl Progress {
    /// The bytes that have been transferred or were already there.
    pub fn done(&self) -> u64 {
        self.0.done.load(Ordering::Relaxed)
    }

    /// The total size in bytes. It is `None` while the size is unknown, and for an empty file.
    pub fn total(&self) -> Option<u64> {
        Some(self.0.total.load(Ordering::Relaxed)).filter(|total| *total > 0)
    }

    /// How many files have been transferred or were already there.
    pub fn files_done(&self) -> u64 {
        self.0.files_done.load(Ordering::Relaxed)
    }

    /// How many files the transfer has. It is `None` while that is unknown.
    pub fn files_total(&self) -> Option<u64> {
        Some(self.0.files_total.load(Ordering::Relaxed)).filter(|total| *total > 0)
    }

    /// A `Progress` for one of several files. The bytes that it counts are added to this one too.
    pub fn part(&self) -> Self {
        Self(Arc::new(Counters { whole: Some(self.clone()), ..Counters::default() }))
    }

    /// Sets the count of finished files to 0, and says how many files there are.
    pub fn start_files(&self, total: Option<u64>) {
        self.0.files_done.store(0, Ordering::Relaxed);
        self.0.files_total.store(total.unwrap_or(0), Ordering::Relaxed);
    }

    /// Counts one more file as finished.
    pub fn finish_file(&self) {
        self.0.files_done.fetch_add(1, Ordering::Relaxed);
    }

    /// What the fetch that is under way, or that was stopped, has kept. It is `None` if that is nothing.
    pub fn unfinished(&self) -> Option<Unfinished> {
        let begun = self.0.unfinished.lock();
        let Begun { found, done_before } = begun.as_ref()?;
        let bytes = found.bytes.max(self.done().saturating_sub(*done_before));
        (bytes > 0).then(|| Unfinished { path: found.path.clone(), bytes })
    }

    /// Adds to the total size and to the number of files, for a transfer of several [parts](Self::part).
    pub fn add_to_totals(&self, bytes: u64, files: u64) {
        self.0.total.fetch_add(bytes, Ordering::Relaxed);
        self.0.files_total.fetch_add(files, Ordering::Relaxed);
    }

    pub(crate) fn set_files_total(&self, total: u64) {
        self.0.files_total.store(total, Ordering::Relaxed);
    }

    /// Notes that a fetch now writes to `hidden`, which already holds `found_bytes`.
    pub(crate) fn begin_hidden(&self, hidden: &Path, found_bytes: u64) {
        for progress in self.and_wholes() {
            let found = Unfinished { path: hidden.into(), bytes: found_bytes };
            *progress.0.unfinished.lock() = Some(Begun { found, done_before: progress.done() });
        }
    }

    pub(crate) fn end_hidden(&self) {
        self.and_wholes().for_each(|progress| *progress.0.unfinished.lock() = None);
    }

    pub(crate) fn start(&self, total: Option<u64>) {
        let undone = self.0.done.swap(0, Ordering::Relaxed);
        for whole in self.and_wholes().skip(1) {
            whole.0.done.fetch_sub(undone.min(whole.done()), Ordering::Relaxed);
        }
        self.0.total.store(total.unwrap_or(0), Ordering::Relaxed);
    }

    pub(crate) fn advance(&self, bytes: u64) {
        for progress in self.and_wholes() {
            progress.0.done.fetch_add(bytes, Ordering::Relaxed);
        }
    }

    fn and_wholes(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |part| part.0.whole.as_ref())
    }
}
