//! What really happened, and the invariants that are held against it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hydra_node::decide::Core;
use hydra_node::decide::history::Activity;
use hydra_node::decide::view::CopyState;
use hydra_protocol::NodeName;
use hydra_protocol::group::{Holder, Standing};
use hydra_protocol::manifest::VersionKey;

use super::faults::MAX_ORDINARY_SKEW;
use super::world::{Machine, World};

/// Long enough for the longest back-off, twice over.
const MAX_CALM_HEARTBEATS: u32 = 2000;

#[derive(Default)]
pub struct Truth {
    /// For runs that are too large to check at every step.
    pub checks_are_off: bool,
    /// A sketch of each machine as it was last checked. Most steps change nothing that is.
    checked: BTreeMap<usize, (u32, usize, u64, usize, u64)>,
    published_at: BTreeMap<VersionKey, Duration>,
    /// The inserts whose users heard OK, until they are deleted.
    pub acknowledged: BTreeSet<VersionKey>,
    /// The acknowledged inserts that every machine has had in a synced view at one time.
    known_to_all: BTreeSet<VersionKey>,
    pub may_be_deleted: BTreeSet<VersionKey>,
    pub deleted: BTreeSet<VersionKey>,
    /// Who has synced and announced each upload.
    stored: BTreeMap<VersionKey, BTreeSet<NodeName>>,
    /// For each machine, the deletes that it has seen, and whether it has synced since.
    pub seen_deleted: BTreeMap<usize, BTreeMap<VersionKey, bool>>,
    /// For each trim under way, how many disks have been lost since it began.
    trims: BTreeMap<(usize, VersionKey), usize>,
}

impl Truth {
    pub fn handle_published(&mut self, key: VersionKey, at: Duration) {
        self.published_at.insert(key, at);
    }

    pub fn handle_stored(&mut self, key: &VersionKey, holder: Holder) {
        self.stored.entry(key.clone()).or_default().insert(holder.node);
    }

    /// Returns whether this is news.
    pub fn handle_delete_acknowledged(&mut self, keys: Vec<VersionKey>) -> bool {
        let before = self.deleted.len();
        self.deleted.extend(keys);
        self.deleted.len() > before
    }

    pub fn handle_sync(&mut self, at: usize) {
        self.seen_deleted.entry(at).or_default().values_mut().for_each(|is_synced| *is_synced = true);
    }

    pub fn handle_crash(&mut self, at: usize) {
        self.seen_deleted.entry(at).or_default().retain(|_, is_synced| *is_synced);
    }

    pub fn handle_disk_lost(&mut self) {
        self.trims.values_mut().for_each(|lost| *lost += 1);
    }

    pub fn handle_trim_begun(&mut self, at: usize, key: &VersionKey) {
        self.trims.insert((at, key.clone()), 0);
    }
}

impl World {
    fn violate(&mut self, why: String) {
        self.violation.get_or_insert(why);
    }

    /// Whether a machine has a copy that it has no leave to drop. One that is down has what its disk has.
    pub fn keeps(&self, at: usize, key: &VersionKey) -> bool {
        let machine = &self.machines[at];
        machine.disk.synced.chunks.contains(key)
            && machine.core.as_ref().is_none_or(|core| core.view().is_kept_by(key, &machine.holder))
    }

    pub fn check_acknowledged(&mut self, key: &VersionKey, holders: &[NodeName]) {
        let stored = self.truth.stored.remove(key).unwrap_or_default();
        if holders.iter().filter(|holder| stored.contains(*holder)).count() < self.policy.min_copies.into() {
            self.violate(format!("invariant 1: {key:?} was acknowledged when only {stored:?} had synced it"));
        }
        // Both disks may have been wiped while their answers were on the way.
        if (0..self.machines.len()).any(|at| self.is_member(at) && self.keeps(at, key)) {
            self.truth.acknowledged.insert(key.clone());
        }
    }

    pub fn check_trim(&mut self, at: usize, key: &VersionKey) {
        let lost = self.truth.trims.remove(&(at, key.clone())).unwrap_or(0);
        let left = (0..self.machines.len()).filter(|other| self.keeps(*other, key)).count();
        if left + lost < self.policy.copies.into() && !self.truth.may_be_deleted.contains(key) {
            self.violate(format!(
                "invariant 4: {} dropped {key:?} and left {left}",
                self.machines[at].holder
            ));
        }
    }

    /// Finds the inserts that no machine can have missed through a delay or a partition.
    pub fn note_what_all_know(&mut self) {
        let knows = |machine: &Machine, key| {
            machine.disk.is_synced()
                && machine.core.as_ref().is_some_and(|core| core.view().version(key).is_some())
        };
        let unsure = self.truth.acknowledged.difference(&self.truth.known_to_all);
        let known: Vec<_> =
            unsure.filter(|key| self.machines.iter().all(|machine| knows(machine, *key))).cloned().collect();
        self.truth.known_to_all.extend(known);
    }

    /// A node that would answer questions must know every file that all have known.
    fn check_view_is_whole(&mut self, at: usize) {
        let (machine, truth) = (&self.machines[at], &self.truth);
        let core = machine.core.as_ref().unwrap();
        let mut expected = truth.known_to_all.difference(&truth.may_be_deleted);
        if let Some(key) = expected.find(|key| core.view().version(key).is_none())
            && core.doubt().is_none()
        {
            self.violate(format!("invariant 9: {} has no doubt, and lacks {key:?}", machine.holder));
        }
    }

