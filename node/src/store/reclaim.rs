//! Giving space back: mark what the view needs, sweep the rest from the index, and rewrite the
//! packs that are worth it.
//!
//! Removal goes in the reverse order of writing. The message that frees a record is synced before
//! its index entry goes, and the index is synced before a pack does.
//!
//! Some packs must stay while damage is unmended. See `damage` for packs with unreadable records, and `hidden` for
//! packs that may hold chunks of a copy whose manifest or index page is lost.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::{fs, io};

use hydra_protocol::atomic_file::sync_folder;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::index::Visit;
use hydra_protocol::manifest::VersionId;

use super::Store;
use super::damage::Missing;
use super::hidden::LostLists;
use super::keys::{self, Key};
use super::pack::{self, Location};
use crate::saved::RestartPoint;

/// Marks take 8 bytes each. A store with more records is marked in several passes.
const MARKS_PER_PASS: usize = 2 << 20;
/// At most this many keys are held in memory while records are moved, unless one pack has more.
const MOVES_PER_SCAN: u64 = 200_000;
/// Small packs are merged once there are this many.
const MAX_SMALL_PACKS: usize = 8;

/// What the global view needs of the store.
pub trait Needs {
    /// Every entry, with whether this node keeps its chunks.
    fn entries(&self) -> impl Iterator<Item = (VersionEntry, bool)>;

    /// Fails if [`Self::entries`] has ended early because the view could not be read. Nothing is swept then.
    fn check_entries_were_complete(&self) -> io::Result<()> {
        Ok(())
    }

    /// The checkpoint that a restart needs. It is `None` while that checkpoint has entries which the view has
    /// dropped.
    fn kept(&self) -> Option<RestartPoint>;
}

/// What one pass came to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reclaimed {
    /// The bytes given back.
    pub freed: u64,
    /// Whether some garbage had to be left for a later pass.
    pub is_deferred: bool,
    /// Whether a copy has lost the list of its chunks. No chunk that was stored before that loss was swept.
    pub is_blind: bool,
    /// Whether some damage is unmended, which may have kept packs that a later pass can remove.
    pub awaits_mending: bool,
}

#[derive(Clone, Copy, Default)]
struct Live {
    records: u64,
    bytes: u64,
}

/// What became of one pack's records.
#[derive(Default)]
struct Moved {
    bytes: u64,
    /// The packs that they went to.
    to: HashSet<u32>,
    /// Whether the index still points to one that could not be read, as it does to a damaged message.
    left_some: bool,
}

/// The first eight bytes of each needed hash. Each pass takes a different share of the hashes.
struct Marks {
    pass: u64,
    passes: u64,
    marks: Vec<u64>,
}

impl Marks {
    fn in_pass(&self, hash: &[u8]) -> Option<u64> {
        Some(u64::from_be_bytes(*hash.first_chunk()?)).filter(|mark| mark % self.passes == self.pass)
    }

    fn add(&mut self, hash: &[u8]) {
        // Files that share chunks mark them many times over.
        if self.marks.len() == self.marks.capacity() {
            self.sort();
            self.marks.reserve_exact(self.marks.len() / 2 + 1024);
        }
        self.marks.extend(self.in_pass(hash));
    }

    fn sort(&mut self) {
        self.marks.sort_unstable();
        self.marks.dedup();
    }

    fn is_garbage(&self, hash: &[u8]) -> bool {
        self.in_pass(hash).is_some_and(|mark| self.marks.binary_search(&mark).is_err())
    }
}

/// What a mark finds that the store lacks.
struct Losses {
    lists: LostLists,
    /// Filling this costs a look-up for each chunk, so it is done only while some damage is unmended.
    missing: Option<Missing>,
}

