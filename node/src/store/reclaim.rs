//! Giving space back: mark what the view needs, sweep the rest from the index, and rewrite the
//! packs that are worth it.
//!
//! Removal goes in the reverse order of writing. The message that frees a record is synced before
//! its index entry goes, and the index is synced before a pack does.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::Ordering;
use std::{fs, io};

use hydra_protocol::atomic_file::sync_folder;
use hydra_protocol::catalogue::Entry;
use hydra_protocol::index::Visit;

use super::keys::{self, Key};
use super::pack::{self, Location};
use super::{Note, Store};
use crate::decide::history::Kept;

/// Marks take 8 bytes each. A store with more records is marked in several passes.
const MARKS_PER_PASS: usize = 2 << 20;
/// The records whose keys are held in memory to be moved, unless one pack has more.
const MOVES_PER_SCAN: u64 = 200_000;
/// Small packs are merged once there are this many.
const MAX_SMALL_PACKS: usize = 8;

/// What the global view needs of the store.
pub trait Needs {
    /// Every entry, with whether this node keeps its chunks.
    fn entries(&self) -> impl Iterator<Item = (Entry, bool)>;

    /// What a restart needs, or `None` while the view on disk has entries that the one in memory lacks.
    fn kept(&self) -> Option<Kept>;
}

/// What one pass came to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reclaimed {
    /// The bytes given back.
    pub freed: u64,
    /// Whether some garbage had to be left for a later pass.
    pub is_deferred: bool,
    /// Whether no chunk was swept, because a damaged copy hides which chunks it needs.
    pub is_blind: bool,
    /// Whether damage kept it from doing all that it could.
    pub awaits_mending: bool,
}

#[derive(Clone, Copy, Default)]
struct Live {
    records: u64,
    bytes: u64,
}

/// The beginnings of the hashes that are needed, of those that fall to one pass.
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

impl Store {
    /// One pass. A pack is rewritten once a fifth of it is garbage or, if `is_short` of room, a hundredth.
    /// Only one pass may run at a time.
    pub fn reclaim(&self, needs: &impl Needs, is_short: bool) -> io::Result<Reclaimed> {
        self.pins.lock().lately.clear();
        let first_open = self.close_pack(&mut self.tail.lock())?;
        self.sync()?;
        let mut outcome = Reclaimed::default();
        let passes = 1 + (self.index.all().count() / MARKS_PER_PASS) as u64;
        for pass in 0..passes {
            let mut marks = Marks { pass, passes, marks: Vec::new() };
            outcome.is_blind |= !self.mark(needs, &mut marks)?;
            let kept = needs.kept();
            outcome.is_deferred |= kept.is_none();
            self.sync()?;
            self.sweep(first_open, &marks, kept.as_ref(), &mut outcome)?;
        }
        let mut victims = self.victims(first_open, is_short)?;
        while !victims.is_empty() && !self.has_unmended_damage()? {
            let mut records = 0;
            let fits = |(_, live): &&(u32, Live)| {
                records += live.records;
                records <= MOVES_PER_SCAN
            };
            let count = victims.iter().take_while(fits).count().max(1);
            outcome.freed +=
                self.rewrite(&victims.drain(..count).map(|(pack, _)| pack).collect::<Vec<_>>())?;
        }
        outcome.awaits_mending = outcome.is_blind || self.has_unmended_damage()?;
        Ok(outcome)
    }

    /// Returns false if some kept version could not be walked.
    fn mark(&self, needs: &impl Needs, marks: &mut Marks) -> io::Result<bool> {
        let mut saw_all = true;
        for (entry, is_kept) in needs.entries() {
            marks.add(&entry.key.id.0);
            entry.deleters.iter().for_each(|deleter| marks.add(&deleter.id.0));
            if is_kept {
                let mark = |visit| {
                    let (Visit::Content(chunk) | Visit::Page(hydra_protocol::index::Entry { chunk, .. })) =
                        visit;
                    marks.add(&chunk.id.0);
                    Ok(true)
                };
                saw_all &= self
                    .manifest(entry.key.id)?
                    .map_or(Ok(false), |signed| self.walk(signed.body(), mark))?;
            }
        }
        marks.sort();
        Ok(saw_all)
    }

