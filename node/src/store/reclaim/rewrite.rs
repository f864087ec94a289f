//! Moving the live records out of packs that have much garbage, and removing those packs.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::{fs, io};

use hydra_protocol::atomic_file::sync_folder;

use super::Reclaimed;
use super::references::Counts;
use crate::store::damage::Missing;
use crate::store::pack::{self, Location, PACK_MAGIC, Place};
use crate::store::{Store, keys};

/// Small packs are merged once there are this many.
const MAX_SMALL_PACKS: usize = 8;

/// The size of each pack. Only the newest pack grows, so the others are measured once.
#[derive(Debug, Default)]
pub(super) struct PackSizes {
    bytes: BTreeMap<u32, u64>,
    /// The newest pack when the sizes were last measured.
    newest: Option<u32>,
}

pub(super) struct Rewrite<'a> {
    pub store: &'a Store,
    pub counts: &'a Counts<'a>,
    /// Present while some damage is unmended.
    pub missing: Option<&'a Missing>,
    pub sizes: &'a mut PackSizes,
    pub outcome: &'a mut Reclaimed,
}

/// What has become of one pack's records.
#[derive(Default)]
struct Progress {
    moved_bytes: u64,
    /// The records that could not be read, and that the index still points to, as it does to a damaged message.
    unread_bytes: u64,
}

impl PackSizes {
    /// Sync the store afterwards, or the records that are not yet indexed will look like garbage.
    pub fn measure(&mut self, store: &Store) -> io::Result<()> {
        let newest = store.tail.lock().end().pack;
        match self.newest {
            Some(before) => (before..=newest).try_for_each(|pack| self.measure_one(store, pack).map(drop))?,
            None => self.bytes = pack::sizes(&store.packs)?,
        }
        self.newest = Some(newest);
        Ok(())
    }

    fn measure_one(&mut self, store: &Store, pack: u32) -> io::Result<Option<u64>> {
        match fs::metadata(pack::path(&store.packs, pack)) {
            Ok(file) => drop(self.bytes.insert(pack, file.len())),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => drop(self.bytes.remove(&pack)),
            Err(cause) => return Err(cause),
        }
        Ok(self.bytes.get(&pack).copied())
    }
}