impl Store {
    /// One pass. A pack is rewritten once a fifth of it is garbage or, if `is_short` of room, a hundredth.
    /// Only one pass may run at a time.
    pub fn reclaim(&self, needs: &impl Needs, is_short: bool) -> io::Result<Reclaimed> {
        self.pins.lock().lately.clear();
        let mut losses = Losses { lists: LostLists::default(), missing: self.begin_watching_damage()? };
        // The packs whose chunks may be swept, and which may be rewritten.
        let mut packs = 0..self.close_pack(&mut self.tail.lock())?;
        self.sync()?;
        let mut outcome = Reclaimed::default();
        let passes = 1 + (self.index.all().count() / MARKS_PER_PASS) as u64;
        for pass in 0..passes {
            let mut marks = Marks { pass, passes, marks: Vec::new() };
            self.mark(needs, &mut marks, &mut losses)?;
            packs.start = self.first_pack_without_hidden_chunks(&losses.lists)?;
            let kept = needs.kept();
            outcome.is_deferred |= kept.is_none();
            self.sync()?;
            self.sweep(&packs, &marks, kept.as_ref(), &mut outcome)?;
        }
        let mut victims = self.victims(&packs, is_short)?;
        while !victims.is_empty() {
            let mut records = 0;
            let fits = |(_, live): &&(u32, Live)| {
                records += live.records;
                records <= MOVES_PER_SCAN
            };
            let count = victims.iter().take_while(fits).count().max(1);
            let batch: Vec<_> = victims.drain(..count).map(|(pack, _)| pack).collect();
            self.rewrite(&batch, losses.missing.as_ref(), &mut outcome)?;
        }
        outcome.is_blind = !losses.lists.is_empty();
        outcome.awaits_mending |= outcome.is_blind || self.has_unmended_damage()?;
        Ok(outcome)
    }

    fn mark(&self, needs: &impl Needs, marks: &mut Marks, losses: &mut Losses) -> io::Result<()> {
        for (entry, is_kept) in needs.entries() {
            if entry.facts.is_some() || is_kept {
                self.mark_record(&keys::manifest(entry.key.id), marks, losses)?;
            } else {
                marks.add(&entry.key.id.0);
            }
            for deleter in &entry.deleters {
                self.mark_record(&keys::deletion(deleter.id), marks, losses)?;
            }
            if is_kept {
                self.mark_chunks(entry.key.id, marks, losses)?;
            }
        }
        marks.sort();
        needs.check_entries_were_complete()
    }

    fn mark_chunks(&self, version: VersionId, marks: &mut Marks, losses: &mut Losses) -> io::Result<()> {
        let Some(manifest) = self.manifest(version)? else {
            losses.lists.add(&keys::manifest(version));
            return Ok(());
        };
        let mut walk = manifest.stored_walk();
        while let Some(visit) = walk.next() {
            match visit {
                Visit::Content(chunk) => self.mark_record(&keys::chunk(chunk.id), marks, losses)?,
                Visit::Page(entry) => {
                    let key = keys::chunk(entry.chunk.id);
                    self.mark_record(&key, marks, losses)?;
                    if self.get(&key)?.is_none_or(|page| walk.enter(entry, &page).is_err()) {
                        losses.lists.add(&key);
                    }
                }
            }
        }
        Ok(())
    }

    fn mark_record(&self, key: &[u8], marks: &mut Marks, losses: &mut Losses) -> io::Result<()> {
        marks.add(&key[1..]);
        if let Some(missing) = &mut losses.missing
            && self.locate(key)?.is_none()
        {
            missing.add(key);
        }
        Ok(())
    }

    fn sweep(
        &self,
        packs: &Range<u32>,
        marks: &Marks,
        kept: Option<&RestartPoint>,
        outcome: &mut Reclaimed,
    ) -> io::Result<()> {
        for entry in self.index.all() {
            let (key, location) = entry?;
            let pack = location.start.pack;
            let (is_garbage, may_be_wanted) = match (key.split_first(), kept) {
                (Some((&keys::CHUNK, hash)), _) => (pack >= packs.start && marks.is_garbage(hash), true),
                (Some((&keys::MANIFEST | &keys::DELETION, hash)), Some(_)) => (marks.is_garbage(hash), true),
                (_, Some(kept)) => (is_superseded(&key, kept), false),
                (_, None) => (false, false),
            };
            if is_garbage {
                let _no_writer = self.sweep_gate.write();
                if may_be_wanted && (pack >= packs.end || self.pins.lock().covers(pack)) {
                    outcome.is_deferred |= pack < packs.end;
                } else {
                    self.index.remove(&key, location)?;
                }
            }
        }
        Ok(())
    }

