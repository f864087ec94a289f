//! The invariants that must hold whatever the faults: when a user is answered, and after every step.
//!
//! The numbers are those of `docs/design/durability.md`.

use hydra_node::decide::view::CopyState;
use hydra_protocol::group::Record;
use hydra_protocol::manifest::{Manifest, VersionId, VersionKey};
use hydra_protocol::peer::Position;
use hydra_protocol::signed::Signed;
use hydra_protocol::{FileName, Namespace, NodeName};

use super::faults::MAX_ORDINARY_SKEW;
use super::truth::{CommitHistory, Fingerprint};
use super::world::{Machine, World};

impl World {
    /// Whether a machine has a copy that it may not drop. A machine that is down keeps whatever its disk has.
    pub fn keeps(&self, at: usize, key: &VersionKey) -> bool {
        let Machine { disk, core, holder, .. } = &self.machines[at];
        let mut unreadable = disk.synced.damaged.iter().flat_map(|message| &message.records);
        disk.synced.chunks.contains(key)
            && (core.as_ref().is_none_or(|core| core.view().is_kept_by(key, holder))
                || unreadable.any(|record| matches!(record, Record::Store(stored) if stored == key)))
    }

    /// Finds the inserts that no machine can have missed through a delay or a partition.
    pub fn note_what_all_know(&mut self) {
        let knows = |machine: &Machine, key| {
            machine.disk.is_synced()
                && machine.core.as_ref().is_some_and(|core| core.view().version(key).is_some())
        };
        let unsure = self.truth.acknowledged.difference(&self.truth.known_to_all);
        let all_know = |part| self.machines.iter().all(|machine| knows(machine, part));
        let known: Vec<_> = unsure.filter(|key| self.truth.parts_of(key).all(all_know)).cloned().collect();
        self.truth.known_to_all.extend(known);
    }

    pub fn note_commit_begun(&mut self, at: usize, manifest: &Signed<Manifest>) {
        let peers = self.core(at).membership().alive().map(|(node, _)| node.clone());
        let history = CommitHistory {
            generation: manifest.body().generation,
            live_nodes: peers.chain([self.name_of(at)]).collect(),
            crashes_before: self.truth.crashes,
            had_failure: false,
            stored_by: Default::default(),
        };
        // The upload of an extent may be repeated.
        self.truth.commits.entry(manifest.key()).or_insert(history);
    }

    pub fn check_insert_acknowledged(&mut self, key: &VersionKey, holders: &[NodeName]) {
        let stored_by = &self.truth.commits[key].stored_by;
        if holders.iter().filter(|holder| stored_by.contains(*holder)).count() < self.policy.min_copies.into()
        {
            self.violate(format!(
                "invariant 1: {key:?} was acknowledged when only {stored_by:?} had synced it"
            ));
        }
        self.check_no_race_was_won_twice(key);
        self.check_extents_are_held(key);
        // Both disks may have been wiped while their answers were on the way.
        let members = || (0..self.machines.len()).filter(|at| self.is_member(*at));
        let is_held = |extent| members().any(|at| self.keeps_for_good(at, key, extent));
        if members().any(|at| self.keeps(at, key)) && self.truth.extents_of(key).iter().all(is_held) {
            self.truth.acknowledged.insert(key.clone());
        }
    }

    /// Two inserts of one name and generation may both hear OK only if something has failed, or their coordinators
    /// disagree about which nodes are alive, or nodes of the first release take part.
    fn check_no_race_was_won_twice(&mut self, key: &VersionKey) {
        let truth = &self.truth;
        let is_undisturbed =
            |commit: &CommitHistory| !commit.had_failure && commit.crashes_before == truth.crashes;
        let ours = &truth.commits[key];
        if self.has_first_release_nodes || !is_undisturbed(ours) || truth.may_be_withdrawn(key) {
            return;
        }
        let first = VersionKey { name: key.name.clone(), id: VersionId([0; 32]) };
        let mut same_name = truth.acknowledged.range(first..).take_while(|other| other.name == key.name);
        let is_rival = |other: &&VersionKey| {
            let theirs = &truth.commits[*other];
            (theirs.generation, &theirs.live_nodes) == (ours.generation, &ours.live_nodes)
                && is_undisturbed(theirs)
                && !truth.may_be_withdrawn(other)
        };
        if let Some(rival) = same_name.find(is_rival) {
            self.violate(format!("the lock on a name: both {rival:?} and {key:?} were acknowledged"));
        }
    }

