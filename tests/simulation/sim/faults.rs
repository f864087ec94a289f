//! One run: a federation drawn from the seed, a time of faults and commands, and then calm.

use std::time::Duration;

use hydra_node::decide::assignment::Task;
use hydra_protocol::group::{GroupMessage, Holder, Record, Standing, Trashing};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;
use hydra_protocol::policy::Quota;

use super::disk::{Disk, Health};
use super::network::Network;
use super::node::Tasks;
use super::statements::{EPOCH, NAMES};
use super::world::{Counts, Machine, PLENTY_BYTES, World};

const HEARTBEAT: Duration = Duration::from_secs(1);
const FAULT_SECONDS: u64 = 80;
const MAX_MACHINES: usize = 7;
/// How far ahead a machine's clock may be. In half of the runs, one clock is much further off.
pub const MAX_ORDINARY_SKEW: Duration = Duration::from_secs(2);

/// How far the timers of a hurried holder are ahead. It is more than the longest wait for an unfinished upload.
const HURRY: Duration = Duration::from_secs(601);

/// Returns how often each kind of thing happened, or the first violation.
pub fn run(seed: u64) -> Result<Counts, String> {
    run_with(seed, seed % 2 == 1)
}

/// Like [`run`], but the seed does not decide whether users insert spread versions.
pub fn run_with(seed: u64, has_extents: bool) -> Result<Counts, String> {
    let mut world = random_federation(seed, has_extents);
    let (mean_pause, names) = (HEARTBEAT * world.rng.u32(2..12), world.rng.u8(2..8));
    let mut next_fault = Duration::ZERO;
    while world.elapsed() < Duration::from_secs(FAULT_SECONDS) {
        if world.elapsed() >= next_fault {
            world.fault();
            next_fault = world.elapsed() + world.up_to(mean_pause);
        }
        world.note_what_all_know();
        world.command(names);
        let pause = world.up_to(HEARTBEAT * 2);
        world.run_for(pause)?;
    }
    world.stop_faults();
    world.converge()?;
    Ok(world.counts)
}

pub fn may_have_trash(seed: u64) -> bool {
    seed % 3 == 2
}

fn random_federation(seed: u64, has_extents: bool) -> World {
    let mut world = World::new(seed, HEARTBEAT);
    let (rng, policy) = (&mut world.rng, &mut world.policy);
    (world.compact_after, world.page_entries) = (rng.u64(4..40), rng.usize(1..6));
    (world.has_faults, world.has_first_release_nodes) = (true, rng.u8(..4) == 0);
    policy.repair_grace = HEARTBEAT * rng.u32(..4);
    if rng.u8(..4) == 0 {
        (policy.expire_unused_after, policy.expiry_since) = (Some(HEARTBEAT * 24), Some(EPOCH));
        policy.pins = vec!["/keep".parse().unwrap()];
    }
    if rng.u8(..4) == 0 {
        policy.quotas = vec![Quota { namespace: "/scratch".parse().unwrap(), bytes: 6 << 20 }];
    }
    if may_have_trash(seed) && !world.has_first_release_nodes {
        // The longer time outlasts the run, so that the copies in the trash are still there to count at its end.
        world.trash_for = Some(HEARTBEAT * if rng.bool() { 25 } else { 100_000 });
    }
    if has_extents {
        (world.has_extents, world.keep_abandoned) = (true, HEARTBEAT * if rng.u8(..4) == 0 { 40 } else { 0 });
    }
    (0..rng.usize(3..6)).for_each(|_| _ = world.join());
    if world.rng.bool() {
        world.machines[0].clock_ahead = Duration::from_secs(240);
    }
    world
}

