//! Setting damaged records aside, and keeping the packs that they are in.
//!
//! A record that could not be read once may be readable later, and may be the last copy anywhere. So while some
//! damage is unmended, a pack is read from end to end before it is removed. Whether a pack must stay then depends
//! only on the pack, and not on anything that a restart or a rebuilt index would lose.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;

use super::keys::{self, Key};
use super::pack::{self, HEADER_LEN, Header, Location, PACK_MAGIC, Place};
use super::scan::{AtDamage, scan};
use super::{Note, Store};

/// Once this many records are missing, no more are listed and no pack is removed.
const MAX_MISSING: usize = 1 << 20;

/// What is known about damage beside the note in the index. Its lock also guards that note.
#[derive(Debug, Default)]
pub(super) struct DamagedPacks {
    /// The packs in which a record was set aside since the last pass of reclaim began.
    lately: HashSet<u32>,
    /// For each pack that had to stay, the bytes that were the reason. It saves reading the pack in every pass.
    reasons: HashMap<u32, Location>,
}

/// The records that the view needs and the index lacks. The chunks that have a reference count are left out.
#[derive(Debug)]
pub(super) struct Missing {
    /// The first eight bytes of each one's hash.
    marks: HashSet<u64>,
    /// The store's count of damage when the list was begun. The list is whole for as long as that stays the same.
    damage_count: u64,
}

impl Missing {
    pub fn new(damage_count: u64) -> Self {
        Self { marks: HashSet::new(), damage_count }
    }

    pub fn damage_count(&self) -> u64 {
        self.damage_count
    }

    pub fn add(&mut self, key: &[u8]) {
        if self.marks.len() < MAX_MISSING {
            self.marks.extend(Self::mark(key));
        }
    }

    fn mark(key: &[u8]) -> Option<u64> {
        Some(u64::from_be_bytes(*key.get(1..)?.first_chunk()?))
    }

    /// Whether to take back an intact record that is not in the index. It is wanted if it was set aside as
    /// damaged, and not if it was swept as garbage.
    fn wants(&self, key: &[u8]) -> bool {
        match key.first() {
            Some(&keys::CHUNK | &keys::MANIFEST | &keys::DELETION) => {
                Self::mark(key).is_some_and(|mark| self.marks.contains(&mark))
            }
            Some(&keys::MESSAGE | &keys::PAGE) => false,
            _ => true,
        }
    }
}

impl Store {
    /// Takes note that something which should be here is not.
    pub fn report_damage(&self) -> io::Result<()> {
        let _note = self.damaged_packs.lock();
        self.leads.lock().is_incomplete = true;
        self.damage_count.fetch_add(1, Ordering::Relaxed);
        self.set_note(Note::Damage, Some(&[]))
    }

    /// Takes note that all damage is mended, unless more was found since [`Self::damage_count`] was `count`.
    pub(crate) fn report_mended(&self, count: u64) -> io::Result<()> {
        let _note = self.damaged_packs.lock();
        if self.damage_count() == count { self.set_note(Note::Damage, None) } else { Ok(()) }
    }

    /// Drops a damaged record from the index, unless it has been moved meanwhile.
    pub(super) fn set_aside(&self, key: &[u8], location: Location) -> io::Result<()> {
        let Place { pack, offset } = location.start;
        {
            let mut damaged = self.damaged_packs.lock();
            if self.index.get(key)? != Some(location) {
                return Ok(());
            }
            damaged.lately.insert(pack);
            // The note goes first, so that no crash leaves a record missing with nobody to look for it.
            self.set_note(Note::Damage, Some(&[]))?;
            self.index.remove(key, location)?;
            self.leads.lock().add_record(key);
            self.damage_count.fetch_add(1, Ordering::Relaxed);
        }
        // The pack may have to stay for long, so nothing more goes into it.
        let mut tail = self.tail.lock();
        if tail.end().pack == pack {
            let _the_next_write_reports_it = self.close_pack(&mut tail);
        }
        tracing::error!(pack, offset, "a record is damaged");
        Ok(())
    }

    pub(super) fn has_unmended_damage(&self) -> io::Result<bool> {
        Ok(self.note(Note::Damage)?.is_some())
    }

