//! The view as the database plus the changes that have not been written to it yet.

use std::ops::Bound;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::{fmt, io, iter, mem};

use anyhow::{Result, ensure};
use hydra_protocol::FileName;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::manifest::{VersionId, VersionKey};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::buffer::{Buffer, Buffered, end_of, first_key, indexes_of, key_of};
use super::database::{Committed, Database};
use super::header::{FORMAT, Header};
use super::scan::{Batch, Span};
use crate::decide::view::{Change, Changes, EntryState, Selection, Start, Summary, View, ViewError, ViewMut};
use crate::page_file::PageFile;
use crate::saved::ResumePoint;
use crate::store::Store;

/// A flush is asked for once this many entries have changed.
const FLUSH_SOON: usize = 4096;
/// The writer flushes for itself at this many, which bounds the buffer.
const FLUSH_NOW: usize = 3 * FLUSH_SOON;
/// How much of the database may be held in memory for want of disk, before the node takes no more messages.
const MAX_HELD_BYTES: usize = 32 << 20;

/// The catalogue's table. Its clones share it, and only the one that the decisions own may change it.
///
/// A flush has two steps. [`Self::begin_flush`] is quick, and is called under the lock of the decisions, so that
/// the changes and the resume point belong together. [`Self::finish_flush`] does the writing, without that lock.
#[derive(Clone)]
pub(crate) struct Table(Arc<Shared>);

struct Shared {
    state: RwLock<State>,
    /// Locked for as long as a flush is being written.
    database: Mutex<Database>,
    file: PageFile,
    /// The packs that must be synced before the table is. A table that no restart will use has none.
    store: Option<Arc<Store>>,
    failure: OnceLock<ViewError>,
    flush_wanted: Notify,
}

/// Nobody reads or writes the disk while holding the lock on this.
struct State {
    committed: Arc<Committed>,
    /// The changes that are being written. They override `committed`.
    flushing: Option<Arc<Flush>>,
    /// The changes since that flush began. They override both.
    buffer: Buffer,
    summary: Arc<Summary>,
    /// The resume point that the last flush was begun with.
    flushed_at: Option<ResumePoint>,
}

struct Flush {
    changes: Buffer,
    summary: Arc<Summary>,
    resume_point: Option<ResumePoint>,
}

impl Table {
    /// Opens the table in `folder`, and says what it was made from.
    pub(super) fn open(folder: &Path, store: Arc<Store>) -> Result<(Self, Option<ResumePoint>)> {
        let file = PageFile::open(folder)?;
        let database = Database::open(&file)?;
        let header = database.header()?;
        ensure!(header.format == FORMAT, "it has format {}, and this release writes {FORMAT}", header.format);
        Ok((Self::new(file, database, &header, Some(store))?, header.resume_point))
    }

    /// Makes an empty table in place of whatever `folder` has. With no folder, the table is kept in memory.
    pub(super) fn create(folder: Option<&Path>, store: Option<Arc<Store>>) -> Result<Self> {
        let (file, header) = (PageFile::create(folder), Header::new(&Summary::default(), None));
        let database = Database::open(&file)?;
        database.write(&Buffer::new(), &header)?;
        Self::new(file, database, &header, store)
    }

    fn new(file: PageFile, database: Database, header: &Header, store: Option<Arc<Store>>) -> Result<Self> {
        store.iter().for_each(|store| store.forget_changes());
        let state = State {
            committed: database.committed()?,
            flushing: None,
            buffer: Buffer::new(),
            summary: Arc::new(header.summary()),
            flushed_at: header.resume_point.clone(),
        };
        Ok(Self(Arc::new(Shared {
            state: RwLock::new(state),
            database: Mutex::new(database),
            file,
            store,
            failure: OnceLock::new(),
            flush_wanted: Notify::new(),
        })))
    }

    /// Waits until enough has changed that a flush is worth starting, or until the table has failed.
    pub async fn flush_wanted(&self) {
        self.0.flush_wanted.notified().await;
    }

    /// Sets the changes so far aside for [`Self::finish_flush`], unless earlier ones are still waiting for it.
    pub fn begin_flush(&self, resume_point: Option<ResumePoint>) {
        let mut state = self.0.state.write();
        let is_unchanged = state.buffer.is_empty() && state.flushed_at == resume_point;
        if state.flushing.is_none() && !is_unchanged {
            state.flushed_at = resume_point.clone();
            let (changes, summary) = (mem::take(&mut state.buffer), state.summary.clone());
            state.flushing = Some(Arc::new(Flush { changes, summary, resume_point }));
        }
    }

    /// Writes what [`Self::begin_flush`] has set aside. It blocks. An error that leaves [`View::failure`] unset
    /// means that the disk is full or refuses writes: the table is then still whole, partly in memory.
    pub fn finish_flush(&self) -> io::Result<()> {
        let database = self.0.database.lock();
        self.check()?;
        let flushing = self.0.state.read().flushing.clone();
        if let Some(flush) = flushing {
            // If the packs cannot be synced, they may lose messages that the table has applied.
            let is_synced = self.0.store.as_ref().is_some_and(|store| store.sync().is_ok());
            let header = Header::new(&flush.summary, flush.resume_point.clone().filter(|_| is_synced));
            let written = database.write(&flush.changes, &header).and_then(|()| database.committed());
            let committed = written.map_err(|cause| self.fail(&cause))?;
            let mut state = self.0.state.write();
            (state.committed, state.flushing) = (committed, None);
        }
        self.0.file.retry()
    }

