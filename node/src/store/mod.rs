//! What a node keeps on disk: chunks, manifests and group messages, in packs with an index.
//!
//! Everything is appended to one sequence of packs, and recovery keeps only an unbroken beginning
//! of each. So a message that says "stored" cannot survive a crash that its chunks did not, and one
//! sync commits both. Every method may block.

mod folder;
mod index;
mod pack;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use hydra_protocol::NodeName;
use hydra_protocol::chunk::{Chunk, ChunkId};
use hydra_protocol::group::{GroupMessage, Holder, Record};
use hydra_protocol::manifest::{Manifest, VersionId};
use hydra_protocol::signed::{Signed, Statement};
use index::{Index, Key};
use pack::{Appender, Location, Place};
use parking_lot::Mutex;
use tokio::sync::Notify;

const PACK_BYTES: u32 = 1 << 30;
const MAX_OPEN_PACKS: usize = 64;
/// A background sync is asked for at this much, so that the disk works while the network does.
const SYNC_SOON_BYTES: u64 = 16 << 20;
/// A writer syncs for itself at this much, which bounds the table of unsynced records.
const SYNC_NOW_BYTES: u64 = 256 << 20;

/// A node's storage.
#[derive(Debug)]
pub struct Store {
    holder: Holder,
    packs: PathBuf,
    index: Index,
    appender: Mutex<Appender>,
    /// Records that are written and not yet synced. The index learns of a record only once it is.
    unsynced: Mutex<HashMap<Key, Location>>,
    unsynced_bytes: AtomicU64,
    used_bytes: AtomicU64,
    sync_turn: Mutex<()>,
    sync_wanted: Notify,
    /// After a failed sync nobody knows what reached the disk, so nothing more is written.
    failure: OnceLock<String>,
    readers: Mutex<HashMap<u32, Arc<File>>>,
    _lock: File,
}

impl Store {
    /// Opens or makes the folder of the node `name`, and indexes whatever its index lacks.
    pub fn open(dir: &Path, name: &NodeName) -> io::Result<Self> {
        let (lock, holder) = folder::claim(dir, name)?;
        let (packs, index_dir) = (dir.join(folder::PACKS), dir.join(folder::INDEX));
        let index = Index::open(&index_dir).or_else(|cause| {
            tracing::warn!(%cause, "the index cannot be opened; rebuilding it from the packs");
            fs::remove_dir_all(&index_dir)?;
            Index::open(&index_dir)
        })?;
        let appender = recover(&packs, &index)?;
        let sizes =
            pack::list(&packs)?.into_iter().map(|number| Ok(fs::metadata(pack::path(&packs, number))?.len()));
        Ok(Self {
            holder,
            index,
            appender: Mutex::new(appender),
            unsynced: Mutex::default(),
            unsynced_bytes: AtomicU64::new(0),
            used_bytes: AtomicU64::new(sizes.sum::<io::Result<u64>>()?),
            sync_turn: Mutex::default(),
            sync_wanted: Notify::new(),
            failure: OnceLock::new(),
            readers: Mutex::default(),
            packs,
            _lock: lock,
        })
    }

    /// The node and this folder's incarnation.
    pub fn holder(&self) -> &Holder {
        &self.holder
    }

