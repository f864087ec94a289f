//! What must hold for spread versions and their extents: at the commit, after every step, and once the faults have
//! stopped.

use hydra_node::decide::Core;
use hydra_node::decide::view::{CopyState, GlobalView};
use hydra_protocol::catalogue::Page;
use hydra_protocol::manifest::VersionKey;

use super::convergence::require;
use super::world::World;

impl World {
    /// Whether a machine has a copy of `extent`, and cannot come to take it for loose by forgetting `version`.
    pub fn keeps_for_good(&self, at: usize, version: &VersionKey, extent: &VersionKey) -> bool {
        self.keeps(at, extent) && self.machines[at].disk.synced.has_insert(version)
    }

    /// Takes note of every upload whose extents a machine may give up if it is hurried now.
    pub fn note_hurry(&mut self, at: usize) {
        let view = self.core(at).view();
        let loose = view.tombstones().iter().filter(|key| key.name.is_of_extent());
        let versions: Vec<_> = loose.map(|extent| self.truth.version_of(extent).clone()).collect();
        for version in versions {
            self.truth.spread.entry(version).and_modify(|history| history.was_hurried = true);
        }
    }

    /// Runs when the first holder is asked to store a version, which need not be spread.
    pub fn check_extents_were_stored(&mut self, version: &VersionKey) {
        let copies = |extent| self.truth.commits.get(extent).map_or(0, |commit| commit.stored_by.len());
        let least = usize::from(self.policy.min_copies);
        if let Some(extent) = self.truth.extents_of(version).iter().find(|extent| copies(*extent) < least) {
            self.violate(format!("whole or not at all: {version:?} is published without {extent:?}"));
        }
    }

    /// Runs when the user of a version hears OK. A disk that has been lost since the upload began may have counted.
    pub fn check_extents_are_held(&mut self, version: &VersionKey) {
        let Some(history) = self.truth.spread.get(version) else { return };
        let lost = self.truth.disks_lost - history.disks_lost_before;
        let held =
            |extent| (0..self.machines.len()).filter(|at| self.keeps_for_good(*at, version, extent)).count();
        let weak = history.extents.iter().find(|extent| held(*extent) + lost < self.policy.min_copies.into());
        if let Some(extent) = weak.filter(|_| !self.truth.may_be_deleted.contains(version)) {
            let held = held(extent);
            self.violate(format!(
                "invariant 1: {version:?} was acknowledged when {held} held {extent:?} for good"
            ));
        }
    }

    /// An extent counts exactly while its version exists, and its holder has it even while it is loose.
    pub fn check_extents(&mut self, at: usize) {
        let (view, machine) = (self.core(at).view(), &self.machines[at]);
        let (holder, extents) =
            (&machine.holder, view.entries(None).take_while(|it| it.key.name.is_of_extent()));
        let fault = extents.into_iter().find_map(|entry| {
            let key = &entry.key;
            let is_in_a_version = entry.facts.is_some() && view.version(self.truth.version_of(key)).is_some();
            if view.version(key).is_some() != is_in_a_version {
                return Some(format!("invariant 6: {holder} has the wrong mark on {key:?}"));
            }
            (view.is_kept_by(key, holder) && !machine.disk.synced.chunks.contains(key))
                .then(|| format!("invariant 2: {holder} claims {key:?} and lacks it"))
        });
        fault.into_iter().for_each(|why| self.violate(why));
    }

    pub fn check_extents_at_rest(&self, core: &Core) -> Result<(), String> {
        let (view, members) = (core.view(), core.member_list(self.now));
        for version in self.truth.spread.keys().filter(|version| view.version(version).is_some()) {
            for extent in self.truth.extents_of(version) {
                let is_right = view.version(extent).is_some() || self.truth.may_be_lost(extent);
                require(is_right, || format!("whole or not at all: {version:?} lacks {extent:?}"))?;
            }
        }
        let loose = view.tombstones().iter().filter(|key| key.name.is_of_extent());
        for entry in loose.filter_map(|key| view.entry(key)) {
            let mut stored = entry.words.iter().filter(|copy| copy.state == CopyState::Stored);
            let kept = stored.find(|copy| members.holder(&copy.holder).is_some_and(|member| member.alive));
            require(kept.is_none(), || {
                let copies = |core: &Core| core.view().entry(&entry.key).map(|entry| entry.words);
                let in_each_view: Vec<_> = self.running().map(|(_, core)| copies(core)).collect();
                format!("the loose extent {:?} is kept; the nodes know of {in_each_view:?}", entry.key)
            })?;
        }
        require(core.unfinished_uploads() == 0, || "it waits for an upload that has ended".into())?;
        let (_, first) = self.running().next().unwrap();
        let is_alike = self.has_first_release_nodes || core.extent_len() == first.extent_len();
        require(is_alike, || "it would divide a file differently".into())
    }

    /// The running totals must be those of a view that is made afresh from the same entries.
    pub fn check_totals(&self, at: usize) -> Result<(), String> {
        let (view, mut fresh) = (self.core(at).view(), GlobalView::default());
        let (entries, profiles) = (view.entries(None).collect(), view.profiles().cloned().collect());
        fresh.merge_page(None, &Page { entries, profiles, last: true, ..Page::default() });
        fresh.meter(self.machines[at].policy.quotas.iter().map(|quota| &quota.namespace));
        require(fresh == *view, || "invariant 6: its totals are not those of its entries".into())
    }
}
