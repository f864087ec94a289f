//! The changes that have not been written to the database yet, and the keys that both are ordered by.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::manifest::{VersionId, VersionKey};

use crate::decide::view::{Selection, Start};

/// The selections that the database has an index for.
pub const INDEXED: [Selection; 3] = [Selection::Tombstones, Selection::Unsettled, Selection::Trash];

/// A file's name, a zero byte, and a version's id. No name has a zero byte, so these sort as [`VersionKey`]s do.
pub type Key = Vec<u8>;

pub fn key_of(key: &VersionKey) -> Key {
    join(key.name.as_str(), key.id)
}

/// The name in a key.
pub fn name_in(key: &[u8]) -> &[u8] {
    &key[..key.len().saturating_sub(1 + size_of::<VersionId>())]
}

/// A key that comes after every key of `name`, and before those of every later name.
pub fn end_of(name: &[u8]) -> Key {
    [name, &[1]].concat()
}

pub fn first_key(start: Start<'_>) -> Bound<Key> {
    start.after.map_or_else(|| Bound::Included(start.name.into()), |id| Bound::Excluded(join(start.name, id)))
}

fn join(name: &str, id: VersionId) -> Key {
    [name.as_bytes(), &[0], &id.0].concat()
}

pub type Buffer = BTreeMap<Key, Buffered>;

/// The latest state of an entry that has changed.
#[derive(Debug)]
pub struct Buffered {
    /// `None` if the entry has been removed.
    pub entry: Option<Arc<VersionEntry>>,
    /// Whether each of the [`INDEXED`] selections had the entry before its first change in this buffer.
    pub was_indexed: [bool; INDEXED.len()],
}

/// Whether each of the [`INDEXED`] selections includes an entry.
pub fn indexes_of(entry: Option<&VersionEntry>) -> [bool; INDEXED.len()] {
    INDEXED.map(|selection| entry.is_some_and(|entry| selection.includes(entry)))
}