    /// `position` is where the delete was logged. A disk that has been lost since then may have had it.
    pub fn check_delete_acknowledged(
        &mut self,
        keys: Vec<VersionKey>,
        position: &Position,
        disks_lost_before: usize,
        is_to_trash: bool,
    ) {
        let synced = self.machines.iter().filter(|machine| machine.disk.synced.covers(position)).count();
        if synced + (self.truth.disks_lost - disks_lost_before) < self.policy.min_copies.into() {
            self.violate(format!("the quorum of a delete: only {synced} nodes had synced that of {keys:?}"));
        }
        if (0..self.machines.len())
            .any(|at| self.is_member(at) && self.machines[at].disk.synced.covers(position))
        {
            if is_to_trash { self.truth.trashed.extend(keys) } else { self.truth.deleted.extend(keys) }
        }
    }

    /// Runs when a node begins to log that the time of these versions in the trash is over.
    pub fn check_trash_is_due(&mut self, keys: Vec<VersionKey>) {
        let (period, now) = (self.trash_for.unwrap(), self.elapsed() + MAX_ORDINARY_SKEW);
        if let Some(key) = keys.iter().find(|key| now < self.truth.may_be_trashed[*key] + period) {
            self.violate(format!("{key:?} left the trash before its time"));
        }
        self.truth.may_be_deleted.extend(keys);
    }

    /// Takes note that the machine `witness` tells the machine `asker` that it has a copy.
    pub fn note_confirmation(&mut self, witness: usize, asker: usize, key: &VersionKey) {
        let is_true = self.keeps(witness, key);
        if let Some(trim) = self.truth.trims.get_mut(&(asker, key.clone())).filter(|_| is_true) {
            trim.confirmed_by.insert(witness);
        }
    }

    pub fn check_trim(&mut self, at: usize, key: &VersionKey) {
        let trim = self.truth.trims.remove(&(at, key.clone())).expect("the trim has begun");
        let (confirmed, wanted) = (trim.confirmed_by.len(), usize::from(self.policy.copies));
        let left = (0..self.machines.len()).filter(|other| self.keeps(*other, key)).count();
        let lost = self.truth.disks_lost - trim.disks_lost_before;
        if (confirmed < wanted || left + lost < wanted)
            && !self.truth.may_be_deleted.contains(self.truth.version_of(key))
        {
            let holder = &self.machines[at].holder;
            self.violate(format!(
                "invariant 4: {holder} dropped {key:?}; {confirmed} confirmed and {left} are left"
            ));
        }
    }

    pub fn check_lookup(&mut self, at: usize, name: &FileName, found: &[VersionId]) {
        // A version may have expired in the very step that answers.
        self.note_deletes_seen(at);
        let missed = self.truth.must_be_found().find(|key| key.name == *name && !found.contains(&key.id));
        if let Some(key) = missed.cloned() {
            self.violate(format!(
                "invariant 9: a lookup at {} did not find {key:?}",
                self.machines[at].holder
            ));
        }
    }

    pub fn check_listing(&mut self, at: usize, folder: &Namespace, listed: &[FileName]) {
        self.note_deletes_seen(at);
        let missed =
            self.truth.must_be_found().find(|key| folder.contains(&key.name) && !listed.contains(&key.name));
        if let Some(key) = missed.cloned() {
            self.violate(format!("invariant 9: a listing at {} left out {key:?}", self.machines[at].holder));
        }
    }