impl World {
    /// Enrols and starts one more node, and returns its index.
    pub fn join(&mut self) -> usize {
        let at = self.machines.len();
        let node: hydra_protocol::NodeName = format!("n{at:03}.site{}", at % 2).parse().unwrap();
        self.policy.roster.push(node.clone());
        self.policy.version += 1;
        let clock_ahead = self.up_to(MAX_ORDINARY_SKEW);
        self.machines.push(Machine {
            holder: Holder { node, incarnation: (EPOCH + self.elapsed()).secs() },
            core: None,
            tasks: Tasks::default(),
            starts: 0,
            disk: Disk::default(),
            free_bytes: PLENTY_BYTES,
            // With the third machine the extents get shorter, but only at the nodes that have heard from it.
            capacity_bytes: 128 << (20 + (at + 1) % 3),
            policy: self.policy.clone(),
            clock_ahead,
            is_asked_to_leave: false,
            received_bytes: 0,
        });
        self.start(at);
        at
    }

    /// Sends users' commands about one name, of which each folder has `names`.
    fn command(&mut self, names: u8) {
        let folder = if self.rng.bool() { "keep" } else { "scratch" };
        let name = format!("/{folder}/{}", self.rng.u8(..names));
        // Often there are several at once, so that they race.
        for _ in 0..self.rng.u8(1..4) {
            let Some(at) = self.random_running_member() else { return };
            let commands = [Self::insert, Self::insert, Self::insert, Self::delete, Self::read, Self::list];
            let is_undelete = self.trash_for.is_some() && self.rng.u8(..5) == 0;
            let command = match self.has_extents.then(|| self.rng.u8(..8)) {
                _ if is_undelete => Self::undelete,
                Some(0) => Self::copy_to_another_name,
                _ => self.rng.choice(commands).unwrap(),
            };
            let (name, delay) = (name.clone(), self.up_to(HEARTBEAT / 10));
            self.later(at, delay, move |world| command(world, at, &name));
        }
    }

    fn fault(&mut self) {
        let (at, kind) = (self.rng.usize(..self.machines.len()), self.rng.u8(..18));
        let (is_up, span) = (self.machines[at].core.is_some(), self.up_to(HEARTBEAT * 25));
        match kind {
            0 | 1 => {
                let loss = if self.rng.bool() { self.rng.f64() * 0.3 } else { self.rng.f64() * 0.02 };
                let (repeats, max_delay) = (self.rng.f64() * 0.2, self.up_to(HEARTBEAT * 2 / 5));
                self.network =
                    Network { loss, repeats, max_delay, cuts: std::mem::take(&mut self.network.cuts) };
                self.note("network change", at, (loss, max_delay));
            }
            2..=4 => self.partition(span),
            5..=8 if is_up => {
                self.crash(at);
                self.restart_after(at, if kind == 5 { span / 100 } else { span });
            }
            9 if self.can_be_lost(at) => {
                self.wipe(at);
                self.restart_after(at, span / 4);
            }
            10 => {
                self.machines[at].disk.is_full = true;
                self.note("full disk", at, span);
                self.after(span, move |world| world.machines[at].disk.is_full = false);
            }
            11 if self.machines.len() < MAX_MACHINES => {
                let joiner = self.join();
                self.note("join", joiner, ());
            }
            12 if self.machines[at].is_asked_to_leave || self.staying() > 3 => {
                self.machines[at].is_asked_to_leave ^= true;
                self.note("asked to leave or stay", at, self.machines[at].is_asked_to_leave);
                self.switch_off_once_left(at, span * 2);
            }
            13 if self.is_member(at) && self.staying() > 3 && self.can_be_lost(at) => {
                self.remove(at, span * 2)
            }
            14 => {
                self.policy.rebalance = Some(EPOCH + self.elapsed());
                self.policy.version += 1;
                self.note("rebalance", at, ());
            }
            15 if is_up => self.fail_next_sync(at, span),
            16 | 17 if is_up => self.damage_own_message(at, span / 4),
            _ => {}
        }
    }

    /// In some commits of a spread version, makes nodes give up its extents at the worst moment. The waits are far too
    /// long for that to happen by chance, and no acknowledged version may depend on them.
    pub fn maybe_hurry_holders(&mut self, version: &VersionKey) {
        if !self.has_faults || self.rng.u8(..5) > 0 {
            return;
        }
        let limit = self.network.max_delay * 16 + HEARTBEAT / 10;
        for at in 0..self.machines.len() {
            let delay = self.up_to(limit);
            self.later(at, delay, move |world| {
                world.note_hurry(at);
                world.release_loose_extents(at, HURRY);
            });
        }
        self.note("hurry", 0, version);
    }

