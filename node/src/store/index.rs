//! The sled database that says where each record is in the packs.
//!
//! It is derived: after each batch it records how far the packs have been indexed, and whatever lies
//! beyond is read again at start. So no write waits for it to be synced, and losing it loses nothing.

use std::io;
use std::ops::RangeBounds;
use std::path::Path;

use bytes::{Buf, Bytes};

use super::keys::Key;
use super::pack::{Location, Place};

/// sled's own overhead comes on top of this, several times over.
const CACHE_BYTES: u64 = 8 << 20;
/// The index's own keys sort after every record's.
const WATERMARK: &[u8] = b"w";
const NOTES: u8 = b'x';

/// Something that the node would like to remember and can do without.
#[derive(Clone, Copy, Debug)]
pub enum Note {
    /// Present while something may be damaged and not yet mended.
    Damage = 0,
    /// How far the scrub has come.
    Scrub = 1,
}

#[derive(Debug)]
pub struct Index(sled::Db);

impl Index {
    pub fn open(folder: &Path) -> io::Result<Self> {
        Ok(Self(sled::Config::new().path(folder).cache_capacity(CACHE_BYTES).open()?))
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Location>> {
        self.0.get(key)?.map(|value| decode(&value)).transpose()
    }

    /// The records with keys in `range`, in order.
    pub fn range<R: RangeBounds<Key>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = io::Result<(Key, Location)>> + use<R> {
        self.0.range(range).map(|entry| {
            let (key, value) = entry?;
            Ok((key.to_vec(), decode(&value)?))
        })
    }

    /// Every record, in the order of their keys.
    pub fn all(&self) -> impl Iterator<Item = io::Result<(Key, Location)>> {
        self.range(..WATERMARK.to_vec())
    }

    /// The place up to which every record is indexed, unless the index is new or half rebuilt.
    pub fn watermark(&self) -> io::Result<Option<Place>> {
        Ok(self.get(WATERMARK)?.map(|location| location.start))
    }

    /// Adds records, which must all be synced, and moves the watermark if one is given.
    pub fn add(&self, entries: &[(Key, Location)], watermark: Option<Place>) -> io::Result<()> {
        // Not as a sled batch, which holds up every reader and keeps a copy of a page for each key
        // until it ends. sled recovers an unbroken beginning of its writes, so the order is enough.
        for (key, location) in entries {
            self.written(self.0.insert(key, encode(*location)))?;
        }
        if let Some(start) = watermark {
            self.written(self.0.insert(WATERMARK, encode(Location { start, len: 0 })))?;
        }
        Ok(())
    }

    /// Removes `key` if it still points to `location`, and says whether it did.
    pub fn remove(&self, key: &[u8], location: Location) -> io::Result<bool> {
        Ok(self.written(self.0.compare_and_swap(key, Some(encode(location)), None::<&[u8]>))?.is_ok())
    }

    pub fn note(&self, note: Note) -> io::Result<Option<Bytes>> {
        Ok(self.0.get([NOTES, note as u8])?.map(|value| Bytes::copy_from_slice(&value)))
    }

    pub fn set_note(&self, note: Note, value: Option<&[u8]>) -> io::Result<()> {
        self.written(self.0.update_and_fetch([NOTES, note as u8], |_| value)).map(drop)
    }

    pub fn flush(&self) -> io::Result<()> {
        Ok(self.0.flush().map(drop)?)
    }

    /// Dropping sled's last handle flushes, which after a failed write can wait for ever. So one is leaked.
    fn written<T>(&self, outcome: sled::Result<T>) -> io::Result<T> {
        Ok(outcome.inspect_err(|_| std::mem::forget(self.0.clone()))?)
    }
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