    /// Runs after every step of the machine `at`.
    pub fn check_step(&mut self, at: usize) {
        if self.truth.skips_step_checks {
            return;
        }
        let (machine, core) = (&self.machines[at], self.core(at));
        let fingerprint = Fingerprint {
            starts: machine.starts,
            disk_changes: machine.disk.changes,
            messages_applied: core.logs().summary().0,
            tombstones: core.view().tombstones().len(),
            versions: core.view().total().versions,
        };
        let has_changed = self.truth.last_checked.insert(at, fingerprint) != Some(fingerprint);
        if has_changed {
            self.note_deletes_seen(at);
            self.check_versions(at);
            self.check_extents(at);
            self.check_nothing_is_lost();
        }
        if has_changed || !self.machines[at].disk.has_whole_view {
            self.check_view_is_whole(at);
        }
    }

    /// A tombstone that no user asked for must come from an expiry that was due.
    fn note_deletes_seen(&mut self, at: usize) {
        let view = self.core(at).view();
        let deleted: Vec<_> = view.tombstones().iter().filter(|key| view.is_deleted(key)).cloned().collect();
        let trashed: Vec<_> =
            view.scan(None).filter_map(|(key, version)| version?.is_in_trash().then_some(key)).collect();
        for key in trashed {
            if !self.truth.may_be_trashed.contains_key(&key) {
                self.violate(format!("{key:?} is in the trash, but nobody deleted it"));
            }
            self.truth.seen_trashed.entry(at).or_default().entry(key).or_insert(false);
        }
        for key in deleted {
            self.truth.seen_deleted.entry(at).or_default().entry(key.clone()).or_insert(false);
            if self.truth.may_be_deleted.insert(key.clone()) {
                let age = self.elapsed() - self.truth.published_at[&key] + MAX_ORDINARY_SKEW;
                let may_expire = self.policy.expire_unused_after.is_some_and(|period| age >= period);
                if !may_expire || self.policy.pins.iter().any(|pin| pin.contains(&key.name)) {
                    self.violate(format!("{key:?} expired before its time"));
                }
            }
        }
    }

    fn check_versions(&mut self, at: usize) {
        let (Machine { holder, disk, .. }, seen_deleted) =
            (&self.machines[at], self.truth.seen_deleted.get(&at));
        let fault = self.core(at).view().scan(None).find_map(|(key, version)| {
            let is_claimed = version?.state_at(holder) == Some(CopyState::Stored);
            let was_trashed = self.truth.seen_trashed.get(&at).is_some_and(|seen| seen.contains_key(&key));
            if seen_deleted.is_some_and(|seen| seen.contains_key(&key))
                || (was_trashed && !version?.is_in_trash())
            {
                return Some(format!("invariant 5: {key:?} returned at {holder}"));
            }
            (is_claimed && !disk.synced.chunks.contains(&key))
                .then(|| format!("invariant 2: {holder} claims {key:?} and lacks it"))
        });
        fault.into_iter().for_each(|why| self.violate(why));
    }

    fn check_nothing_is_lost(&mut self) {
        let is_lost = |part: &&VersionKey| !(0..self.machines.len()).any(|at| self.keeps(at, part));
        let lost = self.truth.must_be_kept().flat_map(|key| self.truth.parts_of(key)).find(is_lost);
        if let Some(key) = lost.cloned() {
            self.violate(format!("a file was lost: {key:?}"));
        }
    }

    /// A node with no doubt may label its folder as whole, so it must know every file even if no user asks.
    fn check_view_is_whole(&mut self, at: usize) {
        let core = self.core(at);
        let lacking = self
            .truth
            .must_be_known()
            .flat_map(|key| self.truth.parts_of(key))
            .find(|key| core.view().version(key).is_none());
        if let Some(key) = lacking.filter(|_| core.doubt().is_none()).cloned() {
            self.violate(format!(
                "invariant 9: {} has no doubt, and lacks {key:?}",
                self.machines[at].holder
            ));
        }
    }
}
