//! The content store: a least-recently-used cache of Data, in name order.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::mgmt::{CACHE_ADMIT, CACHE_SERVE, CacheStatus};
use crate::security::sha256;
use crate::{Data, Interest, Name};

#[derive(Debug)]
struct Cached {
    data: Data,
    arrived: Instant,
    last_use: u64,
}

#[derive(Debug, Default)]
pub(super) struct Cache {
    /// Different packets with the same name are kept together, lowest digest first.
    by_name: BTreeMap<Name, Vec<Cached>>,
    by_use: BTreeMap<u64, Name>,
    uses: u64,
    capacity: usize,
    pub flags: u64,
    hits: u64,
    misses: u64,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, flags: CACHE_ADMIT | CACHE_SERVE, ..Self::default() }
    }

    /// Keeps a copy of `data` that shares nothing with its receive buffer, and returns the copy.
    pub fn insert(&mut self, now: Instant, data: &Data) -> Option<Data> {
        if self.capacity == 0 || self.flags & CACHE_ADMIT == 0 {
            return None;
        }
        let data = data.detach();
        self.uses += 1;
        self.by_use.insert(self.uses, data.name().clone());
        let packets = self.by_name.entry(data.name().clone()).or_insert_with(|| Vec::with_capacity(1));
        let cached = Cached { data: data.clone(), arrived: now, last_use: self.uses };
        match packets.iter_mut().find(|known| known.data.wire() == data.wire()) {
            Some(known) => drop(self.by_use.remove(&std::mem::replace(known, cached).last_use)),
            None => {
                let place = packets.partition_point(|known| sha256(known.data.wire()) < sha256(data.wire()));
                packets.insert(place, cached);
            }
        }
        self.evict();
        Some(data)
    }

    /// The first packet in name order that answers `interest`: of several versions, the oldest.
    pub fn find(&mut self, now: Instant, interest: &Interest) -> Option<Data> {
        let prefix = interest.name.without_implicit_digest();
        let serves = self.flags & CACHE_SERVE != 0;
        let found = self
            .by_name
            .range_mut::<Name, _>(&prefix..)
            .take_while(|(name, _)| {
                serves && (**name == prefix || interest.can_be_prefix && name.starts_with(&prefix))
            })
            .flat_map(|(_, packets)| packets)
            .filter(|cached| !interest.must_be_fresh || now - cached.arrived < cached.data.freshness())
            .find(|cached| interest.matches(&cached.data));
        let Some(cached) = found else {
            self.misses += 1;
            return None;
        };
        self.hits += 1;
        self.uses += 1;
        self.by_use.remove(&std::mem::replace(&mut cached.last_use, self.uses));
        self.by_use.insert(self.uses, cached.data.name().clone());
        Some(cached.data.clone())
    }

    /// Erases up to `limit` packets under `prefix`. Returns how many, and whether more are left.
    pub fn erase(&mut self, prefix: &Name, limit: usize) -> (usize, bool) {
        let under = self.by_name.range::<Name, _>(prefix..).take_while(|(name, _)| name.starts_with(prefix));
        let uses: Vec<_> =
            under.flat_map(|(_, packets)| packets).map(|c| c.last_use).take(limit + 1).collect();
        uses.iter().take(limit).for_each(|last_use| self.remove(*last_use));
        (uses.len().min(limit), uses.len() > limit)
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
        self.evict();
    }

    pub fn status(&self) -> CacheStatus {
        let Self { flags, hits, misses, .. } = *self;
        CacheStatus { capacity: self.capacity as u64, flags, entries: self.by_use.len() as u64, hits, misses }
    }

    fn evict(&mut self) {
        while self.by_use.len() > self.capacity
            && let Some((&last_use, _)) = self.by_use.first_key_value()
        {
            self.remove(last_use);
        }
    }

    fn remove(&mut self, last_use: u64) {
        let Some(name) = self.by_use.remove(&last_use) else { return };
        let Some(mut packets) = self.by_name.remove(&name) else { return };
        packets.retain(|cached| cached.last_use != last_use);
        // The key shares a packet's buffer, so it is taken again from a packet that stays in the cache.
        if let Some(first) = packets.first() {
            self.by_name.insert(first.data.name().clone(), packets);
        }
    }
}
