//! The reference counts: how often the counted copies use each chunk, in a redb database.
//!
//! A version's id fixes its chunks, so the counts depend only on which copies are counted. One transaction changes
//! both. The database is therefore right about those copies after any crash, and whatever has happened to the packs.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

use anyhow::{Context, Result};
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::manifest::VersionId;
use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use super::marks::mark_of;
use crate::page_file::PageFile;
use crate::store::steps;

const CACHE_BYTES: usize = 4 << 20;
/// Uses are sorted and applied this many at a time, so that they share the pages that they change. They take 6 MiB.
const STEPS_PER_BATCH: usize = if cfg!(test) { 64 } else { 1 << 17 };
/// How much of the database may be held in memory for want of disk.
const MAX_HELD_BYTES: usize = 32 << 20;

/// The number of uses, and the mark of the copy that was last counted among them.
type Row = (u64, u64);

/// By the chunk's mark. A chunk that no counted copy uses has no row.
const CHUNKS: TableDefinition<u64, Row> = TableDefinition::new("chunks");
const COPIES: TableDefinition<[u8; 32], ()> = TableDefinition::new("copies");

#[derive(Debug)]
pub(in crate::store) struct References {
    database: redb::Database,
    file: PageFile,
    has_failed: AtomicBool,
}

/// The counts as of the last commit.
pub(super) struct Counts<'a> {
    references: &'a References,
    chunks: ReadOnlyTable<u64, Row>,
    copies: ReadOnlyTable<[u8; 32], ()>,
}

/// A counted copy that uses a chunk.
pub(in crate::store) struct User {
    pub version: VersionId,
    /// Whether no other copy uses the chunk.
    pub is_only_one: bool,
}

/// Changes that take effect together, or not at all.
pub(super) struct Update<'a> {
    references: &'a References,
    transaction: WriteTransaction,
    steps: Vec<Step>,
    has_changes: bool,
}

/// One use of a chunk begins or ends.
struct Step {
    chunk: ChunkId,
    /// The mark of the copy whose use begins, or `None` if a use ends.
    new_user: Option<u64>,
}

impl References {
    pub fn open(folder: &Path) -> Result<Self> {
        let references = Self::new(PageFile::open(folder)?)?;
        references.counts()?;
        Ok(references)
    }

    /// Makes an empty database in place of whatever `folder` has. With no folder, it is kept in memory.
    pub fn create(folder: Option<&Path>) -> Result<Self> {
        let references = Self::new(PageFile::create(folder))?;
        let transaction = references.begin_write()?;
        transaction.open_table(CHUNKS)?;
        transaction.open_table(COPIES)?;
        transaction.commit()?;
        Ok(references)
    }

    fn new(file: PageFile) -> Result<Self> {
        Ok(Self { database: file.database(CACHE_BYTES)?, file, has_failed: AtomicBool::new(false) })
    }

    /// Whether the counts cannot be used any longer, and must be made again.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Relaxed)
    }

    /// Gives the counts up. The file is removed, so that the next start does not use it either.
    pub fn fail(&self, cause: impl fmt::Display) -> io::Error {
        self.has_failed.store(true, Ordering::Relaxed);
        self.file.unlink();
        io::Error::other(format!("the chunks must be counted again: {cause}"))
    }

    pub(super) fn counts(&self) -> io::Result<Counts<'_>> {
        self.checked(|| {
            let transaction = self.database.begin_read()?;
            let (chunks, copies) = (transaction.open_table(CHUNKS)?, transaction.open_table(COPIES)?);
            Ok(Counts { references: self, chunks, copies })
        })
    }

    pub(super) fn update(&self) -> io::Result<Update<'_>> {
        let transaction = self.checked(|| self.begin_write())?;
        Ok(Update { references: self, transaction, steps: Vec::new(), has_changes: false })
    }

    /// Writes what a full disk has kept in memory, if it now can. No update may be under way.
    pub fn retry_writes(&self) {
        let _stays_in_memory = self.file.retry();
    }

    fn begin_write(&self) -> Result<WriteTransaction> {
        let mut transaction = self.database.begin_write()?;
        transaction.set_quick_repair(true);
        Ok(transaction)
    }

    fn checked<T>(&self, work: impl FnOnce() -> Result<T>) -> io::Result<T> {
        steps::count();
        work().map_err(|cause| self.fail(cause))
    }
}

