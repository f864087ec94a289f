//! The small part of the view that is always in memory: running totals, and what holders say about themselves.
//! With it, no question about the whole view has to visit every file.

use std::collections::BTreeMap;
use std::sync::Arc;

use hydra_ndn::time::UnixTime;
use hydra_protocol::Namespace;
use hydra_protocol::catalogue::{CopyState, Profile, VersionEntry};
use hydra_protocol::group::{Holder, Standing};

use super::merge::merge_profile;
use super::version::{EntryState, Version};

/// The versions that want the same number of copies and have the same holders.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    /// How many copies they want.
    pub copies: u8,
    /// Who has stored them.
    pub holders: Vec<Arc<Holder>>,
}

/// How many versions there are, and how large they are together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    /// Their number. In a group, each extent counts as one too.
    pub versions: u64,
    pub(crate) size: u128,
    /// How many of them are spread versions, and how many are extents.
    pub(crate) spread: u64,
    pub(crate) extents: u64,
}

impl Sum {
    /// What one copy of each adds up to.
    pub fn bytes(&self) -> u64 {
        self.size.try_into().unwrap_or(u64::MAX)
    }

    pub(super) fn of(version: &Version<'_>) -> Self {
        let (spread, extents) = (version.facts.spread().is_some().into(), version.is_extent().into());
        Self { versions: 1, size: version.facts.size.into(), spread, extents }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.versions += other.versions;
        self.size += other.size;
        self.spread += other.spread;
        self.extents += other.extents;
    }

    fn subtract(&mut self, other: Self) {
        self.versions -= other.versions;
        self.size -= other.size;
        self.spread -= other.spread;
        self.extents -= other.extents;
    }
}

/// Its size depends on the number of nodes and quotas, and not on the number of files.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// All versions together, apart from the trash.
    pub total: Sum,
    pub trash: Sum,
    /// The extents of all versions that exist.
    pub extents: Sum,
    /// These include the trash and the extents, whose copies are kept like any others. Their sizes are what a holder
    /// stores.
    pub groups: BTreeMap<Group, Sum>,
    /// The totals of the namespaces that have a quota. The trash does not count.
    pub metered: BTreeMap<Namespace, Sum>,
    /// The number of entries that are deleted or whose insert has not arrived, and of loose extents.
    pub tombstones: u64,
    pub profiles: BTreeMap<Holder, Profile>,
}

impl Summary {
    /// The number of versions and extents that have copies to keep, in the trash or not.
    pub fn stored_versions(&self) -> u64 {
        self.total.versions + self.trash.versions + self.extents.versions
    }

    /// The groups for which `is_counted` holds, added up.
    pub fn sum_of(&self, is_counted: impl Fn(&Group) -> bool) -> Sum {
        let mut total = Sum::default();
        self.groups.iter().filter(|(group, _)| is_counted(group)).for_each(|(_, sum)| total.add(*sum));
        total
    }

    /// How many versions have a part in a sum of groups. The totals do not say which version an extent belongs to, so
    /// each part counts as another spread version until all of those are counted. The result is therefore never too
    /// low, and is 0 only if the sum is empty.
    pub fn versions_in(&self, sum: Sum) -> u64 {
        let parts = sum.spread + sum.extents;
        sum.versions - parts + parts.min(self.total.spread + self.trash.spread)
    }

    /// The bytes under a metered namespace.
    pub fn usage(&self, namespace: &Namespace) -> u64 {
        self.metered.get(namespace).map_or(0, Sum::bytes)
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

    pub(super) fn add_profile(&mut self, heard: &Profile) {
        merge_profile(
            self.profiles.entry(heard.position.author.clone()).or_insert_with(|| heard.clone()),
            heard,
        );
    }

    pub(super) fn add(&mut self, entry: &VersionEntry) {
        self.tombstones += u64::from(entry.version().is_none());
        self.count(entry, Sum::add);
    }

    pub(super) fn subtract(&mut self, entry: &VersionEntry) {
        self.tombstones -= u64::from(entry.version().is_none());
        self.count(entry, Sum::subtract);
    }

    fn count(&mut self, entry: &VersionEntry, change: fn(&mut Sum, Sum)) {
        let Some(version) = entry.version() else { return };
        let (copies, one) = (version.facts.copies, Sum::of(&version));
        let holders = version.holders(CopyState::Stored).cloned().map(Arc::new).collect();
        let group = Group { copies, holders };
        let mut sum = self.groups.remove(&group).unwrap_or_default();
        change(&mut sum, Sum { size: version.facts.stored_size().into(), ..one });
        if sum.versions > 0 {
            self.groups.insert(group, sum);
        }
        if version.is_extent() {
            return change(&mut self.extents, one);
        }
        if version.is_in_trash() {
            return change(&mut self.trash, one);
        }
        change(&mut self.total, one);
        let metered = self.metered.iter_mut().filter(|(namespace, _)| namespace.contains(&entry.key.name));
        metered.for_each(|(_, sum)| change(sum, one));
    }
}
