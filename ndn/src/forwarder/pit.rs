//! The pending Interest table.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::faces::FaceId;
use super::suppression::Suppression;
use crate::packet::{DEFAULT_LIFETIME, NackReason};
use crate::{Data, Interest, Name};

const MAX_BYTES: usize = 64 << 20;
/// One face cannot take the whole table. This is room for about 20,000 Interests for segments.
pub(super) const MAX_BYTES_PER_FACE: usize = 16 << 20;
/// The approximate memory that the table uses for an Interest, beyond the Interest's own bytes.
const RECORD_OVERHEAD_BYTES: usize = 700;
const MAX_LIFETIME: Duration = Duration::from_secs(3600);

pub(super) fn expiry(now: Instant, interest: &Interest) -> Instant {
    now + interest.lifetime.unwrap_or(DEFAULT_LIFETIME).min(MAX_LIFETIME)
}

/// A face that waits for the Data.
#[derive(Clone, Debug)]
pub(super) struct Downstream {
    pub face: FaceId,
    pub interest: Interest,
    pub pit_token: Option<Bytes>,
    pub expires: Instant,
    pub wire_len: usize,
}

/// A face that the Interest was sent on.
#[derive(Debug)]
pub(super) struct Upstream {
    pub face: FaceId,
    pub nonce: Option<u32>,
    pub sent: Instant,
    pub expires: Instant,
    pub nack: Option<NackReason>,
    pub suppression: Suppression,
}

/// The pending Interests that share a name, CanBePrefix and MustBeFresh. Forwarding hints are not part of the
/// key.
#[derive(Debug)]
pub(super) struct PitEntry {
    /// The Interest that created the entry. Its forwarding hint also routes every Interest that joins the
    /// entry.
    pub interest: Interest,
    pub downstreams: Vec<Downstream>,
    pub upstreams: Vec<Upstream>,
    pub suppression: Suppression,
}

impl PitEntry {
    pub fn new(interest: Interest) -> Self {
        let (downstreams, upstreams) = (Vec::with_capacity(1), Vec::with_capacity(1));
        Self { interest, downstreams, upstreams, suppression: Suppression::default() }
    }

    pub fn is_expired(&self, now: Instant) -> bool {
        self.downstreams.iter().all(|downstream| downstream.expires <= now)
    }

    pub fn downstream(&self, face: FaceId) -> Option<&Downstream> {
        self.downstreams.iter().find(|downstream| downstream.face == face)
    }

    pub fn upstream(&self, face: FaceId) -> Option<&Upstream> {
        self.upstreams.iter().find(|upstream| upstream.face == face)
    }

    pub fn upstream_mut(&mut self, face: FaceId) -> Option<&mut Upstream> {
        self.upstreams.iter_mut().find(|upstream| upstream.face == face)
    }

    /// Whether some upstream may still answer.
    pub fn is_awaited(&self, now: Instant) -> bool {
        self.upstreams.iter().any(|upstream| upstream.expires >= now && upstream.nack.is_none())
    }

    /// Whether this entry has already seen `nonce`, other than in an earlier Interest from `face` itself.
    pub fn is_loop(&self, face: FaceId, nonce: Option<u32>) -> bool {
        self.downstream(face).is_none_or(|downstream| downstream.interest.nonce != nonce)
            && (self.downstreams.iter().any(|downstream| downstream.interest.nonce == nonce)
                || self.upstreams.iter().any(|upstream| upstream.nonce == nonce))
    }
}

/// The table. To change an entry, take it out and put it back, which keeps the memory accounting correct.
#[derive(Debug, Default)]
pub(super) struct Pit {
    /// Keyed without any implicit digest, so that Data finds its entries by its own name.
    by_name: HashMap<Name, Vec<PitEntry>>,
    usage: Usage,
}

#[derive(Debug, Default)]
struct Usage {
    entries: usize,
    /// The number of entries with CanBePrefix. While it is 0, Data needs one lookup instead of one for each
    /// component.
    prefix_entries: usize,
    bytes: usize,
    bytes_by_face: BTreeMap<FaceId, usize>,
}

impl Usage {
    fn apply(&mut self, entry: &PitEntry, change: fn(&mut usize, usize)) {
        change(&mut self.entries, 1);
        change(&mut self.prefix_entries, entry.interest.can_be_prefix.into());
        for downstream in &entry.downstreams {
            let bytes = downstream.wire_len + RECORD_OVERHEAD_BYTES;
            change(&mut self.bytes, bytes);
            change(self.bytes_by_face.entry(downstream.face).or_default(), bytes);
        }
    }

    fn release(&mut self, entry: &PitEntry) {
        self.apply(entry, |total, amount| *total -= amount);
    }
}

impl Pit {
    pub fn len(&self) -> usize {
        self.usage.entries
    }

    /// Whether `face` may add an Interest. A local face is limited only by its own share, so remote faces
    /// cannot starve it.
    pub fn has_room(&self, face: FaceId, is_local: bool) -> bool {
        (is_local || self.usage.bytes < MAX_BYTES)
            && self.usage.bytes_by_face.get(&face).is_none_or(|bytes| *bytes < MAX_BYTES_PER_FACE)
    }

    pub fn put(&mut self, entry: PitEntry) {
        self.usage.apply(&entry, |total, amount| *total += amount);
        let key = entry.interest.name.without_implicit_digest();
        self.by_name.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(entry);
    }

    /// Takes out the entry that `interest` belongs to.
    pub fn take(&mut self, interest: &Interest) -> Option<PitEntry> {
        let key = |of: &Interest| (of.can_be_prefix, of.must_be_fresh);
        let is_same =
            |entry: &PitEntry| entry.interest.name == interest.name && key(&entry.interest) == key(interest);
        let mut taken = Vec::new();
        self.take_at(interest.name.without_implicit_digest().as_bytes(), is_same, &mut taken);
        taken.pop()
    }

    /// Takes out every entry that `data` satisfies.
    pub fn take_matches(&mut self, data: &Data) -> Vec<PitEntry> {
        let is_match = |entry: &PitEntry| entry.interest.matches(data);
        let mut taken = Vec::new();
        self.take_at(data.name().as_bytes(), is_match, &mut taken);
        if self.usage.prefix_entries > 0 {
            data.name().prefix_bytes().for_each(|prefix| self.take_at(prefix, is_match, &mut taken));
        }
        taken
    }

    /// Takes out every entry that `which` picks, by visiting them all.
    pub fn take_all(&mut self, which: impl Fn(&PitEntry) -> bool) -> Vec<PitEntry> {
        let mut taken = Vec::new();
        self.by_name.retain(|_, entries| {
            taken.extend(entries.extract_if(.., |entry| which(entry)));
            !entries.is_empty()
        });
        taken.iter().for_each(|entry| self.usage.release(entry));
        self.usage.bytes_by_face.retain(|_, bytes| *bytes > 0);
        taken
    }

    fn take_at(&mut self, key: &[u8], which: impl Fn(&PitEntry) -> bool, taken: &mut Vec<PitEntry>) {
        let Some((key, mut entries)) = self.by_name.remove_entry(key) else { return };
        taken.extend(entries.extract_if(.., |entry| which(entry)).inspect(|entry| self.usage.release(entry)));
        if !entries.is_empty() {
            self.by_name.insert(key, entries);
        }
    }
}