    /// The size of the packs.
    pub fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Ordering::Relaxed)
    }

    /// Why the store takes no more writes, if it does not.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Whether a chunk is here, synced or not.
    pub fn has_chunk(&self, id: ChunkId) -> io::Result<bool> {
        Ok(self.locate(&index::chunk_key(id))?.is_some())
    }

    /// A chunk's bytes. A damaged chunk is dropped from the index and reported as absent.
    pub fn chunk(&self, id: ChunkId) -> io::Result<Option<Bytes>> {
        self.get(&index::chunk_key(id))
    }

    /// Adds a chunk unless it is here. It is safe after the next [`Self::sync`].
    pub fn put_chunk(&self, chunk: &Chunk) -> io::Result<()> {
        self.put_new(index::chunk_key(chunk.reference().id), chunk.bytes())
    }

    /// A manifest that came in a group message.
    pub fn manifest(&self, id: VersionId) -> io::Result<Option<Signed<Manifest>>> {
        self.get(&index::manifest_key(id))?.map(decode).transpose()
    }

    /// One message of one log.
    pub fn message(&self, author: &Holder, sequence: u64) -> io::Result<Option<Signed<GroupMessage>>> {
        self.get(&index::message_key(author, sequence))?.map(decode).transpose()
    }

    /// Adds a group message and its manifests. They are safe after the next [`Self::sync`].
    pub fn put_message(&self, signed: &Signed<GroupMessage>) -> io::Result<()> {
        let message = signed.body();
        for record in &message.records {
            if let Record::Insert(insertion) = record {
                self.put_new(
                    index::manifest_key(insertion.manifest.key().id),
                    insertion.manifest.data().wire(),
                )?;
            }
        }
        self.put(index::message_key(&message.author, message.sequence), signed.data().wire())
    }

    /// Every synced message that is intact, each log in order.
    pub fn messages(&self) -> impl Iterator<Item = io::Result<Signed<GroupMessage>>> {
        let read = |entry: io::Result<(Key, Location)>| {
            let (key, location) = entry?;
            self.read(&key, location)?.map(decode).transpose()
        };
        self.index.scan(index::MESSAGES).filter_map(move |entry| read(entry).transpose())
    }

    /// Makes everything that has been put so far survive a crash, then indexes it.
    /// Callers that arrive together share one sync.
    pub fn sync(&self) -> io::Result<()> {
        let _turn = self.sync_turn.lock();
        self.check_healthy()?;
        let (file, watermark, entries) = {
            let appender = self.appender.lock();
            self.unsynced_bytes.store(0, Ordering::Relaxed);
            let entries: Vec<_> = self.unsynced.lock().iter().map(|(key, at)| (key.clone(), *at)).collect();
            (appender.file.clone(), appender.end, entries)
        };
        if entries.is_empty() {
            return Ok(());
        }
        self.sync_file(&file)?;
        self.index.add(&entries, watermark)?;
        self.unsynced.lock().retain(|_, location| location.start >= watermark);
        Ok(())
    }

    /// Waits until enough is unsynced that a background [`Self::sync`] is worth starting.
    pub async fn sync_wanted(&self) {
        self.sync_wanted.notified().await;
    }

    /// Syncs, and saves the index so that the next start has nothing to read again.
    pub fn close(&self) -> io::Result<()> {
        self.sync()?;
        self.index.flush()
    }

    fn locate(&self, key: &[u8]) -> io::Result<Option<Location>> {
        // In this order, because a record enters the index before it leaves the table.
        let unsynced = self.unsynced.lock().get(key).copied();
        if unsynced.is_some() { Ok(unsynced) } else { self.index.get(key) }
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.locate(key)?.map_or(Ok(None), |location| self.read(key, location))
    }

    fn read(&self, key: &[u8], location: Location) -> io::Result<Option<Bytes>> {
        let value = match self.reader(location.start.pack) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => None,
            file => pack::read(&*file?, location, key)?,
        };
        if value.is_none() {
            tracing::error!(
                pack = location.start.pack,
                offset = location.start.offset,
                "a record is damaged"
            );
            self.index.remove(key, location)?;
        }
        Ok(value)
    }

    fn reader(&self, number: u32) -> io::Result<Arc<File>> {
        let mut readers = self.readers.lock();
        if let Some(file) = readers.get(&number) {
            return Ok(file.clone());
        }
        if readers.len() == MAX_OPEN_PACKS {
            readers.clear();
        }
        let file = Arc::new(File::open(pack::path(&self.packs, number))?);
        readers.insert(number, file.clone());
        Ok(file)
    }

    fn put_new(&self, key: Key, value: &[u8]) -> io::Result<()> {
        if self.locate(&key)?.is_some() { Ok(()) } else { self.put(key, value) }
    }

    fn put(&self, key: Key, value: &[u8]) -> io::Result<()> {
        self.check_healthy()?;
        let record = pack::Record::new(&key, value)?;
        let mut appender = self.appender.lock();
        if appender.end.offset >= PACK_BYTES {
            self.sync_file(&appender.file)?;
            *appender = Appender::create(&self.packs, appender.end.pack + 1)?;
        }
        let location = appender.append(&record)?;
        self.unsynced.lock().insert(key, location);
        drop(appender);

        self.used_bytes.fetch_add(location.len.into(), Ordering::Relaxed);
        match self.unsynced_bytes.fetch_add(location.len.into(), Ordering::Relaxed) {
            SYNC_NOW_BYTES.. => self.sync()?,
            SYNC_SOON_BYTES.. => self.sync_wanted.notify_one(),
            _ => {}
        }
        Ok(())
    }

    fn sync_file(&self, file: &File) -> io::Result<()> {
        file.sync_data().inspect_err(|cause| {
            tracing::error!(%cause, "the disk failed a sync; this node takes no more writes until it restarts");
            self.failure.get_or_init(|| cause.to_string());
        })
    }

    fn check_healthy(&self) -> io::Result<()> {
        self.failure()
            .map_or(Ok(()), |cause| Err(io::Error::other(format!("an earlier sync failed: {cause}"))))
    }
}

fn decode<T: Statement>(wire: Bytes) -> io::Result<Signed<T>> {
    Signed::decode(wire).map_err(io::Error::other)
}

/// Indexes the records beyond the index's watermark, and returns where to append.
/// Nothing is ever cut off a pack: after a torn record, writing goes on in a new one.
fn recover(packs: &Path, index: &Index) -> io::Result<Appender> {
    let watermark = index.watermark()?;
    let mut last = None;
    for number in pack::list(packs)?.into_iter().filter(|number| *number >= watermark.pack) {
        let mut entries = Vec::new();
        let from = Place { pack: number, offset: 0 }.max(watermark);
        let (end, whole) = pack::scan(packs, from, |key, location| entries.push((key.to_vec(), location)))?;
        index.add(&entries, end)?;
        last = Some((end, whole));
    }
    match last {
        Some((end, true)) => Appender::resume(packs, end),
        torn_or_none => Appender::create(packs, torn_or_none.map_or(watermark.pack, |(end, _)| end.pack) + 1),
    }
}

#[cfg(test)]
mod tests;