impl Counts<'_> {
    pub fn is_used(&self, hash: &[u8]) -> io::Result<bool> {
        self.references.checked(|| Ok(self.chunks.get(mark_of(hash))?.is_some()))
    }

    /// The copy that was last counted for a chunk, unless that copy has gone since.
    pub fn user_of(&self, hash: &[u8]) -> io::Result<Option<User>> {
        self.references.checked(|| {
            let Some((uses, user)) = self.chunks.get(mark_of(hash))?.map(|row| row.value()) else {
                return Ok(None);
            };
            let mut least_id = [0; 32];
            least_id[..8].copy_from_slice(&user.to_be_bytes());
            let id = self.copies.range(least_id..)?.next().transpose()?.map(|(id, _)| id.value());
            let id = id.filter(|id| mark_of(id) == user);
            Ok(id.map(|id| User { version: VersionId(id), is_only_one: uses == 1 }))
        })
    }

    /// The counted copies, in ascending order.
    pub fn copies(&self) -> io::Result<impl Iterator<Item = io::Result<VersionId>>> {
        let rows = self.references.checked(|| Ok(self.copies.iter()?))?;
        Ok(rows.map(|row| self.references.checked(|| Ok(VersionId(row?.0.value())))))
    }
}

impl Update<'_> {
    pub fn has_copy(&self, id: VersionId) -> io::Result<bool> {
        self.references.checked(|| Ok(self.transaction.open_table(COPIES)?.get(id.0)?.is_some()))
    }

    /// Adds a copy or removes it. The caller must also give each of its uses to [`Self::step`].
    pub fn set_copy(&mut self, id: VersionId, is_counted: bool) -> io::Result<()> {
        self.has_changes = true;
        self.references.checked(|| {
            let mut copies = self.transaction.open_table(COPIES)?;
            if is_counted { copies.insert(id.0, ()) } else { copies.remove(id.0) }?;
            Ok(())
        })
    }

    /// Begins a use of a chunk by `new_user`, or with `None` ends one. `unused` hears of each chunk whose last use has
    /// ended, in this call or a later one.
    pub fn step(
        &mut self,
        chunk: ChunkId,
        new_user: Option<VersionId>,
        unused: impl FnMut(ChunkId) -> io::Result<()>,
    ) -> io::Result<()> {
        self.steps.push(Step { chunk, new_user: new_user.map(|id| mark_of(&id.0)) });
        if self.steps.len() < STEPS_PER_BATCH { Ok(()) } else { self.apply_steps(unused) }
    }

    pub fn commit(mut self, unused: impl FnMut(ChunkId) -> io::Result<()>) -> io::Result<()> {
        if !self.has_changes {
            return Ok(());
        }
        self.apply_steps(unused)?;
        self.references.checked(|| Ok(self.transaction.commit()?))
    }

    fn apply_steps(&mut self, mut unused: impl FnMut(ChunkId) -> io::Result<()>) -> io::Result<()> {
        let references = self.references;
        let mut chunks = references.checked(|| Ok(self.transaction.open_table(CHUNKS)?))?;
        self.steps.sort_unstable_by_key(|step| (mark_of(&step.chunk.0), step.new_user.is_none()));
        for step in self.steps.drain(..) {
            if references.checked(|| step.apply(&mut chunks))? == 0 {
                unused(step.chunk)?;
            }
        }
        let held = references.file.held().filter(|(_, bytes)| *bytes > MAX_HELD_BYTES);
        held.map_or(Ok(()), |(cause, _)| Err(references.fail(cause)))
    }
}

impl Step {
    /// Returns how many uses the chunk then has.
    fn apply(&self, chunks: &mut redb::Table<'_, u64, Row>) -> Result<u64> {
        let mark = mark_of(&self.chunk.0);
        let (uses, user) = chunks.get(mark)?.map_or((0, 0), |row| row.value());
        let (uses, user) = match self.new_user {
            Some(new_user) => (uses + 1, new_user),
            None => (uses.checked_sub(1).context("a chunk of a counted copy has no count")?, user),
        };
        if uses == 0 { chunks.remove(mark) } else { chunks.insert(mark, (uses, user)) }?;
        Ok(uses)
    }
}
