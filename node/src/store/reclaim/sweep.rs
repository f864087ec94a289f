//! Removing garbage from the index. Its bytes stay in the packs until those are rewritten.

use std::io;
use std::ops::Range;

use super::Backlog;
use super::marks::Marks;
use super::references::Counts;
use crate::saved::RestartPoint;
use crate::store::live_bytes::LiveBytes;
use crate::store::pack::{self, Location, Place};
use crate::store::spans::Spans;
use crate::store::{Store, keys};

/// Removes the chunks that have no count.
pub(super) struct ChunkSweep<'a> {
    pub store: &'a Store,
    pub counts: &'a Counts<'a>,
    /// The chunks that uncountable copies are known to need.
    pub protected: &'a Spans,
    /// The packs before this one may hold chunks that uncountable copies need.
    pub first_pack: u32,
    /// Whether a transfer has kept some chunk from being removed.
    pub is_deferred: bool,
}

/// What became of a record.
enum Fate {
    Needed,
    Removed,
    /// It must be looked at again later, and so must the records after it, up to this offset.
    Spared {
        until: u32,
    },
}

impl ChunkSweep<'_> {
    /// Reads the headers of the records that the candidates cover.
    pub fn sweep_candidates(&mut self, backlog: &mut Backlog) -> io::Result<()> {
        for (pack, bytes) in backlog.candidates.ranges_from(self.first_pack) {
            let mut spared = Spans::default();
            // Only the index can tell which records follow a damaged header.
            backlog.is_index_scan_due |= !self.sweep_range(pack, bytes, &mut spared)?;
            backlog.candidates.remove(pack);
            backlog.candidates.merge(spared);
        }
        Ok(())
    }

    /// Reads the whole index, and also finds out how much of each pack is live.
    pub fn sweep_index(&mut self, backlog: &mut Backlog) -> io::Result<()> {
        let store = self.store;
        let end = store.close_pack(&mut store.tail.lock())?;
        store.sync()?;
        let mut live = LiveBytes::default();
        for entry in store.index.all() {
            let (key, location) = entry?;
            match self.sweep_record(&key, location)? {
                Fate::Removed => continue,
                Fate::Spared { .. } => backlog.candidates.add(location),
                Fate::Needed => {}
            }
            live.add(location);
        }
        store.index.replace_live_bytes_before(end, live);
        backlog.is_index_scan_due = false;
        Ok(())
    }

    /// Returns false if it met a header that it could not read.
    fn sweep_range(&mut self, pack: u32, bytes: Range<u32>, spared: &mut Spans) -> io::Result<bool> {
        let file = match self.store.reader(pack) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(true),
            file => file?,
        };
        let mut offset = bytes.start;
        while offset < bytes.end {
            let Some((key, location)) = pack::read_key(&file, Place { pack, offset })? else {
                return Ok(false);
            };
            let end = offset.saturating_add(location.len);
            offset = match self.sweep_record(&key, location)? {
                Fate::Spared { until } => {
                    let end = until.min(bytes.end).max(end);
                    spared.add_range(pack, offset..end);
                    end
                }
                Fate::Needed | Fate::Removed => end,
            };
        }
        Ok(offset == bytes.end)
    }

    fn sweep_record(&mut self, key: &[u8], location: Location) -> io::Result<Fate> {
        let Some((&keys::CHUNK, hash)) = key.split_first() else { return Ok(Fate::Needed) };
        if self.counts.is_used(hash)? {
            return Ok(Fate::Needed);
        }
        if location.start.pack < self.first_pack {
            return Ok(Fate::Spared { until: u32::MAX });
        }
        if let Some(until) = self.protected.end_of(location.start) {
            return Ok(Fate::Spared { until });
        }
        let fate = self.store.remove_unless_pinned(key, location)?;
        self.is_deferred |= matches!(fate, Fate::Spared { .. });
        Ok(fate)
    }
}

impl Store {
    /// Removes the manifests and deletions that are not `needed`, and the messages and pages that `kept` replaces.
    /// Returns false if a transfer has kept one of them.
    pub(super) fn sweep_statements(&self, mut needed: Marks, kept: &RestartPoint) -> io::Result<bool> {
        let of_kind = |kind: u8| self.index.range(vec![kind]..vec![kind + 1]);
        let mut is_finished = true;
        for entry in of_kind(keys::DELETION).chain(self.index.manifests()) {
            let (key, location) = entry?;
            if !needed.contains(&key[1..])? {
                is_finished &= matches!(self.remove_unless_pinned(&key, location)?, Fate::Removed);
            }
        }
        for entry in of_kind(keys::MESSAGE).chain(of_kind(keys::PAGE)) {
            let (key, location) = entry?;
            if is_superseded(&key, kept) {
                self.index.remove(&key, location)?;
            }
        }
        Ok(is_finished)
    }

    fn remove_unless_pinned(&self, key: &[u8], location: Location) -> io::Result<Fate> {
        let _no_writer = self.sweep_gate.write();
        let pinned_until = self.pins.lock().end_of(location.start);
        match pinned_until {
            Some(until) => Ok(Fate::Spared { until }),
            None => self.index.remove(key, location).map(|_| Fate::Removed),
        }
    }
}

/// The message at the floor stays, so that a node never forgets how long its own log is.
fn is_superseded(key: &[u8], kept: &RestartPoint) -> bool {
    keys::parse_message(key).is_some_and(|position| position.sequence < kept.floor.get(&position.author))
        || keys::parse_page(key).is_some_and(|page| page.series < kept.series)
}