    /// Begins a pass of reclaim. Returns the [`Self::damage_count`] if some damage is unmended.
    pub(super) fn begin_watching_damage(&self) -> io::Result<Option<u64>> {
        let mut damaged = self.damaged_packs.lock();
        damaged.lately.clear();
        let count = self.has_unmended_damage()?.then(|| self.damage_count());
        if count.is_none() {
            damaged.reasons.clear();
        }
        Ok(count)
    }

    /// Whether a record of this pack was set aside during this pass, so that the pass may not know it is missing.
    pub(super) fn was_damaged_lately(&self, pack: u32) -> bool {
        self.damaged_packs.lock().lately.contains(&pack)
    }

    /// Stores again each needed record that the index lacks, and that can now be read from a pack. Those are the
    /// `missing` ones, and the chunks whose hashes `is_used` knows.
    /// Returns whether the pack then has nothing more that was set aside and may be needed.
    pub(super) fn recover_set_aside(
        &self,
        pack: u32,
        missing: &Missing,
        is_used: impl Fn(&[u8]) -> io::Result<bool>,
    ) -> io::Result<bool> {
        if missing.marks.len() == MAX_MISSING {
            return Ok(false);
        }
        let file = File::open(pack::path(&self.packs, pack))?;
        let earlier = self.damaged_packs.lock().reasons.get(&pack).copied();
        if let Some(gap) = earlier
            && self.may_be_needed(&file, gap)?
            && !is_readable(&file, gap)?
        {
            return Ok(false);
        }
        let (mut end, mut reason) = (Place { pack, offset: PACK_MAGIC.len() as u32 }, None);
        let mut check_gap = |start: Place, until: u32| {
            let gap = Location { start, len: until.saturating_sub(start.offset) };
            if reason.is_none() && self.may_be_needed(&file, gap)? {
                reason = Some(gap);
            }
            io::Result::Ok(())
        };
        scan(&file, end, AtDamage::Skip, |key, value, location| {
            check_gap(end, location.start.offset)?;
            end.offset = location.start.offset + location.len;
            let is_counted = || key.strip_prefix(&[keys::CHUNK]).map_or(Ok(false), &is_used);
            if self.locate(key)?.is_none() && (missing.wants(key) || is_counted()?) {
                self.append(key.to_vec(), value)?;
            }
            Ok(())
        })?;
        check_gap(end, file.metadata()?.len().try_into().unwrap_or(u32::MAX))?;
        let reasons = &mut self.damaged_packs.lock().reasons;
        match reason {
            Some(gap) => reasons.insert(pack, gap),
            None => reasons.remove(&pack),
        };
        Ok(reason.is_none())
    }

    /// Whether unreadable bytes may hold something that is needed. They do not if they are exactly one record, and
    /// the store has that record elsewhere. A key that is not in the index proves nothing, since the key itself
    /// may be damaged.
    fn may_be_needed(&self, file: &File, gap: Location) -> io::Result<bool> {
        if gap.len as usize <= HEADER_LEN {
            return Ok(false);
        }
        match first_record(file, gap).filter(|(_, record)| record.len >= gap.len) {
            Some((key, _)) => Ok(self.locate(&key)?.is_none_or(|location| location.start == gap.start)),
            None => Ok(true),
        }
    }
}

/// The key and the location of the record that damaged bytes begin with, as far as its header says.
fn first_record(file: &File, gap: Location) -> Option<(Key, Location)> {
    let mut bytes = vec![0; (gap.len as usize).min(HEADER_LEN + usize::from(u8::MAX))];
    file.read_exact_at(&mut bytes, gap.start.offset.into()).ok()?;
    let header = Header::parse(&bytes)?;
    let key = bytes.get(HEADER_LEN..HEADER_LEN + header.key_len)?;
    Some((key.to_vec(), Location { len: header.record_len() as u32, ..gap }))
}

fn is_readable(file: &File, gap: Location) -> io::Result<bool> {
    first_record(file, gap).map_or(Ok(false), |(key, record)| Ok(pack::read(file, record, &key)?.is_some()))
}
