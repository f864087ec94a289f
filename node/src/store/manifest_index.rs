//! Where each manifest is, for a node that has many.
//!
//! sled keeps about 50 bytes in memory for every key, and every node has the manifest of every name. So once there
//! are many, their locations go into this redb table, whose memory is bounded. Changes wait in a buffer, and are
//! written together with a watermark of their own. After a crash the packs are read again from there.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::{io, iter, mem};

use anyhow::{Context, Result};
use parking_lot::{Mutex, RwLock};
use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::keys::Key;
use super::pack::{Location, Place};
use crate::page_file::PageFile;

const CACHE_BYTES: usize = 4 << 20;
/// Keys are hashes, so a flush rewrites a page for almost every key. Large flushes share more of those writes.
const FLUSH_SOON: usize = 16_384;
/// A writer flushes for itself at this many changes, which bounds the buffer.
const FLUSH_NOW: usize = 2 * FLUSH_SOON;
const KEYS_PER_READ: usize = 1024;

/// A pack, an offset and a length.
type Row = (u32, u32, u32);
type Committed = ReadOnlyTable<&'static [u8], Row>;
/// `None` stands for a key that has been removed.
type Changes = BTreeMap<Key, Option<Location>>;

const LOCATIONS: TableDefinition<&[u8], Row> = TableDefinition::new("locations");
const WATERMARK: TableDefinition<(), Option<(u32, u32)>> = TableDefinition::new("watermark");

#[derive(Debug)]
pub struct ManifestIndex {
    state: RwLock<State>,
    /// Locked for as long as a flush is being written.
    database: Mutex<redb::Database>,
    file: PageFile,
    /// redb refuses all further work after an error, so this is for good.
    failure: OnceLock<String>,
}

#[derive(Debug)]
struct State {
    committed: Arc<Committed>,
    /// The changes that are being written. They override `committed`, and `buffer` overrides both.
    flushing: Arc<Changes>,
    buffer: Changes,
    /// The place up to which every manifest is indexed, and the same as of the last flush.
    watermark: Option<Place>,
    flushed_watermark: Option<Place>,
}

