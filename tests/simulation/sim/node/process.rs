//! Starting and stopping a node, carrying out its actions, and its periodic work.

use std::time::Duration;

use hydra_node::decide::membership::Heard;
use hydra_node::decide::{Action, Core, LocalInfo};
use hydra_protocol::features::Support;
use hydra_protocol::group::Record;
use hydra_protocol::heartbeat::FavorInputs;

use super::super::statements::NAMES;
use super::super::world::World;
use super::Tasks;

const MAX_REGISTRATION_TIME: Duration = Duration::from_millis(100);

impl World {
    pub fn start(&mut self, at: usize) {
        let (machine, seed) = (&mut self.machines[at], self.rng.u64(..));
        let mut core = Core::new(self.now, NAMES.clone(), machine.holder.clone(), &machine.policy, seed);
        core.set_compact_after(self.compact_after);
        core.handle_features(&Support::own().features, None);
        core.handle_trash_period(self.trash_for);
        let Ok(()) = core.restore(self.now, &machine.disk.written);
        machine.disk.has_whole_view = !core.handle_label(!machine.disk.has_whole_view);
        (machine.core, machine.starts) = (Some(core), machine.starts + 1);
        self.note("start", at, ());
        self.measure(at);
        let registration = self.up_to(MAX_REGISTRATION_TIME);
        self.later(at, registration, move |world| {
            world.update(at, |core, now| core.handle_registered(now, true));
            world.keep_label(at);
            world.upkeep(at);
        });
    }

    pub fn crash(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        machine.disk.crash(&mut self.rng);
        (machine.core, machine.tasks) = (None, Tasks::default());
        self.truth.handle_crash(at);
        self.note("crash", at, ());
    }

    /// Carries out the core's actions, wakes what was waiting for a change, and sets the node's timer.
    pub fn dispatch(&mut self, at: usize) {
        loop {
            while let Some(action) = self.update(at, Core::poll_action) {
                self.carry_out(at, action);
            }
            if !self.wake_one_waiter(at) {
                break;
            }
        }
        let (now, deadline) = (self.now, self.core(at).next_deadline(self.now));
        let wakes_at = &mut self.machines[at].tasks.wakes_at;
        if deadline <= now {
            self.violate(format!("{} would spin", self.machines[at].holder));
        } else if wakes_at.is_none_or(|set| set <= now || deadline < set) {
            *wakes_at = Some(deadline);
            self.later(at, deadline - now, |_| {});
        }
    }

    fn carry_out(&mut self, at: usize, action: Action) {
        match action {
            Action::Probe(node) => self.probe(at, self.index_of(&node)),
            Action::Announce(vector) => self.announce(at, vector),
            Action::FetchLog(from, server) => self.fetch_log(at, from, self.index_of(&server)),
            Action::AskProgress(member) => self.ask_progress(at, self.index_of(&member)),
            Action::FetchSnapshot(request, server) => {
                self.fetch_snapshot(at, request, self.index_of(&server))
            }
            Action::Checkpoint => self.write_checkpoint(at),
            Action::Copy(key) => self.repair(at, key),
            Action::Trim(key, witnesses) => self.trim(at, key, witnesses),
            Action::EndRebalance(asked) => self.publish(at, vec![Record::Rebalanced(asked)], |_, _| {}),
        }
    }

    /// Runs once in each heartbeat.
    fn upkeep(&mut self, at: usize) {
        self.measure(at);
        if !self.network.cuts.iter().any(|(_, to)| *to == at) {
            self.adopt_policy(at);
        }
        self.greet(at);
        let standing = self.core(at).due_standing_records(self.now, self.machines[at].is_asked_to_leave);
        self.publish_in_order(at, standing.into_iter());
        let wall = self.wall(at);
        while let Some(votes) = self.update(at, |core, _| core.poll_expiry_votes(wall)) {
            votes.into_iter().for_each(|vote| self.publish(at, vec![vote], |_, _| {}));
        }
        self.empty_trash(at);
        self.release_loose_extents(at, Duration::ZERO);
        if self.rng.u8(..4) == 0 && self.sync_now(at).is_ok() {
            self.reclaim(at);
        }
        self.later(at, self.policy.heartbeat, move |world| world.upkeep(at));
    }

    fn measure(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        if self.has_faults && self.rng.u8(..6) == 0 {
            machine.free_bytes = 1 << self.rng.u8(20..26);
        }
        let free = machine.disk.check_takes_writes().map_or(0, |()| machine.free_bytes);
        let favor = FavorInputs { free, weight_percent: 100, ..FavorInputs::default() };
        let (me, capacity) = (machine.holder.node.clone(), machine.capacity_bytes);
        self.update(at, |core, now| {
            core.handle_local_info(now, LocalInfo { favor, ..LocalInfo::default() });
            core.handle_capacity(&me, capacity);
        });
    }

    fn adopt_policy(&mut self, at: usize) {
        if self.machines[at].policy.version < self.policy.version {
            let policy = self.policy.clone();
            let is_revoked = |heard: &Heard| policy.revocations.contains(&heard.certificate.identity());
            self.update(at, |core, now| core.handle_policy(now, &policy, is_revoked));
            self.machines[at].policy = policy;
        }
    }

    /// Labels the folder as whole once the core says so. No simulated node meets anything that it does not
    /// understand, so the label never changes back.
    fn keep_label(&mut self, at: usize) {
        if self.machines[at].disk.has_whole_view {
            return;
        }
        let due = move |world: &World| world.core(at).label_change(true);
        self.wait_until(
            at,
            self.policy.heartbeat,
            move |world| due(world).is_some(),
            move |world, _| {
                let Some(change) = due(world) else { return world.keep_label(at) };
                let write_label = move |world: &mut World, is_logged: bool| {
                    if is_logged && world.sync_now(at).is_ok() {
                        world.machines[at].disk.has_whole_view = !change.is_partial;
                    }
                    world.later(at, world.policy.heartbeat, move |world| world.keep_label(at));
                };
                match change.needs_message {
                    true => {
                        world.publish(at, Vec::new(), move |world, logged| write_label(world, logged.is_ok()))
                    }
                    false => write_label(world, true),
                }
            },
        );
    }
}