    pub(super) fn check_room(&self) -> io::Result<()> {
        let held = self.0.file.held().filter(|(_, bytes)| *bytes > MAX_HELD_BYTES);
        held.map_or(Ok(()), |(cause, _)| Err(cause))
    }

    /// Like [`View::scan`], for a scan that outlives this handle.
    pub(super) fn into_scan(
        self,
        selection: Selection,
        start: Start<'_>,
    ) -> impl Iterator<Item = Result<Arc<VersionEntry>, ViewError>> + use<> {
        self.scan_span(Span { selection, from: first_key(start), end: None })
    }

    #[cfg(test)]
    pub(super) fn file(&self) -> &PageFile {
        &self.0.file
    }

    fn scan_span(self, span: Span) -> impl Iterator<Item = Result<Arc<VersionEntry>, ViewError>> {
        let (mut span, mut batch) = (Some(span), None);
        iter::from_fn(move || {
            let next = self.next_in(span.as_mut()?, &mut batch).transpose();
            span.take_if(|_| !matches!(next, Some(Ok(_))));
            next
        })
    }

    fn next_in(
        &self,
        span: &mut Span,
        batch: &mut Option<Batch>,
    ) -> Result<Option<Arc<VersionEntry>>, ViewError> {
        loop {
            let mut current = batch.take().map_or_else(|| self.begin_batch(span), Ok)?;
            if let Some(entry) = current.next().map_err(|cause| self.fail(&cause))? {
                *batch = Some(current);
                return Ok(Some(entry));
            }
            match current.cut.filter(|cut| Some(cut) != span.end.as_ref()) {
                Some(cut) => span.from = Bound::Included(cut),
                None => return Ok(None),
            }
        }
    }

    fn begin_batch(&self, span: &Span) -> Result<Batch, ViewError> {
        self.check()?;
        let (copied, committed) = {
            let state = self.0.state.read();
            (span.copy_changes(state.buffers()), state.committed.clone())
        };
        span.begin_batch(copied, committed).map_err(|cause| self.fail(&cause))
    }

    fn check(&self) -> Result<(), ViewError> {
        self.failure().map_or(Ok(()), Err)
    }

    fn fail(&self, cause: &anyhow::Error) -> ViewError {
        let failure = self.0.failure.get_or_init(|| {
            tracing::error!(%cause, "the catalogue has failed");
            ViewError(cause.to_string().into())
        });
        self.0.flush_wanted.notify_one();
        failure.clone()
    }
}

impl State {
    /// The older first.
    fn buffers(&self) -> impl DoubleEndedIterator<Item = &Buffer> {
        self.flushing.iter().map(|flush| &flush.changes).chain([&self.buffer])
    }
}

impl View for Table {
    fn entry(&self, key: &VersionKey) -> Result<Option<Arc<VersionEntry>>, ViewError> {
        self.check()?;
        let key = key_of(key);
        let committed = {
            let state = self.0.state.read();
            if let Some(change) = state.buffers().rev().find_map(|buffer| buffer.get(&key)) {
                return Ok(change.entry.clone());
            }
            state.committed.clone()
        };
        committed.entry(&key).map_err(|cause| self.fail(&cause))
    }

    fn entries_of(&self, name: &FileName) -> Result<Vec<Arc<VersionEntry>>, ViewError> {
        let name = name.as_str().as_bytes();
        let span =
            Span { selection: Selection::All, from: Bound::Included(name.into()), end: Some(end_of(name)) };
        self.clone().scan_span(span).collect()
    }

    fn scan(
        &self,
        selection: Selection,
        start: Start<'_>,
    ) -> impl Iterator<Item = Result<Arc<VersionEntry>, ViewError>> {
        self.clone().into_scan(selection, start)
    }

    fn summary(&self) -> Arc<Summary> {
        self.0.state.read().summary.clone()
    }

    fn failure(&self) -> Option<ViewError> {
        self.0.failure.get().cloned()
    }
}

impl ViewMut for Table {
    fn commit(&mut self, changes: Changes) {
        let mut state = self.0.state.write();
        let State { buffer, summary, .. } = &mut *state;
        for (key, change) in changes.apply_to(Arc::make_mut(summary)) {
            self.0.store.iter().for_each(|store| report_copy(store, key.id, &change));
            let first = || Buffered { entry: None, was_indexed: indexes_of(change.before.as_deref()) };
            buffer.entry(key_of(&key)).or_insert_with(first).entry = change.after;
        }
        let buffered = buffer.len();
        drop(state);
        if buffered >= FLUSH_NOW {
            // This waits for the flush that is under way. Or it writes the buffer, with no resume point,
            // because the decisions are in the middle of a step.
            self.begin_flush(None);
            let _kept_as_failure_or_in_memory = self.finish_flush();
        }
        if buffered >= FLUSH_SOON {
            self.0.flush_wanted.notify_one();
        }
    }
}

/// Tells the store if this node has gained or lost a copy. The store frees the chunks of a copy that it never hears of.
fn report_copy(store: &Store, version: VersionId, Change { before, after }: &Change) {
    let [was_kept, is_kept] =
        [before, after].map(|entry| entry.as_ref().is_some_and(|entry| entry.is_kept_by(store.holder())));
    if was_kept != is_kept {
        store.handle_copy_changed(version, is_kept);
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").field("failure", &self.failure()).finish_non_exhaustive()
    }
}
