//! What a node keeps on disk: chunks, manifests, group messages and checkpoints, in packs with an index.
//!
//! Everything is appended to one sequence of packs, and recovery keeps only an unbroken beginning
//! of each. So a message that says "stored" cannot survive a crash that its chunks did not, and one
//! sync commits both. Every method may block.

mod append;
mod damage;
pub(crate) mod folder;
mod hidden;
mod index;
mod keys;
mod leads;
mod live_bytes;
mod manifest_index;
mod memory_index;
mod pack;
mod read;
mod reclaim;
mod recover;
mod saved;
pub mod scan;
mod spans;
mod steps;
mod writer;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use append::Tail;
use bytes::Bytes;
use hydra_protocol::NodeName;
use hydra_protocol::atomic_file::folder_of;
use hydra_protocol::group::Holder;
use index::Index;
pub use index::Note;
use keys::Key;
pub(crate) use leads::Leads;
pub use pack::{Location, Place};
use parking_lot::{Mutex, RwLock};
pub use reclaim::{Needs, Reclaimed};
use tokio::sync::Notify;
use writer::Pins;
pub use writer::Writer;

const PACK_BYTES: std::ops::RangeInclusive<u64> = 1 << 20..=256 << 20;

/// A node's storage.
#[derive(Debug)]
pub struct Store {
    holder: Holder,
    is_inherited: AtomicBool,
    /// Set once this process has raised the folder's format, so that it need not read the label again.
    is_format_raised: AtomicBool,
    packs: PathBuf,
    pack_bytes: AtomicU32,
    index: Index,
    tail: Mutex<Tail>,
    /// Records that are written and not yet synced. The index learns of a record only once it is.
    unsynced: Mutex<HashMap<Key, Location>>,
    unsynced_bytes: AtomicU64,
    used_bytes: AtomicU64,
    /// The bytes that are on the disk twice, because the pack that they were moved from is about to be removed.
    moving_bytes: AtomicU64,
    recovered: recover::Recovered,
    damage_count: AtomicU64,
    damaged_packs: Mutex<damage::DamagedPacks>,
    leads: Mutex<Leads>,
    sync_lock: Mutex<()>,
    fsync_lock: Mutex<()>,
    sync_wanted: Notify,
    /// After a failed sync nobody knows what reached the disk, so nothing more is written.
    failure: OnceLock<String>,
    readers: Mutex<HashMap<u32, Arc<File>>>,
    pins: Mutex<Pins>,
    /// A writer holds the one that a record's key picks, from looking for the record until it has stored it.
    put_locks: [Mutex<()>; writer::PUT_LOCKS],
    /// A writer holds this shared, from finding a record until it has pinned it. The sweep holds it exclusively to
    /// remove a record.
    sweep_gate: RwLock<()>,
    /// The chunks that have been written since the last pass of reclaim began.
    new_chunks: Mutex<spans::Spans>,
    changes: Mutex<reclaim::Changes>,
    /// The first pass opens them.
    references: Mutex<Option<Arc<reclaim::References>>>,
    /// Locked for as long as a pass runs.
    backlog: Mutex<reclaim::Backlog>,
    _lock: Option<File>,
}