impl Rewrite<'_> {
    /// Rewrites the packs from `first_pack` on that are worth it.
    pub fn run(mut self, first_pack: u32, is_short: bool) -> io::Result<()> {
        let (store, mut victims) = (self.store, self.victims(first_pack, is_short));
        if victims.is_empty() {
            return Ok(());
        }
        {
            let mut tail = store.tail.lock();
            if victims.contains(&tail.end().pack) {
                store.close_pack(&mut tail)?;
            }
            // The next pack may have a file already, if making it has failed. Records will still go there.
            victims.retain(|pack| *pack < tail.end().pack);
        }
        store.sync()?;
        let result = self.rewrite_all(victims);
        store.moving_bytes.store(0, Ordering::Relaxed);
        result.and_then(|()| sync_folder(&store.packs))
    }

    /// Those with the least live data come first, since a nearly full disk has room to move that.
    fn victims(&self, first_pack: u32, is_short: bool) -> Vec<u32> {
        let small_bytes = u64::from(self.store.pack_bytes.load(Ordering::Relaxed)) / 16;
        let packs = self.sizes.bytes.range(first_pack..).map(|(pack, size)| (*pack, *size));
        let merges_small = packs.clone().filter(|(_, size)| *size < small_bytes).count() >= MAX_SMALL_PACKS;
        let share = if is_short { 100 } else { 5 };
        let is_worth_it = |(pack, size): &(u32, u64)| {
            let garbage = size.saturating_sub(self.store.index.live_bytes(*pack));
            let has_records = *size > PACK_MAGIC.len() as u64;
            let is_tidy = has_records && garbage <= PACK_MAGIC.len() as u64;
            (!is_tidy && garbage * share >= *size) || (merges_small && *size < small_bytes)
        };
        let mut victims: Vec<_> = packs.filter(is_worth_it).map(|(pack, _)| pack).collect();
        victims.sort_by_cached_key(|pack| self.store.index.live_bytes(*pack));
        victims
    }

    fn rewrite_all(&mut self, victims: Vec<u32>) -> io::Result<()> {
        let store = self.store;
        // The packs whose headers do not lead to all of their live records.
        let mut unfinished = BTreeMap::new();
        for pack in victims {
            store.moving_bytes.store(0, Ordering::Relaxed);
            if self.sizes.measure_one(store, pack)?.is_none() {
                continue;
            }
            if !self.recover_set_aside(pack)? {
                self.outcome.awaits_mending = true;
                continue;
            }
            let progress = self.move_by_headers(pack)?;
            store.close()?;
            if store.index.live_bytes(pack) <= progress.unread_bytes {
                self.remove(pack, &progress)?;
                continue;
            }
            unfinished.insert(pack, Progress { unread_bytes: 0, ..progress });
            // They share a scan of the index, as far as the disk is sure to have room for what is moved.
            let live_bytes: u64 = unfinished.keys().map(|pack| store.index.live_bytes(*pack)).sum();
            if live_bytes >= store.pack_bytes.load(Ordering::Relaxed).into() {
                self.finish_by_index(std::mem::take(&mut unfinished))?;
            }
        }
        if unfinished.is_empty() { Ok(()) } else { self.finish_by_index(unfinished) }
    }

    /// Returns false if the pack must stay because of damage.
    fn recover_set_aside(&self, pack: u32) -> io::Result<bool> {
        let recover = |missing| self.store.recover_set_aside(pack, missing, |hash| self.counts.is_used(hash));
        Ok(!self.store.was_damaged_lately(pack) && self.missing.map_or(Ok(true), recover)?)
    }

    /// It goes from one header to the next, and stops at one that is damaged.
    fn move_by_headers(&self, pack: u32) -> io::Result<Progress> {
        let (file, mut progress) = (self.store.reader(pack)?, Progress::default());
        let mut place = Place { pack, offset: PACK_MAGIC.len() as u32 };
        while let Some((key, location)) = pack::read_key(&file, place)? {
            if self.store.locate(&key)? == Some(location) {
                self.move_record(key, location, &mut progress)?;
            }
            let Some(next) = place.offset.checked_add(location.len) else { break };
            place.offset = next;
        }
        Ok(progress)
    }

    fn finish_by_index(&mut self, mut packs: BTreeMap<u32, Progress>) -> io::Result<()> {
        for entry in self.store.index.all() {
            let (key, location) = entry?;
            if let Some(progress) = packs.get_mut(&location.start.pack) {
                self.move_record(key, location, progress)?;
            }
        }
        self.store.close()?;
        packs.iter().try_for_each(|(pack, progress)| self.remove(*pack, progress))
    }

    fn move_record(&self, key: keys::Key, from: Location, progress: &mut Progress) -> io::Result<()> {
        let store = self.store;
        let value = store.read(&key, from)?;
        // A message that failed to be logged is written again under its key, and the later one counts.
        let no_writer = key.starts_with(&[keys::MESSAGE]).then(|| store.sweep_gate.write());
        match (value, store.locate(&key)? == Some(from)) {
            (Some(value), true) => {
                let to = store.append(key, &value)?;
                store.moving_bytes.fetch_add(to.len.into(), Ordering::Relaxed);
                progress.moved_bytes += u64::from(to.len);
                // A writer that has just found the record at its old place must have pinned that first.
                let _no_writer = no_writer.unwrap_or_else(|| store.sweep_gate.write());
                store.pins.lock().follow(from.start, to);
            }
            (None, true) => progress.unread_bytes += u64::from(from.len),
            (_, false) => {}
        }
        Ok(())
    }

    /// Removes a pack whose records have been moved and synced, unless damage keeps it.
    fn remove(&mut self, pack: u32, progress: &Progress) -> io::Result<()> {
        let store = self.store;
        if progress.unread_bytes > 0 || store.was_damaged_lately(pack) {
            self.outcome.awaits_mending = true;
            return Ok(());
        }
        fs::remove_file(pack::path(&store.packs, pack))?;
        store.readers.lock().remove(&pack);
        let size = self.sizes.bytes.remove(&pack).unwrap_or(0);
        store.moving_bytes.store(0, Ordering::Relaxed);
        store.used_bytes.fetch_sub(size, Ordering::Relaxed);
        self.outcome.freed += size.saturating_sub(progress.moved_bytes);
        Ok(())
    }
}
