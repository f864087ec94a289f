//! The sled database that says where each record is in the packs.
//!
//! It is derived: after each batch it records how far the packs have been indexed, and whatever lies
//! beyond is read again at start. So no write waits for it to be synced, and losing it loses nothing.

use std::fs::{self, File};
use std::io;
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes};
use hydra_protocol::atomic_file::{folder_of, sync_folder};
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::keys::Key;
use super::memory_index::MemoryIndex;
use super::pack::{Location, Place};

/// sled's own overhead comes on top of this, several times over.
const CACHE_BYTES: u64 = 8 << 20;
/// The index's own keys are `w`, and `x` with one more byte. No record may have one of them.
const WATERMARK: &[u8] = b"w";
const NOTES: u8 = b'x';
const MAIN_FILE: &str = "db";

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
    OnDisk(Database),
    InMemory(MemoryIndex),
}

#[derive(Debug)]
pub struct Database {
    db: sled::Db,
    folder: PathBuf,
    /// sled's main file. It stays open, so that the system reports every failed write to it here too.
    file: File,
}

impl Index {
    pub fn open(folder: &Path) -> io::Result<Self> {
        // sled panics at some of what a power cut can leave.
        let open = || sled::Config::new().path(folder).cache_capacity(CACHE_BYTES).open();
        let db = std::panic::catch_unwind(open).map_err(|_| io::Error::other("sled cannot load it"))??;
        Ok(Self::OnDisk(Database { db, folder: folder.into(), file: File::open(folder.join(MAIN_FILE))? }))
    }

    /// Has the file system sync each of sled's writes, as `chattr +S` does, if it can.
    ///
    /// sled overwrites a part of its file once it has written the contents elsewhere, without syncing them
    /// first. A power cut can then lose both. sled writes in large batches, so this costs little.
    pub fn sync_every_write(&self) {
        if let Self::OnDisk(Database { file, .. }) = self {
            let _if_it_can =
                ioctl_getflags(file).and_then(|flags| ioctl_setflags(file, flags | IFlags::SYNC));
        }
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Location>> {
        self.value(key)?.map(|value| decode(&value)).transpose()
    }

    /// The records with keys in `range`, in order.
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

    /// Every record, also of a kind that this release does not know, in the order of their keys.
    pub fn all(&self) -> impl Iterator<Item = io::Result<(Key, Location)>> {
        self.range(..)
    }

    /// The place up to which every record is indexed, unless the index is new or half rebuilt.
    pub fn watermark(&self) -> io::Result<Option<Place>> {
        Ok(self.get(WATERMARK)?.map(|location| location.start))
    }

    /// Adds records, which must all be synced, and moves the watermark if one is given.
    pub fn add(&self, entries: &[(Key, Location)], watermark: Option<Place>) -> io::Result<()> {
        // A sled batch would block every reader, and keep a copy of a page for each key until it ends. It is not
        // needed: after a crash sled keeps its writes up to some point, so writing the watermark last is enough.
        for (key, location) in entries {
            self.set(key, Some(&encode(*location)))?;
        }
        if let Some(start) = watermark {
            self.set(WATERMARK, Some(&encode(Location { start, len: 0 })))?;
        }
        Ok(())
    }

    /// Removes `key` if it still points to `location`, and says whether it did.
    pub fn remove(&self, key: &[u8], location: Location) -> io::Result<bool> {
        let Self::OnDisk(disk) = self else { return Err(io::Error::other("this store is only for reading")) };
        Ok(disk.written(disk.db.compare_and_swap(key, Some(encode(location)), None::<&[u8]>))?.is_ok())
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
        let Self::OnDisk(Database { db, folder, file }) = self else { return Ok(()) };
        db.flush()?;
        file.sync_all()?;
        sync_other_files(folder)?;
        sync_folder(folder_of(folder))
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
    /// Dropping sled's last handle flushes the database, and after a failed write that can hang for ever. So a
    /// failure leaks one handle.
    fn written<T>(&self, outcome: sled::Result<T>) -> io::Result<T> {
        Ok(outcome.inspect_err(|_| std::mem::forget(self.db.clone()))?)
    }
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
    if value.len() != 12 {
        return Err(io::Error::other("the index is damaged; stop the node and run \"hydra fsck --repair\""));
    }
    Ok(Location { start: Place { pack: value.get_u32(), offset: value.get_u32() }, len: value.get_u32() })
}