impl Store {
    /// Opens or makes the folder of the node `name`, and indexes whatever its index lacks.
    pub fn open(dir: &Path, name: &NodeName) -> io::Result<Self> {
        let (lock, holder) = folder::claim(dir, name)?;
        let index_dir = dir.join(folder::INDEX);
        let open = || Index::open(&index_dir).and_then(|index| index.watermark().map(|_| index));
        let index = open().or_else(|cause| {
            // A full or read-only disk does not mean that the index is damaged, and a rebuild would fail in the
            // same way.
            if matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::ReadOnlyFilesystem) {
                return Err(cause);
            }
            tracing::warn!(%cause, "the index cannot be opened; rebuilding it from the packs");
            fs::remove_dir_all(&index_dir)?;
            open()
        })?;
        index.sync_every_write();
        Self::with_index(dir, holder, index, Some(lock))
    }

    /// Reads every pack of a folder into a new index at `index_dir`, and changes nothing else.
    pub fn inspect(dir: &Path, holder: Holder, index_dir: &Path) -> io::Result<Self> {
        Self::with_index(dir, holder, Index::open(index_dir)?, None)
    }

    /// Like [`Self::inspect`], with the index in memory, so that nothing at all is written.
    pub(crate) fn inspect_in_memory(dir: &Path, holder: Holder) -> io::Result<Self> {
        Self::with_index(dir, holder, Index::InMemory(Default::default()), None)
    }

    fn with_index(dir: &Path, holder: Holder, index: Index, lock: Option<File>) -> io::Result<Self> {
        let packs = dir.join(folder::PACKS);
        let recovered = recover::recover(&packs, &index)?;
        let (sizes, is_damaged) = (pack::sizes(&packs)?, index.note(Note::Damage)?.is_some());
        Ok(Self {
            holder,
            is_inherited: AtomicBool::new(folder::is_inherited(dir)?),
            is_format_raised: AtomicBool::new(false),
            fsync_lock: Mutex::default(),
            pack_bytes: AtomicU32::new(*PACK_BYTES.end() as u32),
            tail: Mutex::new(Tail::Closed(recovered.end)),
            unsynced: Mutex::default(),
            unsynced_bytes: AtomicU64::new(0),
            used_bytes: AtomicU64::new(sizes.values().sum()),
            moving_bytes: AtomicU64::new(0),
            recovered,
            damage_count: AtomicU64::new(is_damaged.into()),
            leads: Mutex::new(Leads::new(is_damaged)),
            damaged_packs: Mutex::default(),
            sync_lock: Mutex::default(),
            sync_wanted: Notify::new(),
            failure: OnceLock::new(),
            readers: Mutex::default(),
            pins: Mutex::default(),
            put_locks: std::array::from_fn(|_| Mutex::default()),
            sweep_gate: RwLock::default(),
            new_chunks: Mutex::default(),
            changes: Mutex::default(),
            references: Mutex::default(),
            backlog: Mutex::new(reclaim::Backlog::new(!sizes.is_empty())),
            index,
            packs,
            _lock: lock,
        })
    }

    /// The node and this folder's incarnation.
    pub fn holder(&self) -> &Holder {
        &self.holder
    }

    /// Whether the packs come from an earlier incarnation, so that this one's log does not mention their copies
    /// yet.
    pub fn has_unannounced_copies(&self) -> bool {
        self.is_inherited.load(Ordering::Relaxed)
    }

    /// Takes note that those copies have been announced.
    pub fn mark_announced(&self) -> io::Result<()> {
        folder::mark_announced(folder_of(&self.packs))?;
        self.is_inherited.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Whether the folder's label says that the packs may lack part of the global view.
    pub(crate) fn is_view_partial(&self) -> io::Result<bool> {
        folder::is_view_partial(folder_of(&self.packs))
    }

    /// Changes that flag in the label. The packs are synced first, so the label never promises more than they
    /// hold.
    pub(crate) fn mark_view_partial(&self, is_partial: bool) -> io::Result<()> {
        self.sync()?;
        folder::mark_view_partial(folder_of(&self.packs), is_partial)
    }

    /// Makes the first release refuse the folder.
    fn raise_format(&self) -> io::Result<()> {
        if !self.is_format_raised.load(Ordering::Acquire) {
            folder::raise_format(folder_of(&self.packs))?;
            self.is_format_raised.store(true, Ordering::Release);
        }
        Ok(())
    }

    /// Where the catalogue that is derived from these packs belongs.
    pub(crate) fn catalogue_folder(&self) -> PathBuf {
        folder_of(&self.packs).join(folder::CATALOGUE)
    }

    /// The size of the packs. What is being moved out of a pack counts once, so that freeing space never makes the
    /// node seem fuller.
    pub fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Ordering::Relaxed).saturating_sub(self.moving_bytes.load(Ordering::Relaxed))
    }

    /// The damaged bytes that were passed over, if the index was rebuilt at this start.
    pub fn skipped_bytes(&self) -> u64 {
        self.recovered.skipped
    }

    /// Whether the index had to be made from the packs at this start.
    pub fn was_rebuilt(&self) -> bool {
        self.recovered.was_rebuilt
    }

    /// Rises whenever a record is found damaged. It starts above 0 if earlier damage may be unmended.
    pub fn damage_count(&self) -> u64 {
        self.damage_count.load(Ordering::Relaxed)
    }

    /// Why the store takes no more writes, if it does not.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Keeps packs small enough that one can be rewritten within `reserve` free bytes.
    pub fn fit_packs_to(&self, reserve: u64) {
        self.pack_bytes
            .store((reserve / 4).clamp(*PACK_BYTES.start(), *PACK_BYTES.end()) as u32, Ordering::Relaxed);
    }

    /// Reads a note. A crash or a rebuild of the index may have lost it.
    pub fn note(&self, note: Note) -> io::Result<Option<Bytes>> {
        self.index.note(note)
    }

    /// Notes something, or with `None` forgets it.
    pub fn set_note(&self, note: Note, value: Option<&[u8]>) -> io::Result<()> {
        self.index.set_note(note, value)
    }

    /// Writes out what the index has buffered, if that is due. Call it in the background, or a writer will have to.
    pub(crate) fn flush_index(&self) -> io::Result<()> {
        self.index.flush_if_due().inspect_err(|cause| self.fail(cause))
    }

    /// Syncs the packs and then the index, so that the next start has nothing to read again.
    pub fn close(&self) -> io::Result<()> {
        self.sync()?;
        self.index.sync().inspect_err(|cause| self.fail(cause))
    }
}

#[cfg(test)]
mod tests;