    /// The packs to rewrite. Those with the least live data come first, since a nearly full disk has room to move
    /// that.
    fn victims(&self, packs: &Range<u32>, is_short: bool) -> io::Result<Vec<(u32, Live)>> {
        let mut sizes = pack::sizes(&self.packs)?;
        sizes.retain(|pack, _| packs.contains(pack));
        let mut live: BTreeMap<u32, Live> = sizes.keys().map(|pack| (*pack, Live::default())).collect();
        for entry in self.index.all() {
            let (_, location) = entry?;
            live.entry(location.start.pack).and_modify(|live| {
                *live = Live { records: live.records + 1, bytes: live.bytes + u64::from(location.len) };
            });
        }
        let is_small = |size: u64| size < u64::from(self.pack_bytes.load(Ordering::Relaxed)) / 16;
        let merge_small = sizes.values().filter(|size| is_small(**size)).count() >= MAX_SMALL_PACKS;
        let is_worth_it = |(pack, live): &(u32, Live)| {
            let (size, share) = (sizes[pack], if is_short { 100 } else { 5 });
            size.saturating_sub(live.bytes) * share >= size || (merge_small && is_small(size))
        };
        let mut victims: Vec<_> = live.into_iter().filter(is_worth_it).collect();
        victims.sort_by_key(|(_, live)| live.bytes);
        Ok(victims)
    }

    /// Moves the packs' records to the end and removes the packs, except those that damage keeps.
    fn rewrite(&self, packs: &[u32], missing: Option<&Missing>, outcome: &mut Reclaimed) -> io::Result<()> {
        let mut records: BTreeMap<u32, Vec<(Location, Key)>> =
            packs.iter().map(|pack| (*pack, Vec::new())).collect();
        for entry in self.index.all() {
            let (key, location) = entry?;
            records.entry(location.start.pack).and_modify(|records| records.push((location, key)));
        }
        for number in packs {
            if self.was_damaged_lately(*number)
                || !missing.map_or(Ok(true), |missing| self.recover_set_aside(*number, missing))?
            {
                outcome.awaits_mending = true;
                continue;
            }
            let mut moved = Moved::default();
            let result = self.move_out(records.remove(number).unwrap_or_default(), &mut moved);
            {
                let _no_writer = self.sweep_gate.write();
                self.pins.lock().follow(*number, &moved.to);
            }
            result?;
            self.close()?;
            if moved.left_some || self.was_damaged_lately(*number) {
                outcome.awaits_mending = true;
                continue;
            }
            let path = pack::path(&self.packs, *number);
            let size = fs::metadata(&path)?.len();
            fs::remove_file(path)?;
            self.readers.lock().remove(number);
            self.used_bytes.fetch_sub(size, Ordering::Relaxed);
            outcome.freed += size.saturating_sub(moved.bytes);
        }
        sync_folder(&self.packs)
    }

    /// `moved` says how far it came, also after an error.
    fn move_out(&self, mut records: Vec<(Location, Key)>, moved: &mut Moved) -> io::Result<()> {
        records.sort_by_key(|(location, _)| location.start);
        for (location, key) in records {
            let value = self.read(&key, location)?;
            // A message that failed to be logged is written again under its key, and the later one counts.
            let _no_writer = key.starts_with(&[keys::MESSAGE]).then(|| self.sweep_gate.write());
            match (value, self.locate(&key)? == Some(location)) {
                (Some(value), true) => {
                    moved.to.insert(self.append(key, &value)?.start.pack);
                    moved.bytes += u64::from(location.len);
                }
                (None, true) => moved.left_some = true,
                (_, false) => {}
            }
        }
        Ok(())
    }
}

/// The message at the floor stays, so that a node never forgets how long its own log is.
fn is_superseded(key: &[u8], kept: &RestartPoint) -> bool {
    keys::parse_message(key).is_some_and(|position| position.sequence < kept.floor.get(&position.author))
        || keys::parse_page(key).is_some_and(|page| page.series < kept.series)
}
