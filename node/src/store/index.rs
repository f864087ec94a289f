//! The sled database that says where each record is in the packs.
//!
//! It is derived: after each batch it records how far the packs have been indexed, and whatever lies
//! beyond is read again at start. So no write waits for it to be synced, and losing it loses nothing.
//!
//! Once it has many manifests, further ones go into a [`ManifestIndex`] beside it. The first release does not know
//! of that. So the watermark then moves to another key, and that release, finding none, rebuilds the index.

use std::fs::{self, File};
use std::io;
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use bytes::{Buf, Bytes};
use hydra_protocol::atomic_file::{folder_of, sync_folder};
use parking_lot::Mutex;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::keys::{self, Key};
use super::live_bytes::LiveBytes;
use super::manifest_index::ManifestIndex;
use super::memory_index::MemoryIndex;
use super::pack::{Location, Place};
use super::steps;

/// sled's own overhead comes on top of this, several times over.
const CACHE_BYTES: u64 = 8 << 20;
/// The index's own keys are `w`, and `x` with one more byte. No record may have one of them.
const WATERMARK: &[u8] = b"w";
const NOTES: u8 = b'x';
/// Takes the place of [`WATERMARK`] while there is a [`ManifestIndex`].
const SPLIT_WATERMARK: &[u8] = &[NOTES, b'w'];
const MAIN_FILE: &str = "db";
pub const MANIFESTS_FOLDER: &str = "manifests";
/// A node with fewer keeps an index that the first release can use as it is.
pub const MAX_MANIFESTS_IN_SLED: usize = if cfg!(test) { 16 } else { 16_384 };

/// A small value that is kept in the index. The node still works if it is lost.
#[derive(Clone, Copy, Debug)]
pub enum Note {
    /// Present while something may be damaged and not yet mended.
    Damage = 0,
    /// How far the scrub has come.
    Scrub = 1,
}

#[derive(Debug)]
pub enum Index {
    OnDisk(Box<Database>),
    InMemory(MemoryIndex),
}

#[derive(Debug)]
pub struct Database {
    db: sled::Db,
    folder: PathBuf,
    /// sled's main file. It stays open, so that the system reports every failed write to it here too.
    file: File,
    manifests: OnceLock<ManifestIndex>,
    /// Until there is a [`ManifestIndex`], how many manifests sled has at most. It is counted when first needed.
    manifests_in_sled: Mutex<Option<usize>>,
    /// Locked while an entry changes, so that it changes with the entry.
    live_bytes: Mutex<LiveBytes>,
}

impl Index {
    pub fn open(folder: &Path) -> io::Result<Self> {
        // sled panics at some of what a power cut can leave.
        let open = || sled::Config::new().path(folder).cache_capacity(CACHE_BYTES).open();
        let db = std::panic::catch_unwind(open).map_err(|_| io::Error::other("sled cannot load it"))??;
        let manifests = OnceLock::new();
        // With both watermarks, the first release has indexed everything again, or the split was cut short.
        if db.contains_key(SPLIT_WATERMARK)? && !db.contains_key(WATERMARK)? {
            let index = ManifestIndex::open(&folder.join(MANIFESTS_FOLDER))?;
            manifests.get_or_init(|| index);
        }
        let file = File::open(folder.join(MAIN_FILE))?;
        Ok(Self::OnDisk(Box::new(Database {
            db,
            folder: folder.into(),
            file,
            manifests,
            manifests_in_sled: Mutex::default(),
            live_bytes: Mutex::default(),
        })))
    }

