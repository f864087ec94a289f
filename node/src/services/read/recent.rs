//! A small table of what has been used lately.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// [`RecentlyUsed::expire`] drops what has not been used for this long.
const IDLE_LIMIT: Duration = Duration::from_secs(10);

/// When the table is full, the value that was used longest ago makes room for a new one.
pub(super) struct RecentlyUsed<K, V> {
    capacity: usize,
    /// Each value, with the time of its last use.
    values: Mutex<HashMap<K, (Instant, V)>>,
}

impl<K: Copy + Eq + Hash, V: Clone> RecentlyUsed<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, values: Mutex::default() }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        let mut values = self.values.lock();
        let (used, value) = values.get_mut(key)?;
        *used = Instant::now();
        Some(value.clone())
    }

    pub fn get_or_insert(&self, key: K, make: impl FnOnce() -> V) -> V {
        let mut values = self.values.lock();
        if values.len() >= self.capacity
            && !values.contains_key(&key)
            && let Some(oldest) = values.iter().min_by_key(|(_, (used, _))| *used).map(|(key, _)| *key)
        {
            values.remove(&oldest);
        }
        let (used, value) = values.entry(key).or_insert_with(|| (Instant::now(), make()));
        *used = Instant::now();
        value.clone()
    }

    pub fn remove(&self, key: &K) {
        self.values.lock().remove(key);
    }

    pub fn expire(&self, now: Instant) {
        self.values.lock().retain(|_, (used, _)| now < *used + IDLE_LIMIT);
    }
}
