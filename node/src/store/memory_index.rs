//! An index in memory, for reading a folder where nothing can be written.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use parking_lot::RwLock;

use super::keys::Key;

/// The same keys and values as the database would have. Cheap to clone.
#[derive(Clone, Debug, Default)]
pub struct MemoryIndex(Arc<RwLock<BTreeMap<Key, Vec<u8>>>>);

/// The entries in a range. It holds no lock between them.
pub struct Entries {
    index: MemoryIndex,
    start: Bound<Key>,
    end: Bound<Key>,
}

impl MemoryIndex {
    pub fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.0.read().get(key).cloned()
    }

    /// Sets the value of `key`, or with `None` removes it.
    pub fn set(&self, key: &[u8], value: Option<&[u8]>) {
        match value {
            Some(value) => self.0.write().insert(key.into(), value.into()),
            None => self.0.write().remove(key),
        };
    }

    pub fn range(&self, range: impl RangeBounds<Key>) -> Entries {
        Entries { index: self.clone(), start: range.start_bound().cloned(), end: range.end_bound().cloned() }
    }
}

// Each step searches from one end alone, because a map panics at a range whose ends have crossed.
impl Iterator for Entries {
    type Item = (Key, Vec<u8>);

    fn next(&mut self) -> Option<Self::Item> {
        let map = self.index.0.read();
        let (key, value) = map.range((self.start.clone(), Bound::Unbounded)).next()?;
        let is_within = (Bound::<Key>::Unbounded, self.end.clone()).contains(key);
        self.start = Bound::Excluded(is_within.then(|| key.clone())?);
        Some((key.clone(), value.clone()))
    }
}

impl DoubleEndedIterator for Entries {
    fn next_back(&mut self) -> Option<Self::Item> {
        let map = self.index.0.read();
        let (key, value) = map.range((Bound::Unbounded, self.end.clone())).next_back()?;
        let is_within = (self.start.clone(), Bound::<Key>::Unbounded).contains(key);
        self.end = Bound::Excluded(is_within.then(|| key.clone())?);
        Some((key.clone(), value.clone()))
    }
}