impl ManifestIndex {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let file = PageFile::open(folder)?;
        file.database(CACHE_BYTES).and_then(|database| Self::new(file, database)).map_err(io::Error::other)
    }

    /// Makes an empty index in place of whatever `folder` has.
    pub fn create(folder: &Path, watermark: Option<Place>) -> io::Result<Self> {
        let file = PageFile::create(Some(folder));
        let database = file.database(CACHE_BYTES).map_err(io::Error::other)?;
        write(&database, &Changes::new(), watermark).map_err(io::Error::other)?;
        check_written(&file)?;
        Self::new(file, database).map_err(io::Error::other)
    }

    fn new(file: PageFile, database: redb::Database) -> Result<Self> {
        let transaction = database.begin_read()?;
        let saved = transaction.open_table(WATERMARK)?.get(())?.context("it has no watermark")?.value();
        let watermark = saved.map(|(pack, offset)| Place { pack, offset });
        let state = State {
            committed: Arc::new(transaction.open_table(LOCATIONS)?),
            flushing: Arc::default(),
            buffer: Changes::new(),
            watermark,
            flushed_watermark: watermark,
        };
        Ok(Self { state: RwLock::new(state), database: Mutex::new(database), file, failure: OnceLock::new() })
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Location>> {
        let committed = {
            let state = self.state.read();
            if let Some(change) = state.change_of(key) {
                return Ok(change);
            }
            state.committed.clone()
        };
        self.read(&committed, key)
    }

    /// Every key that was here when the scan began and still is, in order. It may list later changes too.
    pub fn all(&self) -> impl Iterator<Item = io::Result<(Key, Location)>> {
        let mut after = Some(Key::new());
        let batches = iter::from_fn(move || {
            let batch = self.batch_after(&after.take()?);
            after = batch.as_ref().ok().and_then(|batch| Some(batch.last()?.0.clone()));
            Some(batch.map_or_else(
                |cause| vec![Err(self.fail(cause))],
                |batch| batch.into_iter().map(Ok).collect(),
            ))
        });
        batches.flatten()
    }

    pub fn add(&self, key: Key, location: Location) -> io::Result<()> {
        let mut state = self.state.write();
        state.buffer.insert(key, Some(location));
        let is_full = state.buffer.len() >= FLUSH_NOW;
        drop(state);
        if is_full { self.flush() } else { Ok(()) }
    }

    /// Removes `key` if it still points to `location`, and says whether it did.
    pub fn remove(&self, key: &[u8], location: Location) -> io::Result<bool> {
        let mut state = self.state.write();
        if state.change_of(key).map_or_else(|| self.read(&state.committed, key), Ok)? != Some(location) {
            return Ok(false);
        }
        state.buffer.insert(key.into(), None);
        let is_full = state.buffer.len() >= FLUSH_NOW;
        drop(state);
        if is_full { self.flush().map(|()| true) } else { Ok(true) }
    }

    pub fn watermark(&self) -> Option<Place> {
        self.state.read().watermark
    }

    pub fn set_watermark(&self, watermark: Place) {
        self.state.write().watermark = Some(watermark);
    }

    /// Whether the buffer is large, or a restart would have to read more than the last pack again.
    pub fn is_flush_due(&self) -> bool {
        let (state, pack) = (self.state.read(), |place: Option<Place>| place.map(|place| place.pack));
        state.buffer.len() >= FLUSH_SOON || pack(state.watermark) != pack(state.flushed_watermark)
    }

    /// Makes every change so far survive a power cut. After an error, the index can still be read.
    pub fn flush(&self) -> io::Result<()> {
        let database = self.database.lock();
        let (changes, watermark) = {
            let state = &mut *self.state.write();
            if state.buffer.is_empty()
                && state.flushing.is_empty()
                && state.watermark == state.flushed_watermark
            {
                (None, None)
            } else {
                // What a failed flush has left is written with the new changes.
                Arc::make_mut(&mut state.flushing).append(&mut mem::take(&mut state.buffer));
                (Some(state.flushing.clone()), state.watermark)
            }
        };
        if let Some(changes) = changes {
            let committed =
                Arc::new(write(&database, &changes, watermark).map_err(|cause| self.fail(cause))?);
            let mut state = self.state.write();
            (state.committed, state.flushing, state.flushed_watermark) =
                (committed, Arc::default(), watermark);
        }
        check_written(&self.file)
    }

    /// Fails if a read or a write has found the file damaged.
    pub fn check_healthy(&self) -> io::Result<()> {
        self.failure.get().map_or(Ok(()), |cause| Err(io::Error::other(cause.clone())))
    }

    #[cfg(test)]
    pub fn fill_disk(&self) {
        self.file.set_full(true);
    }

    fn read(&self, committed: &Committed, key: &[u8]) -> io::Result<Option<Location>> {
        Ok(committed.get(key).map_err(|cause| self.fail(cause.into()))?.map(|row| location_in(row.value())))
    }

    /// A start reads little of the file and would not notice the damage, so the file is removed.
    fn fail(&self, cause: anyhow::Error) -> io::Error {
        self.file.unlink();
        let explain = || format!("the index has failed ({cause}); restart the node, which rebuilds it");
        io::Error::other(self.failure.get_or_init(explain).clone())
    }

    /// The next keys after `after`. The batch is empty only at the end.
    fn batch_after(&self, after: &[u8]) -> Result<Vec<(Key, Location)>> {
        let mut after = after.to_vec();
        loop {
            let (committed, changes) = {
                let state = self.state.read();
                let first = |changes: &Changes| -> Vec<_> {
                    let later = changes.range::<[u8], _>((Excluded(&after[..]), Unbounded));
                    later.take(KEYS_PER_READ).map(|(key, change)| (key.clone(), *change)).collect()
                };
                (state.committed.clone(), [first(&state.flushing), first(&state.buffer)])
            };
            let mut merged = Changes::new();
            for row in committed.range((Excluded(&after[..]), Unbounded))?.take(KEYS_PER_READ) {
                let (key, row) = row?;
                merged.insert(key.value().into(), Some(location_in(row.value())));
            }
            merged.extend(changes.into_iter().flatten());
            // Each source gave its first keys, so the first keys of their union are complete.
            let first: Vec<_> = merged.into_iter().take(KEYS_PER_READ).collect();
            let Some((last, _)) = first.last() else { return Ok(Vec::new()) };
            after = last.clone();
            let batch: Vec<_> = first.into_iter().filter_map(|(key, change)| Some((key, change?))).collect();
            if !batch.is_empty() {
                return Ok(batch);
            }
        }
    }
}

impl State {
    fn change_of(&self, key: &[u8]) -> Option<Option<Location>> {
        self.buffer.get(key).or_else(|| self.flushing.get(key)).copied()
    }
}

fn write(database: &redb::Database, changes: &Changes, watermark: Option<Place>) -> Result<Committed> {
    let mut transaction = database.begin_write()?;
    transaction.set_quick_repair(true);
    {
        let mut locations = transaction.open_table(LOCATIONS)?;
        for (key, change) in changes {
            match change {
                Some(Location { start, len }) => {
                    locations.insert(&key[..], (start.pack, start.offset, *len))?
                }
                None => locations.remove(&key[..])?,
            };
        }
        transaction.open_table(WATERMARK)?.insert((), watermark.map(|place| (place.pack, place.offset)))?;
    }
    transaction.commit()?;
    Ok(database.begin_read()?.open_table(LOCATIONS)?)
}

/// A failed write is not tried again, because a second failure would leave the file invalid. As it is, the file is
/// whole as of its last flush, and the next start goes on from there.
fn check_written(file: &PageFile) -> io::Result<()> {
    file.held().map_or(Ok(()), |(cause, _)| Err(cause))
}

fn location_in((pack, offset, len): Row) -> Location {
    super::steps::count();
    Location { start: Place { pack, offset }, len }
}
