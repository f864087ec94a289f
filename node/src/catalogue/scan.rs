//! Reading a range of entries: those in the database, with the buffered changes laid over them.
//!
//! A scan may last for hours, and must neither block the writer nor keep the database from reusing its pages.
//! So it works in batches. Each batch copies a few buffered changes, and ends only between two names.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use anyhow::Result;
use hydra_protocol::catalogue::VersionEntry;

use super::buffer::{Buffer, Key, end_of, name_in};
use super::database::{Committed, Rows};
use crate::decide::view::Selection;

/// A batch ends at the first new name after this many changes of one buffer, or this many entries in all.
const CHANGES_PER_BATCH: usize = 64;
const ENTRIES_PER_BATCH: usize = 1024;

/// The keys that a scan has yet to cover.
pub struct Span {
    pub selection: Selection,
    pub from: Bound<Key>,
    /// The first key that is left out, if any is.
    pub end: Option<Key>,
}

/// The beginning of a [`Span`], as it was at one moment.
pub struct Batch {
    selection: Selection,
    /// `None` stands for an entry that has been removed.
    changes: BTreeMap<Key, Option<Arc<VersionEntry>>>,
    rows: Rows,
    next_row: Option<(Key, Arc<VersionEntry>)>,
    /// The key at which the next batch must begin, if this one does not reach the span's end.
    pub cut: Option<Key>,
    entries_left: usize,
}

/// What a batch needs from under the table's lock.
pub struct Copied {
    changes: BTreeMap<Key, Option<Arc<VersionEntry>>>,
    cut: Option<Key>,
}

impl Span {
    /// Copies the first changes in the span. Later `buffers` override earlier ones.
    pub fn copy_changes<'a>(&self, buffers: impl Iterator<Item = &'a Buffer>) -> Copied {
        let (mut changes, mut cut) = (BTreeMap::new(), None::<Key>);
        for buffer in buffers {
            let from = self.from.as_ref().map(Vec::as_slice);
            for ((key, change), count) in buffer.range::<[u8], _>((from, Bound::Unbounded)).zip(1..) {
                if cut.as_ref().or(self.end.as_ref()).is_some_and(|end| key >= end) {
                    break;
                }
                changes.insert(key.clone(), change.entry.clone());
                if count == CHANGES_PER_BATCH {
                    cut = Some(end_of(name_in(key)));
                }
            }
        }
        Copied { changes, cut }
    }

    pub fn begin_batch(&self, Copied { changes, cut }: Copied, committed: Arc<Committed>) -> Result<Batch> {
        let to = cut.clone().or_else(|| self.end.clone()).map_or(Bound::Unbounded, Bound::Excluded);
        let rows = committed.rows(self.selection, &self.from, &to)?;
        Ok(Batch {
            selection: self.selection,
            changes,
            rows,
            next_row: None,
            cut,
            entries_left: ENTRIES_PER_BATCH,
        })
    }
}

impl Batch {
    pub fn next(&mut self) -> Result<Option<Arc<VersionEntry>>> {
        while let Some((key, entry)) = self.next_key()? {
            if self.cut.as_ref().is_some_and(|cut| key >= *cut) {
                break;
            }
            if self.entries_left == 1 {
                self.cut = Some(end_of(name_in(&key)));
            }
            self.entries_left = self.entries_left.saturating_sub(1);
            if let Some(entry) = entry.filter(|entry| self.selection.includes(entry)) {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// The next key that the database or a change has. Where both have it, the change counts.
    fn next_key(&mut self) -> Result<Option<(Key, Option<Arc<VersionEntry>>)>> {
        if self.next_row.is_none() {
            self.next_row = self.rows.next()?;
        }
        let changed = self.changes.keys().next();
        if let Some((key, entry)) =
            self.next_row.take_if(|(key, _)| changed.is_none_or(|changed| *key < *changed))
        {
            return Ok(Some((key, Some(entry))));
        }
        self.next_row.take_if(|(key, _)| Some(&*key) == changed);
        Ok(self.changes.pop_first())
    }
}