    /// Has the file system sync each of sled's writes, as `chattr +S` does, if it can.
    ///
    /// sled overwrites a part of its file once it has written the contents elsewhere, without syncing them
    /// first. A power cut can then lose both. sled writes in large batches, so this costs little.
    pub fn sync_every_write(&self) {
        if let Self::OnDisk(disk) = self {
            let file = &disk.file;
            let _if_it_can =
                ioctl_getflags(file).and_then(|flags| ioctl_setflags(file, flags | IFlags::SYNC));
        }
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Location>> {
        // In this order, because a manifest that is stored again enters the other index before it leaves sled.
        let in_sled = self.get_from_sled(key)?;
        Ok(self.manifest_index_for(key).map_or(Ok(None), |manifests| manifests.get(key))?.or(in_sled))
    }

    /// The records with keys in `range`, in order. It may leave out manifests: see [`Self::manifests`].
    pub fn range<R: RangeBounds<Key>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = io::Result<(Key, Location)>> + use<R> {
        let (on_disk, in_memory) = match self {
            Self::OnDisk(disk) => (Some(disk.db.range(range)), None),
            Self::InMemory(memory) => (None, Some(memory.range(range))),
        };
        let on_disk =
            on_disk.into_iter().flatten().map(|entry| entry.map(|(key, value)| (key.to_vec(), value)));
        let in_memory = in_memory.into_iter().flatten().map(|(key, value)| Ok((key, value.into())));
        let is_own = |key: &[u8]| matches!(key, WATERMARK | [NOTES, _]);
        on_disk.chain(in_memory).filter(move |entry| !entry.as_ref().is_ok_and(|(key, _)| is_own(key))).map(
            |entry| {
                let (key, value) = entry?;
                Ok((key, decode(&value)?))
            },
        )
    }

    /// Every record, also of a kind that this release does not know.
    pub fn all(&self) -> impl Iterator<Item = io::Result<(Key, Location)>> {
        self.range(..).chain(self.manifests_outside_sled())
    }

    pub fn manifests(&self) -> impl Iterator<Item = io::Result<(Key, Location)>> {
        self.range(manifest_keys()).chain(self.manifests_outside_sled())
    }

    /// The place up to which every record is indexed, unless the index is new or half rebuilt. For manifests, see
    /// [`Self::manifests_watermark`].
    pub fn watermark(&self) -> io::Result<Option<Place>> {
        let in_sled = |key| Ok::<_, io::Error>(self.get_from_sled(key)?.map(|location| location.start));
        match self.manifest_index() {
            Some(manifests) => Ok(manifests.watermark().and(in_sled(SPLIT_WATERMARK)?)),
            None => in_sled(WATERMARK),
        }
    }

    /// The watermark of the [`ManifestIndex`], if there is one. After a crash it can be before the other.
    pub fn manifests_watermark(&self) -> Option<Place> {
        self.manifest_index()?.watermark()
    }

    /// Adds records, which must all be synced, and moves the watermark if one is given.
    pub fn add(&self, entries: &[(Key, Location)], watermark: Option<Place>) -> io::Result<()> {
        // A sled batch would block every reader, and keep a copy of a page for each key until it ends. It is not
        // needed: after a crash sled keeps its writes up to some point, so writing the watermark last is enough.
        for (key, location) in entries {
            if key.first() == Some(&keys::MANIFEST) {
                self.count_manifest()?;
            }
            match self {
                Self::OnDisk(disk) => disk.add(key, *location, self.manifest_index_for(key))?,
                Self::InMemory(memory) => memory.set(key, Some(&encode(*location))),
            }
        }
        let Some(start) = watermark else { return Ok(()) };
        self.manifest_index().inspect(|manifests| manifests.set_watermark(start));
        let key = if self.manifest_index().is_some() { SPLIT_WATERMARK } else { WATERMARK };
        self.set(key, Some(&encode(Location { start, len: 0 })))
    }

    /// It also fails if the [`ManifestIndex`] has failed, so that the node reports that it needs a restart.
    pub fn flush_if_due(&self) -> io::Result<()> {
        let Some(manifests) = self.manifest_index() else { return Ok(()) };
        manifests.check_healthy()?;
        if manifests.is_flush_due() { manifests.flush() } else { Ok(()) }
    }

    /// Removes `key` if it still points to `location`, and says whether it did.
    pub fn remove(&self, key: &[u8], location: Location) -> io::Result<bool> {
        let Self::OnDisk(disk) = self else { return Err(io::Error::other("this store is only for reading")) };
        let mut live_bytes = disk.live_bytes.lock();
        let was_in_sled =
            disk.written(disk.db.compare_and_swap(key, Some(encode(location)), None::<&[u8]>))?.is_ok();
        let manifests = self.manifest_index_for(key).filter(|_| !was_in_sled);
        let was_there = manifests.map_or(Ok(was_in_sled), |manifests| manifests.remove(key, location))?;
        if was_there {
            live_bytes.subtract(location);
        }
        Ok(was_there)
    }

    /// At most how many bytes of a pack the index points to. See [`LiveBytes`] for the packs from before this start.
    pub fn live_bytes(&self, pack: u32) -> u64 {
        if let Self::OnDisk(disk) = self { disk.live_bytes.lock().of(pack) } else { u64::MAX }
    }

    /// Takes what a scan of the index has `counted`. No pack before `end` may have gained an entry since it began.
    pub fn replace_live_bytes_before(&self, end: u32, counted: LiveBytes) {
        if let Self::OnDisk(disk) = self {
            disk.live_bytes.lock().replace_before(end, counted);
        }
    }

    pub fn folder(&self) -> Option<&Path> {
        if let Self::OnDisk(disk) = self { Some(&disk.folder) } else { None }
    }

    pub fn note(&self, note: Note) -> io::Result<Option<Bytes>> {
        Ok(self.value(&[NOTES, note as u8])?.map(|value| Bytes::copy_from_slice(&value)))
    }

    pub fn set_note(&self, note: Note, value: Option<&[u8]>) -> io::Result<()> {
        self.set(&[NOTES, note as u8], value)
    }

    /// Makes all that has been written survive a power cut. sled's own flush only hands its main
    /// file's bytes to the disk. It syncs neither that file's length, nor its other files, nor their names.
    pub fn sync(&self) -> io::Result<()> {
        let Self::OnDisk(disk) = self else { return Ok(()) };
        let Database { db, folder, file, manifests, .. } = &**disk;
        manifests.get().map_or(Ok(()), ManifestIndex::flush)?;
        db.flush()?;
        file.sync_all()?;
        sync_other_files(folder)?;
        sync_folder(folder_of(folder))
    }

    fn manifest_index(&self) -> Option<&ManifestIndex> {
        if let Self::OnDisk(disk) = self { disk.manifests.get() } else { None }
    }

    fn manifest_index_for(&self, key: &[u8]) -> Option<&ManifestIndex> {
        self.manifest_index().filter(|_| key.first() == Some(&keys::MANIFEST))
    }

    /// It looks for the other index only when it is first read, since that may be made while sled is being read.
    fn manifests_outside_sled(&self) -> impl Iterator<Item = io::Result<(Key, Location)>> {
        std::iter::once(self).filter_map(Self::manifest_index).flat_map(ManifestIndex::all)
    }

    /// Counts a manifest that is about to be added, and begins the [`ManifestIndex`] if sled has enough.
    fn count_manifest(&self) -> io::Result<()> {
        let Self::OnDisk(disk) = self else { return Ok(()) };
        let mut counted = disk.manifests_in_sled.lock();
        if disk.manifests.get().is_some() {
            return Ok(());
        }
        let count =
            counted.get_or_insert_with(|| self.range(manifest_keys()).take(MAX_MANIFESTS_IN_SLED).count());
        *count += 1;
        if *count <= MAX_MANIFESTS_IN_SLED {
            return Ok(());
        }
        // If the new index cannot be made, as on a full disk, it is tried again after as many more manifests.
        *count = 0;
        let watermark = self.watermark()?;
        let Ok(manifests) = ManifestIndex::create(&disk.folder.join(MANIFESTS_FOLDER), watermark) else {
            return Ok(());
        };
        // A crash must not leave the old watermark in sled once a manifest is missing from sled.
        let start = watermark.unwrap_or_default();
        self.set(SPLIT_WATERMARK, Some(&encode(Location { start, len: 0 })))?;
        self.set(WATERMARK, None)?;
        disk.manifests.get_or_init(|| manifests);
        self.sync()
    }

    fn get_from_sled(&self, key: &[u8]) -> io::Result<Option<Location>> {
        self.value(key)?.map(|value| decode(&value)).transpose()
    }

    fn value(&self, key: &[u8]) -> io::Result<Option<sled::IVec>> {
        match self {
            Self::OnDisk(disk) => Ok(disk.db.get(key)?),
            Self::InMemory(memory) => Ok(memory.get(key).map(Into::into)),
        }
    }

    fn set(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        match (self, value) {
            (Self::OnDisk(disk), Some(value)) => drop(disk.written(disk.db.insert(key, value))?),
            (Self::OnDisk(disk), None) => drop(disk.written(disk.db.remove(key))?),
            (Self::InMemory(memory), value) => memory.set(key, value),
        }
        Ok(())
    }
}

impl Database {
    /// Points `key` to `location`, in `manifests` if that is given.
    fn add(&self, key: &Key, location: Location, manifests: Option<&ManifestIndex>) -> io::Result<()> {
        let mut live_bytes = self.live_bytes.lock();
        live_bytes.add(location);
        let in_sled = match manifests {
            Some(manifests) => {
                let replaced = manifests.get(key)?;
                manifests.add(key.clone(), location)?;
                replaced.inspect(|replaced| live_bytes.subtract(*replaced));
                self.written(self.db.remove(key))?
            }
            None => self.written(self.db.insert(key, encode(location)))?,
        };
        in_sled.and_then(|value| decode(&value).ok()).inspect(|replaced| live_bytes.subtract(*replaced));
        Ok(())
    }