    fn sweep(
        &self,
        first_open: u32,
        marks: &Marks,
        kept: Option<&Kept>,
        outcome: &mut Reclaimed,
    ) -> io::Result<()> {
        for entry in self.index.all() {
            let (key, location) = entry?;
            let (is_garbage, may_be_wanted) = match (key.split_first(), kept) {
                (Some((&keys::CHUNK, hash)), _) => (!outcome.is_blind && marks.is_garbage(hash), true),
                (Some((&keys::MANIFEST | &keys::DELETION, hash)), Some(_)) => (marks.is_garbage(hash), true),
                (_, Some(kept)) => (is_superseded(&key, kept), false),
                (_, None) => (false, false),
            };
            if is_garbage {
                let _no_writer = self.sweep_gate.write();
                let pack = location.start.pack;
                if may_be_wanted && (pack >= first_open || self.pins.lock().covers(pack)) {
                    outcome.is_deferred |= pack < first_open;
                } else {
                    self.index.remove(&key, location)?;
                }
            }
        }
        Ok(())
    }

    /// The packs to rewrite, the emptiest first, since a full disk has room for those.
    fn victims(&self, first_open: u32, is_short: bool) -> io::Result<Vec<(u32, Live)>> {
        let mut sizes = pack::sizes(&self.packs)?;
        sizes.split_off(&first_open);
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

    /// Moves the packs' records to the end and removes the packs. Returns the bytes that this frees.
    fn rewrite(&self, packs: &[u32]) -> io::Result<u64> {
        let mut records: BTreeMap<u32, Vec<(Location, Key)>> =
            packs.iter().map(|pack| (*pack, Vec::new())).collect();
        for entry in self.index.all() {
            let (key, location) = entry?;
            records.entry(location.start.pack).and_modify(|records| records.push((location, key)));
        }
        let mut freed = 0;
        for number in packs {
            let mut moved_to = HashSet::new();
            let moved = self.move_out(records.remove(number).unwrap_or_default(), &mut moved_to);
            {
                let _no_writer = self.sweep_gate.write();
                self.pins.lock().follow(*number, &moved_to);
            }
            let moved = moved?;
            if self.has_unmended_damage()? {
                break;
            }
            self.close()?;
            let path = pack::path(&self.packs, *number);
            let size = fs::metadata(&path)?.len();
            fs::remove_file(path)?;
            self.readers.lock().remove(number);
            self.used_bytes.fetch_sub(size, Ordering::Relaxed);
            freed += size.saturating_sub(moved);
        }
        sync_folder(&self.packs).map(|()| freed)
    }

    /// Returns the bytes moved. `moved_to` gets the packs that they went to, also after an error.
    fn move_out(&self, mut records: Vec<(Location, Key)>, moved_to: &mut HashSet<u32>) -> io::Result<u64> {
        let mut moved = 0;
        records.sort_by_key(|(location, _)| location.start);
        for (location, key) in records {
            let Some(value) = self.read(&key, location)? else { continue };
            // A message that failed to be logged is written again under its key, and the later one counts.
            let _no_writer = (key[0] == keys::MESSAGE).then(|| self.sweep_gate.write());
            if self.locate(&key)? == Some(location) {
                moved_to.insert(self.append(key, &value)?.start.pack);
                moved += u64::from(location.len);
            }
        }
        Ok(moved)
    }

    /// A record that could not be read once may be readable later, and may be the last of its kind.
    /// So no pack is removed until what was set aside has been fetched again.
    fn has_unmended_damage(&self) -> io::Result<bool> {
        Ok(self.note(Note::Damage)?.is_some())
    }
}

/// The message at the floor stays, so that a node never forgets how long its own log is.
fn is_superseded(key: &[u8], kept: &Kept) -> bool {
    keys::parse_message(key).is_some_and(|position| position.sequence < kept.floor.get(&position.author))
        || keys::parse_page(key).is_some_and(|page| page.series < kept.series)
}
