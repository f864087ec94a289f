//! The global view: what every node's group messages add up to.
//!
//! Each fact is a set that only grows or a value that only its author's later messages replace. So
//! the same messages give the same view in any order and with any repeats, and no clock is read.

mod change;
mod copies;
mod slot;
mod totals;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use copies::Pool;
use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
pub use hydra_protocol::catalogue::{CopyState, Facts};
use hydra_protocol::catalogue::{Entry, Profile};
use hydra_protocol::group::{Holder, Standing};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::{FileName, Namespace};
use slot::Slot;
pub use slot::Version;
use totals::Totals;
pub use totals::{Group, Sum};

/// Every file, its versions and their copies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GlobalView {
    /// Each file's slots are sorted by id.
    files: BTreeMap<FileName, Box<[Slot]>>,
    /// The slots that are no version: the deleted, and those whose insert has not arrived.
    tombstones: BTreeSet<VersionKey>,
    profiles: BTreeMap<Holder, Profile>,
    totals: Totals,
    pool: Pool,
    /// One shared copy of each publisher's name, however many files mention it.
    publishers: BTreeSet<Name>,
}

impl GlobalView {
    /// A file's versions, the current one first.
    pub fn versions(&self, name: &FileName) -> Vec<Version<'_>> {
        let mut versions: Vec<_> =
            self.files.get(name).into_iter().flatten().filter_map(Slot::version).collect();
        versions.sort_by_key(|version| std::cmp::Reverse(version.precedence()));
        versions
    }

    /// One version, if it exists.
    pub fn version(&self, key: &VersionKey) -> Option<Version<'_>> {
        self.slot(key)?.version()
    }

    /// Whether a version has a tombstone.
    pub fn is_deleted(&self, key: &VersionKey) -> bool {
        self.slot(key).is_some_and(Slot::is_deleted)
    }

    /// The current version of each file under `prefix` whose name comes after `after`, in order.
    pub fn list<'a>(
        &'a self,
        prefix: &'a Namespace,
        after: Option<&'a FileName>,
    ) -> impl Iterator<Item = (&'a FileName, Version<'a>)> {
        self.under(prefix, after).filter_map(|(name, slots)| {
            Some((name, slots.iter().filter_map(Slot::version).max_by_key(Version::precedence)?))
        })
    }

    /// Every version of every file.
    pub fn all(&self) -> impl Iterator<Item = (&FileName, Version<'_>)> {
        self.slots_after(None).filter_map(|(name, slot)| Some((name, slot.version()?)))
    }

    /// Every key after `after` that anything is known of, in order, with its version if that exists.
    pub fn scan<'a>(
        &'a self,
        after: Option<&'a VersionKey>,
    ) -> impl Iterator<Item = (VersionKey, Option<Version<'a>>)> {
        let key = |name: &FileName, slot: &Slot| VersionKey { name: name.clone(), id: slot.id };
        self.slots_after(after).map(move |(name, slot)| (key(name, slot), slot.version()))
    }

    /// All that is known of every key after `after`, in order.
    pub fn entries<'a>(&'a self, after: Option<&'a VersionKey>) -> impl Iterator<Item = Entry> {
        self.slots_after(after).map(|(name, slot)| slot.entry(name))
    }

    /// All that is known of one key.
    pub fn entry(&self, key: &VersionKey) -> Option<Entry> {
        Some(self.slot(key)?.entry(&key.name))
    }

    /// Whether `holder` has said that it stores a version that is not known to be deleted.
    pub fn is_kept_by(&self, key: &VersionKey, holder: &Holder) -> bool {
        self.slot(key)
            .is_some_and(|slot| !slot.is_deleted() && slot.state_at(holder) == Some(CopyState::Stored))
    }

    /// The keys whose upload was placed on `holder`, and of which it has said nothing.
    pub(super) fn unconfirmed_placements(&self, holder: &Holder) -> impl Iterator<Item = VersionKey> {
        let is_silent =
            |slot: &Slot| slot.copies.iter().any(|copy| copy.sequence == 0 && **copy.holder == *holder);
        let found = self.slots_after(None).filter(move |(_, slot)| is_silent(slot));
        found.map(|(name, slot)| VersionKey { name: name.clone(), id: slot.id })
    }

    /// The keys that are deleted, or whose insert has not arrived.
    pub fn tombstones(&self) -> &BTreeSet<VersionKey> {
        &self.tombstones
    }

    /// All versions together.
    pub fn total(&self) -> Sum {
        self.totals.total
    }

    /// The versions, by who stores them and how many copies they want.
    pub fn groups(&self) -> impl Iterator<Item = (&Group, &Sum)> {
        self.totals.groups.iter()
    }

    /// The bytes under a namespace that [`Self::meter`] was given.
    pub fn usage(&self, namespace: &Namespace) -> u64 {
        self.totals.metered.get(namespace).map_or(0, Sum::bytes)
    }

    /// Keeps totals for these namespaces from now on.
    pub fn meter<'a>(&mut self, namespaces: impl IntoIterator<Item = &'a Namespace>) {
        let add_up = |namespace| {
            let mut sum = Sum::default();
            let versions = self.under(namespace, None).flat_map(|(_, slots)| slots).filter_map(Slot::version);
            versions.for_each(|version| sum.add(version.facts.size));
            sum
        };
        let sum =
            |namespace| self.totals.metered.get(namespace).copied().unwrap_or_else(|| add_up(namespace));
        self.totals.metered = namespaces.into_iter().map(|space| (space.clone(), sum(space))).collect();
    }

    /// What each holder has said about itself.
    pub fn profiles(&self) -> impl Iterator<Item = &Profile> {
        self.profiles.values()
    }

    /// How far a holder has come in leaving.
    pub fn standing(&self, holder: &Holder) -> Standing {
        self.profiles.get(holder).map(|profile| profile.standing).unwrap_or_default()
    }

    /// Whether a holder has ever begun to leave.
    pub fn has_ever_left(&self, holder: &Holder) -> bool {
        self.profiles.get(holder).is_some_and(|profile| profile.position.sequence > 0)
    }

    /// The latest rebalance in which a holder has done its part.
    pub fn rebalanced(&self, holder: &Holder) -> UnixTime {
        self.profiles.get(holder).map(|profile| profile.rebalanced).unwrap_or_default()
    }

    fn under<'a>(
        &'a self,
        prefix: &'a Namespace,
        after: Option<&'a FileName>,
    ) -> impl Iterator<Item = (&'a FileName, &'a Box<[Slot]>)> {
        let start = match after.map(FileName::as_str).filter(|after| *after >= prefix.as_str()) {
            Some(after) => Bound::Excluded(after),
            None => Bound::Included(prefix.as_str()),
        };
        let files = self.files.range::<str, _>((start, Bound::Unbounded));
        files
            .take_while(|(name, _)| name.as_str().starts_with(prefix.as_str()))
            .filter(|(name, _)| prefix.contains(name))
    }

    fn slots_after<'a>(
        &'a self,
        after: Option<&'a VersionKey>,
    ) -> impl Iterator<Item = (&'a FileName, &'a Slot)> {
        let start = after.map_or(Bound::Unbounded, |after| Bound::Included(after.name.as_str()));
        self.files.range::<str, _>((start, Bound::Unbounded)).flat_map(move |(name, slots)| {
            let passed = after.filter(|after| after.name == *name);
            let from = passed.map_or(0, |after| slots.partition_point(|slot| slot.id <= after.id));
            slots[from..].iter().map(move |slot| (name, slot))
        })
    }

    fn slot(&self, key: &VersionKey) -> Option<&Slot> {
        let slots = self.files.get(&key.name)?;
        slots.binary_search_by_key(&key.id, |slot| slot.id).ok().map(|place| &slots[place])
    }
}