    /// Dropping sled's last handle flushes the database, and after a failed write that can hang for ever. So a
    /// failure leaks one handle.
    fn written<T>(&self, outcome: sled::Result<T>) -> io::Result<T> {
        Ok(outcome.inspect_err(|_| std::mem::forget(self.db.clone()))?)
    }
}

fn manifest_keys() -> std::ops::Range<Key> {
    vec![keys::MANIFEST]..vec![keys::MANIFEST + 1]
}

fn sync_other_files(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let synced = match path.is_dir() {
            true => sync_other_files(&path),
            false if path.ends_with(MAIN_FILE) => Ok(()),
            false => File::open(&path).and_then(|file| file.sync_all()),
        };
        // sled removes a file that it no longer needs at any time.
        synced.or_else(|cause| if cause.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(cause) })?;
    }
    sync_folder(folder)
}

fn encode(location: Location) -> Vec<u8> {
    [location.start.pack, location.start.offset, location.len].map(u32::to_be_bytes).concat()
}

fn decode(mut value: &[u8]) -> io::Result<Location> {
    steps::count();
    if value.len() != 12 {
        return Err(io::Error::other("the index is damaged; stop the node and run \"hydra fsck --repair\""));
    }
    Ok(Location { start: Place { pack: value.get_u32(), offset: value.get_u32() }, len: value.get_u32() })
}
