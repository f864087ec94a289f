//! One run: a federation drawn from the seed, a time of faults and commands, and then calm.

use std::time::Duration;

use hydra_node::decide::assignment::Task;
use hydra_protocol::group::{Holder, Standing};

use super::disk::Disk;
use super::users::NAMES;
use super::world::{Counts, EPOCH, Machine, Network, Sabotage, World};

const HEARTBEAT: Duration = Duration::from_secs(1);
const FAULT_SECONDS: u64 = 80;
const MAX_MACHINES: usize = 7;
/// One clock in a run may be much further off.
pub const MAX_ORDINARY_SKEW: Duration = Duration::from_secs(2);

/// Returns how often each kind of thing happened, or the first violation.
pub fn run(seed: u64, sabotage: Option<Sabotage>) -> Result<Counts, String> {
    let mut world = World::new(seed, HEARTBEAT);
    let rng = &mut world.rng;
    (world.sabotage, world.compact_after, world.page_entries) = (sabotage, rng.u64(4..40), rng.usize(1..6));
    world.policy.repair_grace = HEARTBEAT * rng.u32(..4);
    if rng.u8(..4) == 0 {
        (world.policy.expire_unused_after, world.policy.expiry_since) = (Some(HEARTBEAT * 24), Some(EPOCH));
        world.policy.pins = vec!["/keep".parse().unwrap()];
    }
    let (nodes, mean_pause, names) = (rng.usize(3..6), HEARTBEAT * rng.u32(2..12), rng.u8(2..8));
    (0..nodes).for_each(|_| _ = world.join());
    if world.rng.bool() {
        world.machines[0].clock_ahead = Duration::from_secs(240);
    }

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

impl World {
    pub fn is_member(&self, at: usize) -> bool {
        self.policy.roster.contains(&self.machines[at].holder.node)
    }

    /// Enrols and starts one more node, and returns its place.
    pub fn join(&mut self) -> usize {
        let at = self.machines.len();
        let node: hydra_protocol::NodeName = format!("n{at:03}.site{}", at % 2).parse().unwrap();
        self.policy.roster.push(node.clone());
        self.policy.version += 1;
        let clock_ahead = self.up_to(MAX_ORDINARY_SKEW);
        self.machines.push(Machine {
            holder: Holder { node, incarnation: (EPOCH + self.elapsed()).secs() },
            core: None,
            life: 0,
            disk: Disk::default(),
            policy: self.policy.clone(),
            clock_ahead,
            is_asked_to_leave: false,
            wakes_at: None,
            journal: Vec::new(),
            is_journal_busy: false,
            pinned: Vec::new(),
            received_bytes: 0,
        });
        self.start(at);
        at
    }

    fn command(&mut self, names: u8) {
        let ready: Vec<_> = self.running().filter(|(_, core)| !core.is_loading()).map(|(at, _)| at).collect();
        let folder = if self.rng.bool() { "keep" } else { "scratch" };
        let name = format!("/{folder}/{}", self.rng.u8(..names));
        // Often two at once, so that they conflict.
        for _ in 0..self.rng.u8(1..3) {
            let Some(at) = self.rng.choice(ready.iter().copied()).filter(|at| self.is_member(*at)) else {
                return;
            };
            let command = self.rng.choice([Self::insert, Self::insert, Self::delete, Self::read]).unwrap();
            let (name, delay) = (name.clone(), self.up_to(HEARTBEAT / 10));
            self.later(at, delay, move |world| command(world, at, &name));
        }
    }

    fn fault(&mut self) {
        let (at, kind) = (self.rng.usize(..self.machines.len()), self.rng.u8(..16));
        let (is_up, span) = (self.machines[at].core.is_some(), self.up_to(HEARTBEAT * 25));
        match kind {
            0 | 1 => {
                let loss = if self.rng.bool() { self.rng.f64() * 0.3 } else { self.rng.f64() * 0.02 };
                let (repeats, max_delay) = (self.rng.f64() * 0.2, self.up_to(HEARTBEAT * 2 / 5));
                self.network =
                    Network { loss, repeats, max_delay, cuts: std::mem::take(&mut self.network.cuts) };
                self.note("weather", at, (loss, max_delay));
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
            _ => {}
        }
    }

    /// Stops a machine and gives it an empty disk.
    pub fn wipe(&mut self, at: usize) {
        self.crash(at);
        self.truth.handle_disk_lost();
        self.truth.seen_deleted.remove(&at);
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
        self.truth.handle_disk_lost();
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

    /// As the operator does when it scales down, and later up again with the same volume.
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

    /// No system survives the loss of the only disk that has something, so that is never done.
    fn can_be_lost(&self, at: usize) -> bool {
        let others = || self.running().filter(move |(other, _)| *other != at && self.is_member(*other));
        let is_kept_elsewhere = |key| {
            others().any(|(other, core)| {
                self.keeps(other, key) && core.planner().running().get(key) != Some(&Task::Trim)
            })
        };
        let is_known_elsewhere = |key| {
            others().any(|(other, _)| {
                self.truth.seen_deleted.get(&other).and_then(|seen| seen.get(key)) == Some(&true)
            })
        };
        let knows = |key: &&_| self.truth.seen_deleted.get(&at).is_some_and(|seen| seen.contains_key(*key));
        self.is_member(at)
            && self
                .truth
                .acknowledged
                .difference(&self.truth.deleted)
                .all(|key| is_kept_elsewhere(key) || is_known_elsewhere(key))
            && self.truth.deleted.iter().filter(knows).all(is_known_elsewhere)
    }

    fn stop_faults(&mut self) {
        self.network = Network { max_delay: Duration::from_millis(20), ..Network::default() };
        for at in 0..self.machines.len() {
            self.machines[at].disk.is_full = false;
            self.restart_after(at, HEARTBEAT / 2);
        }
    }
}
