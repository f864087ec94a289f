//! How far a transfer has come.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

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
