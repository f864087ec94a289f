//! The sled database that says where each chunk, manifest and group message is in the packs.
//!
//! It is derived: each batch also records how far the packs have been indexed, and whatever lies
//! beyond is read again at start. So it is never synced, and losing it loses nothing.

use std::io;
use std::path::Path;

use bytes::Buf;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionId;

use super::pack::{Location, Place};

/// sled's own overhead comes on top of this, several times over.
const CACHE_BYTES: u64 = 8 << 20;
const WATERMARK: &[u8] = b"w";
/// The first byte of every group message's key.
pub const MESSAGES: &[u8] = b"l";

/// A record's key, in the packs and in the index alike.
pub type Key = Vec<u8>;

pub fn chunk_key(id: ChunkId) -> Key {
    [b"c", &id.0[..]].concat()
}

pub fn manifest_key(id: VersionId) -> Key {
    [b"m", &id.0[..]].concat()
}

/// Keys sort by author, then by sequence number.
pub fn message_key(author: &Holder, sequence: u64) -> Key {
    let node = author.node.as_str().as_bytes();
    [MESSAGES, node, b"\0", &author.incarnation.to_be_bytes(), &sequence.to_be_bytes()].concat()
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

    /// Every key that starts with `prefix`, in order.
    pub fn scan(&self, prefix: &[u8]) -> impl Iterator<Item = io::Result<(Key, Location)>> {
        self.0.scan_prefix(prefix).map(|entry| {
            let (key, value) = entry?;
            Ok((key.to_vec(), decode(&value)?))
        })
    }

    /// The place up to which every record is indexed.
    pub fn watermark(&self) -> io::Result<Place> {
        Ok(self.get(WATERMARK)?.map(|location| location.start).unwrap_or_default())
    }

    /// Adds the records up to `watermark`, which must all be synced.
    pub fn add(&self, entries: &[(Key, Location)], watermark: Place) -> io::Result<()> {
        let mut batch = sled::Batch::default();
        entries.iter().for_each(|(key, location)| batch.insert(&key[..], encode(*location)));
        batch.insert(WATERMARK, encode(Location { start: watermark, len: 0 }));
        Ok(self.0.apply_batch(batch)?)
    }

    /// Removes `key` if it still points to `location`.
    pub fn remove(&self, key: &[u8], location: Location) -> io::Result<()> {
        let _unless_replaced = self.0.compare_and_swap(key, Some(encode(location)), None::<&[u8]>)?;
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        Ok(self.0.flush().map(drop)?)
    }
}

fn encode(location: Location) -> Vec<u8> {
    [location.start.pack, location.start.offset, location.len].map(u32::to_be_bytes).concat()
}

fn decode(mut value: &[u8]) -> io::Result<Location> {
    if value.len() != 12 {
        return Err(io::Error::other("the index is damaged; stop the node and remove its index folder"));
    }
    Ok(Location { start: Place { pack: value.get_u32(), offset: value.get_u32() }, len: value.get_u32() })
}