    /// Runs after every step of the machine `at`.
    pub fn check(&mut self, at: usize) {
        if !self.machines[at].disk.has_whole_view {
            self.check_view_is_whole(at);
        }
        let (elapsed, machine) = (self.elapsed(), &self.machines[at]);
        let (me, view, truth) = (&machine.holder, machine.core.as_ref().unwrap().view(), &mut self.truth);
        let applied = machine.core.as_ref().unwrap().logs().summary().0;
        let state =
            (machine.life, machine.disk.changes, applied, view.tombstones().len(), view.total().versions);
        if truth.checks_are_off || truth.checked.insert(at, state) == Some(state) {
            return;
        }
        let (seen_deleted, mut found) = (truth.seen_deleted.entry(at).or_default(), Vec::new());
        for key in view.tombstones().iter().filter(|key| view.is_deleted(key)) {
            seen_deleted.entry(key.clone()).or_insert(false);
            if truth.may_be_deleted.insert(key.clone()) {
                let age = elapsed - truth.published_at[key] + MAX_ORDINARY_SKEW;
                let may_expire = self.policy.expire_unused_after.is_some_and(|period| age >= period);
                if !may_expire || self.policy.pins.iter().any(|pin| pin.contains(&key.name)) {
                    found.push(format!("{key:?} expired before its time"));
                }
            }
        }
        for (key, version) in view.scan(None).filter_map(|(key, version)| Some((key, version?))) {
            if seen_deleted.contains_key(&key) {
                found.push(format!("invariant 5: {key:?} returned at {me}"));
            }
            if version.state_at(me) == Some(CopyState::Stored) && !machine.disk.synced.chunks.contains(&key) {
                found.push(format!("invariant 2: {me} claims {key:?} and lacks it"));
            }
        }
        let promised = self.truth.acknowledged.difference(&self.truth.may_be_deleted);
        let is_lost = |key: &&VersionKey| !(0..self.machines.len()).any(|at| self.keeps(at, key));
        found.extend(promised.filter(is_lost).map(|key| format!("a file was lost: {key:?}")));
        found.into_iter().for_each(|why| self.violate(why));
        self.check_view_is_whole(at);
    }

    /// Runs until nothing is left to do, and fails with what still is if that never comes.
    pub fn converge(&mut self) -> Result<(), String> {
        let mut verdict = Ok(());
        for _ in 0..MAX_CALM_HEARTBEATS {
            self.run_for(self.policy.heartbeat)?;
            verdict = self.running().try_for_each(|(at, core)| self.is_at_rest(at, core));
            if verdict.is_ok() {
                break;
            }
        }
        verdict
    }

    fn is_at_rest(&self, at: usize, core: &Core) -> Result<(), String> {
        let (machine, (_, first)) = (&self.machines[at], self.running().next().unwrap());
        let (me, view, roll) = (&machine.holder, core.view(), core.member_list(self.now));
        let require = |holds: bool, why: &dyn Fn() -> String| {
            if holds { Ok(()) } else { Err(format!("{me}: {}", why())) }
        };

        let alive = roll.seats.iter().filter(|seat| seat.alive).map(|seat| &seat.holder);
        require(alive.eq(self.running().map(|(at, _)| &self.machines[at].holder)), &|| {
            "liveness is wrong".into()
        })?;
        require(core.logs().all_applied() == first.logs().all_applied(), &|| "its logs differ".into())?;
        let listed = |core: &Core| {
            core.view().entries(None).filter(|e| core.view().version(&e.key).is_some()).collect::<Vec<_>>()
        };
        let (own, others) = (listed(core), listed(first));
        let odd = || {
            own.iter()
                .find(|entry| !others.contains(entry))
                .or(others.iter().find(|entry| !own.contains(entry)))
        };
        require(own == others, &|| format!("invariant 6: views differ in {:?}", odd()))?;
        require(matches!(core.activity(), Activity::Idle(_)), &|| {
            format!("invariant 7: {:?}", core.activity())
        })?;
        require(core.doubt().is_none(), &|| format!("it is in doubt: {:?}", core.doubt()))?;
        require(core.rebalance().is_none(), &|| "its rebalance never ends".into())?;

        for key in &self.truth.deleted {
            require(view.version(key).is_none(), &|| format!("invariant 5: {key:?} is listed"))?;
        }
        for key in self.truth.acknowledged.difference(&self.truth.may_be_deleted) {
            require(view.version(key).is_some(), &|| format!("{key:?} is not listed"))?;
        }
        let staying =
            roll.seats.iter().filter(|seat| seat.alive && seat.standing == Standing::Active).count();
        for (key, version) in view.scan(None).filter_map(|(key, version)| Some((key, version?))) {
            let live: Vec<_> = roll.live(&version, CopyState::Stored).collect();
            let counted = live.iter().filter(|seat| seat.standing == Standing::Active).count();
            let is_orphan = live.is_empty() && !self.truth.acknowledged.contains(&key);
            let is_doomed = self.truth.may_be_deleted.contains(&key) && live.is_empty();
            let wanted = staying.min(version.facts.copies.into());
            require(counted == wanted || is_orphan || is_doomed, &|| {
                format!("{key:?} has {counted} copies")
            })?;
        }
        let standing = view.standing(me);
        let may_be_stuck = standing == Standing::Leaving && staying < self.policy.copies.into();
        let wanted = if machine.is_asked_to_leave { Standing::Left } else { Standing::Active };
        require(standing == wanted || (may_be_stuck && machine.is_asked_to_leave), &|| {
            format!("it is {standing:?}")
        })
    }
}