    /// Makes a disk fail its next sync. An admin restarts the node after `span`.
    fn fail_next_sync(&mut self, at: usize, span: Duration) {
        if self.machines[at].disk.health == Health::Sound {
            self.machines[at].disk.health = Health::FailsNextSync;
        }
        self.note("failing disk", at, span);
        self.after(span, move |world| {
            if world.machines[at].disk.health != Health::Sound {
                world.crash(at);
                world.start(at);
            }
        });
    }

    /// Stops a machine for `span`, and damages a message in which it announced a copy. Every other member must have
    /// that message, because otherwise only an admin could mend the log.
    fn damage_own_message(&mut self, at: usize, span: Duration) {
        let others = || (0..self.machines.len()).filter(|other| *other != at && self.is_member(*other));
        let only_adds =
            |record: &Record| matches!(record, Record::Insert(_) | Record::Claim(_) | Record::Store(_));
        let is_announcement = |message: &&GroupMessage| {
            message.author == self.machines[at].holder
                && message.records.iter().all(only_adds)
                && message.records.iter().any(|record| matches!(record, Record::Store(_)))
        };
        let candidates: Vec<_> = (self.machines[at].disk.synced.messages.values().filter(is_announcement))
            .map(|message| Position { author: message.author.clone(), sequence: message.sequence })
            .filter(|position| others().all(|other| self.machines[other].disk.synced.covers(position)))
            .collect();
        let Some(position) = self.rng.choice(candidates).filter(|_| !self.has_damage()) else { return };
        self.crash(at);
        self.machines[at].disk.damage(&position);
        self.note("damage", at, position.sequence);
        self.restart_after(at, span);
    }

    fn has_damage(&self) -> bool {
        self.machines.iter().any(|machine| machine.disk.synced.damaged.is_some())
    }

    /// Stops a machine and gives it an empty disk.
    pub fn wipe(&mut self, at: usize) {
        self.crash(at);
        self.truth.disks_lost += 1;
        self.truth.seen_deleted.remove(&at);
        self.truth.seen_trashed.remove(&at);
        let incarnation = (EPOCH + self.elapsed()).secs().max(self.machines[at].holder.incarnation + 1);
        (self.machines[at].disk, self.machines[at].holder.incarnation) = (Disk::default(), incarnation);
        // The policy went with the disk, and the node gets the current one as it enrols again.
        self.machines[at].policy = self.policy.clone();
        self.note("wipe", at, ());
    }

    /// Stops a machine and takes its node off the roster.
    pub fn remove_for_good(&mut self, at: usize) {
        let node = self.machines[at].holder.node.clone();
        self.crash(at);
        self.truth.disks_lost += 1;
        self.policy.roster.retain(|member| *member != node);
        self.policy.revocations.push(NAMES.node(&node));
        self.policy.version += 1;
    }

    fn staying(&self) -> usize {
        (0..self.machines.len())
            .filter(|at| self.is_member(*at) && !self.machines[*at].is_asked_to_leave)
            .count()
    }

    fn partition(&mut self, span: Duration) {
        let sides: Vec<_> = (0..self.machines.len()).map(|_| self.rng.bool()).collect();
        let (is_one_way, places) = (self.rng.u8(..3) == 0, || 0..sides.len());
        let pairs = places().flat_map(|from| places().map(move |to| (from, to)));
        let cuts: Vec<_> =
            pairs.filter(|(from, to)| sides[*from] != sides[*to] && (sides[*from] || !is_one_way)).collect();
        self.network.cuts.extend(&cuts);
        self.note("partition", 0, (&sides, is_one_way, span));
        self.after(span, move |world| cuts.iter().for_each(|cut| _ = world.network.cuts.remove(cut)));
    }

    fn restart_after(&mut self, at: usize, span: Duration) {
        self.after(span, move |world| {
            if world.machines[at].core.is_none() && world.is_member(at) {
                world.start(at);
            }
        });
    }

    /// Stops a node once it has left, and starts it again after `span` with the same disk. The operator does this
    /// when it scales down and up again.
    fn switch_off_once_left(&mut self, at: usize, span: Duration) {
        let machine = &self.machines[at];
        if !machine.is_asked_to_leave || self.elapsed().as_secs() > FAULT_SECONDS {
            return;
        }
        let others = self.running().filter(|(other, _)| *other != at);
        if others.map(|(_, core)| core.view().standing(&machine.holder)).min() == Some(Standing::Left) {
            self.crash(at);
            self.machines[at].is_asked_to_leave = false;
            self.note("left", at, span);
            return self.restart_after(at, span);
        }
        self.after(HEARTBEAT, move |world| world.switch_off_once_left(at, span));
    }

    /// An admin takes a node off the roster, and may let it back in later with the disk that it had.
    fn remove(&mut self, at: usize, span: Duration) {
        let (node, returns) = (self.machines[at].holder.node.clone(), self.rng.bool());
        self.remove_for_good(at);
        self.note("removal", at, returns);
        self.after(span, move |world| {
            if returns && world.elapsed().as_secs() < FAULT_SECONDS {
                world.policy.revocations.retain(|revoked| *revoked != NAMES.node(&node));
                world.policy.roster.push(node);
                world.policy.version += 1;
                world.start(at);
            }
        });
    }

    /// Whether everything acknowledged is also on another disk. No system survives the loss of the only one.
    fn can_be_lost(&self, at: usize) -> bool {
        let others = || self.running().filter(move |(other, _)| *other != at && self.is_member(*other));
        let is_kept_elsewhere = |key| {
            let is_held = |extent| {
                others()
                    .any(|(other, core)| core.may_confirm(extent) && self.keeps_for_good(other, key, extent))
            };
            others().any(|(other, core)| {
                self.keeps(other, key) && core.planner().running().get(key) != Some(&Task::Trim)
            }) && self.truth.extents_of(key).iter().all(is_held)
        };
        let is_known_elsewhere = |key| {
            others().any(|(other, _)| {
                self.truth.seen_deleted.get(&other).and_then(|seen| seen.get(key)) == Some(&true)
            })
        };
        let knows = |key: &&_| self.truth.seen_deleted.get(&at).is_some_and(|seen| seen.contains_key(*key));
        let has_synced_trashing =
            |at: usize, key| self.truth.seen_trashed.get(&at).and_then(|seen| seen.get(key)) == Some(&true);
        let is_trash_elsewhere =
            |key| is_known_elsewhere(key) || others().any(|(other, _)| has_synced_trashing(other, key));
        self.is_member(at)
            && self
                .truth
                .trashed
                .iter()
                .filter(|key| self.knows_as_withdrawn(at, key))
                .all(is_trash_elsewhere)
            && !self.has_damage()
            && self
                .truth
                .acknowledged
                .difference(&self.truth.deleted)
                .all(|key| is_kept_elsewhere(key) || is_known_elsewhere(key))
            && self.truth.deleted.iter().filter(knows).all(is_known_elsewhere)
    }

    fn knows_as_withdrawn(&self, at: usize, key: &VersionKey) -> bool {
        // A deletion can be on the disk before its version has arrived, so the disk counts too.
        let names_it = |record: &Record| {
            Trashing::in_record(record)
                .is_some_and(|trashing| trashing.deletion.body().versions.contains(&key.id))
        };
        self.truth.seen_trashed.get(&at).is_some_and(|seen| seen.contains_key(key))
            || self.machines[at]
                .disk
                .synced
                .messages
                .values()
                .flat_map(|message| &message.records)
                .any(names_it)
    }

    fn stop_faults(&mut self) {
        self.network = Network::reliable(Duration::from_millis(20));
        self.has_faults = false;
        for at in 0..self.machines.len() {
            (self.machines[at].disk.is_full, self.machines[at].free_bytes) = (false, PLENTY_BYTES);
            self.restart_after(at, HEARTBEAT / 2);
        }
    }
}
