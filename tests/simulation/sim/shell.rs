//! A node's process: what `node/src/tasks` does with sockets and packs, done with the virtual ones.

use std::time::Duration;

use hydra_ndn::tlv::Value;
use hydra_node::decide::membership::Heard;
use hydra_node::decide::view::CopyState;
use hydra_node::decide::{Action, Core, LocalInfo};
use hydra_protocol::catalogue::{Page, SnapshotRequest};
use hydra_protocol::features::Support;
use hydra_protocol::group::{GroupMessage, Holder, Insertion, Record};
use hydra_protocol::heartbeat::FavorInputs;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::{Position, Progress, ProgressCaveats};

use super::disk::Write;
use super::users::NAMES;
use super::world::{Respond, Sabotage, World};

const PATIENCE: Duration = Duration::from_secs(1);
const MAX_SYNC_TIME: Duration = Duration::from_millis(40);
const LOG_PAGE_MESSAGES: usize = 16;
/// What a manifest and its certificate add to an entry of a snapshot.
const MANIFEST_BYTES: usize = 800;

impl World {
    pub fn start(&mut self, at: usize) {
        let (machine, seed) = (&mut self.machines[at], self.rng.u64(..));
        let mut core = Core::new(self.now, NAMES.clone(), machine.holder.clone(), &machine.policy, seed);
        core.set_compact_after(self.compact_after);
        let Ok(()) = core.restore(self.now, &machine.disk.written);
        core.handle_features(&Support::own().features, None);
        if !machine.disk.has_whole_view && self.sabotage != Some(Sabotage::TrustEmptyView) {
            core.begin_joining();
        }
        (machine.core, machine.life) = (Some(core), machine.life + 1);
        self.note("start", at, ());
        self.measure(at);
        self.later(at, Duration::ZERO, move |world| world.upkeep(at));
    }

    pub fn crash(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        machine.disk.crash(&mut self.rng);
        (machine.core, machine.wakes_at, machine.is_journal_busy) = (None, None, false);
        (machine.journal, machine.pinned) = Default::default();
        self.truth.handle_crash(at);
        self.note("crash", at, ());
    }

    pub fn adopt_policy(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        if let Some(core) = machine.core.as_mut().filter(|_| machine.policy.version < self.policy.version) {
            machine.policy = self.policy.clone();
            let is_revoked = |heard: &Heard| self.policy.revocations.contains(&heard.certificate.identity());
            core.handle_policy(self.now, &self.policy, is_revoked);
        }
    }

    /// Does what the decisions say, and sets the node's timer.
    pub fn act(&mut self, at: usize) {
        let now = self.now;
        while let Some(action) = self.core(at).poll_action(now) {
            self.carry_out(at, action);
        }
        let deadline = self.core(at).next_deadline(now);
        if deadline <= now {
            self.violation = Some(format!("{} would spin", self.machines[at].holder));
        } else if self.machines[at].wakes_at.is_none_or(|set| set <= now || deadline < set) {
            self.machines[at].wakes_at = Some(deadline);
            self.later(at, deadline - now, |_| {});
        }
    }

    fn measure(&mut self, at: usize) {
        let free = if self.machines[at].disk.is_full { 0 } else { 1 << 40 };
        let (now, favor) = (self.now, FavorInputs { free, weight_percent: 100, ..FavorInputs::default() });
        self.core(at).handle_local_info(now, LocalInfo { favor, ..LocalInfo::default() });
    }

    fn upkeep(&mut self, at: usize) {
        let (now, wall, heartbeat) = (self.now, self.wall(at), self.policy.heartbeat);
        self.measure(at);
        if !self.network.cuts.iter().any(|(_, to)| *to == at) {
            self.adopt_policy(at);
        }
        let asked = self.machines[at].is_asked_to_leave;
        if self.core(at).doubt().is_none() && !self.machines[at].disk.has_whole_view {
            self.sync_now(at);
            self.machines[at].disk.has_whole_view = true;
        }
        let mut records = self.core(at).records_of_standing(now, asked);
        records.extend(self.core(at).poll_unused(wall).into_iter().flatten());
        records.into_iter().for_each(|record| self.publish(at, vec![record], |_, _| {}));

        let seed = self.rng.usize(..self.machines.len().min(8));
        let name = self.machines[seed].holder.node.clone();
        if seed != at && self.core(at).membership().get(&name).is_none_or(|member| member.heard.is_none()) {
            self.probe(at, seed, false);
        }
        if self.rng.u8(..4) == 0 {
            self.reclaim(at);
        }
        self.later(at, heartbeat, move |world| world.upkeep(at));
    }

    pub fn reclaim(&mut self, at: usize) {
        self.sync_now(at);
        let machine = &mut self.machines[at];
        if let Some(core) = machine.core.as_ref().filter(|core| !core.is_loading()) {
            let needed =
                |key: &_| core.view().is_kept_by(key, &machine.holder) || machine.pinned.contains(key);
            machine.disk.reclaim(core.restart_point(), needed);
        }
    }

    fn carry_out(&mut self, at: usize, action: Action) {
        match action {
            Action::Probe(node) => self.probe(at, self.place_of(&node), true),
            Action::Announce(vector) => {
                self.longest_vector = self.longest_vector.max(vector.iter().count());
                let peers: Vec<_> =
                    self.core(at).membership().members().map(|(name, _)| name.clone()).collect();
                let (bytes, vector) = (vector.encode().len(), std::rc::Rc::new(vector));
                for peer in peers {
                    let (to, vector) = (self.place_of(&peer), vector.clone());
                    self.send(at, to, bytes, move |world| {
                        let (now, wall) = (world.now, world.wall(to));
                        world.core(to).handle_vector(now, wall, &vector);
                    });
                }
            }
            Action::FetchLog(from, server) => self.fetch_log(at, from, self.place_of(&server)),
            Action::AskProgress(member) => self.ask_progress(at, self.place_of(&member)),
            Action::FetchSnapshot(request, server) => {
                self.fetch_snapshot(at, request, self.place_of(&server))
            }
            Action::Checkpoint => self.checkpoint(at),
            Action::Copy(key) => self.repair(at, key),
            Action::Trim(key, witnesses) => {
                self.truth.handle_trim_begun(at, &key);
                self.trim(at, key, witnesses, 0);
            }
            Action::EndRebalance(asked) => self.publish(at, vec![Record::Rebalanced(asked)], |_, _| {}),
        }
    }

    fn sync_now(&mut self, at: usize) {
        self.machines[at].disk.sync();
        self.truth.handle_sync(at);
    }

    pub fn sync(&mut self, at: usize, then: impl FnOnce(&mut World) + 'static) {
        let delay = self.up_to(MAX_SYNC_TIME);
        self.later(at, delay, move |world| {
            world.sync_now(at);
            then(world);
        });
    }

    /// Logs records, and says whether they are synced and applied.
    pub fn publish(
        &mut self,
        at: usize,
        records: Vec<Record>,
        then: impl FnOnce(&mut World, bool) + 'static,
    ) {
        self.machines[at].journal.push((records, Box::new(then)));
        self.write_journal(at);
    }

    fn write_journal(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        if machine.is_journal_busy || machine.journal.is_empty() {
            return;
        }
        let (records, waiting): (Vec<_>, Vec<_>) = std::mem::take(&mut machine.journal).into_iter().unzip();
        let (author, policy_version) = (machine.holder.clone(), machine.policy.version);
        let sequence = self.core(at).next_sequence().expect("no message is ever damaged here");
        let message = GroupMessage { author, sequence, policy_version, records: records.concat() };
        let is_written = self.machines[at].disk.write(Write::Message(message.clone()));
        self.machines[at].is_journal_busy = true;
        self.sync(at, move |world| {
            if is_written {
                let now = world.now;
                world.core(at).handle_message(now, &message);
                world.note("message", at, Brief(&message));
            }
            world.machines[at].is_journal_busy = false;
            waiting.into_iter().for_each(|then| then(world, is_written));
            world.write_journal(at);
        });
    }

    fn probe(&mut self, at: usize, peer: usize, is_due: bool) {
        let (ours, me) = (self.core(at).heartbeat(), self.machines[at].holder.node.clone());
        let bytes = ours.to_value().len();
        let serve = move |world: &mut World, respond: Respond<_>| {
            let now = world.now;
            match world.core(peer).handle_heartbeat_request(now, &me, &ours) {
                Ok(theirs) => respond(world, theirs.clone(), theirs.to_value().len()),
                Err(refusal) => world.violation = Some(format!("a restart was taken for a clone: {refusal}")),
            }
        };
        self.call((at, peer), bytes, PATIENCE, serve, move |world, answer| {
            let (now, name) = (world.now, world.machines[peer].holder.node.clone());
            let is_revoked = world.machines[at].policy.revocations.contains(&NAMES.node(&name));
            match answer.filter(|_| !is_revoked) {
                Some(heartbeat) => {
                    let certificate = super::users::node_certificate(&name);
                    let heard = Heard { at: now, heartbeat, certificate };
                    // Every third machine names no release, so that the way to lock a name varies.
                    let support = if peer % 3 == 2 { Support::default() } else { Support::own() };
                    world.core(at).handle_heartbeat_answer_with(&name, heard, support);
                }
                None if is_due => world.core(at).handle_heartbeat_silence(now, &name),
                None => {}
            }
        });
    }

    fn fetch_log(&mut self, at: usize, from: Position, server: usize) {
        let asked = from.clone();
        let serve = move |world: &mut World, respond: Respond<Option<Vec<GroupMessage>>>| {
            let servable = world.core(server).servable(&asked);
            let stored = |sequence| {
                world.machines[server].disk.written.messages.get(&(asked.author.clone(), sequence))
            };
            let page: Option<Vec<_>> =
                servable.map(|range| range.take(LOG_PAGE_MESSAGES).map_while(stored).cloned().collect());
            let bytes = page.iter().flatten().map(|message| message.to_value().len()).sum();
            respond(world, page, bytes);
        };
        self.call((at, server), from.to_value().len(), PATIENCE, serve, move |world, answer| {
            let (now, is_compacted) = (world.now, matches!(answer, Some(None)));
            for message in answer.flatten().into_iter().flatten() {
                if !world.machines[at].disk.write(Write::Message(message.clone())) {
                    break;
                }
                world.core(at).handle_message(now, &message);
            }
            let server = world.machines[server].holder.node.clone();
            world.core(at).handle_log_fetched(now, &from, is_compacted.then_some(server));
        });
    }

    fn ask_progress(&mut self, at: usize, member: usize) {
        let serve = move |world: &mut World, respond: Respond<(Progress, ProgressCaveats)>| {
            if let Some(progress) = world.core(member).progress() {
                let (bytes, caveats) = (progress.to_value().len(), world.core(member).progress_caveats());
                world.sync(member, move |world| respond(world, (progress, caveats), bytes));
            }
        };
        self.call((at, member), 0, PATIENCE, serve, move |world, answer| {
            let (mut progress, caveats) = answer.unzip();
            if world.sabotage == Some(Sabotage::ForgetEarly) {
                progress = world.core(at).progress();
            }
            let (now, name) = (world.now, world.machines[member].holder.node.clone());
            world.core(at).handle_progress_with(now, &name, progress.as_ref(), &caveats.unwrap_or_default());
        });
    }

    fn fetch_snapshot(&mut self, at: usize, request: SnapshotRequest, server: usize) {
        let asked = request.clone();
        let serve = move |world: &mut World, respond: Respond<Page>| {
            let (max_entries, core) = (world.page_entries, world.core(server));
            let partial = || core.partial_snapshot_page(&asked, max_entries).unwrap();
            let page = core.snapshot_page(&asked, max_entries).unwrap_or_else(partial);
            let bytes = page.to_value().len() + page.entries.len() * MANIFEST_BYTES;
            respond(world, page, bytes);
        };
        self.call((at, server), 0, PATIENCE, serve, move |world, mut page: Option<Page>| {
            page.iter().flat_map(|page| &page.applied).for_each(|seen| world.core(at).handle_position(seen));
            let time_to_catch_up = world.up_to(world.network.max_delay * 4);
            world.later(at, time_to_catch_up, move |world| {
                let key = page.as_mut().and_then(|page| world.core(at).accept_snapshot_page(&request, page));
                let stored = key
                    .zip(page)
                    .filter(|(key, page)| world.machines[at].disk.write(Write::Page(*key, page.clone())));
                let delay = world.up_to(MAX_SYNC_TIME);
                world.later(at, delay, move |world| {
                    let used = stored
                        .as_ref()
                        .is_some_and(|(key, page)| world.core(at).handle_snapshot_page(*key, page));
                    if used {
                        world.note(if request.opening { "snapshot" } else { "snapshot page" }, at, server);
                    }
                    let now = world.now;
                    world.core(at).handle_snapshot_fetched(now, used);
                });
            });
        });
    }

    fn checkpoint(&mut self, at: usize) {
        let max_entries = self.page_entries;
        let (key, page) = self.core(at).next_checkpoint_page(max_entries).expect("a checkpoint is under way");
        let (is_last, is_written) = (page.last, self.machines[at].disk.write(Write::Page(key, page)));
        if is_written && !is_last {
            let delay = self.up_to(MAX_SYNC_TIME);
            return self.later(at, delay, move |world| world.checkpoint(at));
        }
        self.sync(at, move |world| {
            let now = world.now;
            world.core(at).handle_checkpoint_finished(now, is_written);
            world.note("checkpoint", at, is_written);
        });
    }

    fn repair(&mut self, at: usize, key: VersionKey) {
        let finish = move |world: &mut World, key: VersionKey, stored: bool| {
            let now = world.now;
            world.note(if stored { "copy" } else { "failed copy" }, at, &key.name);
            world.core(at).handle_task_finished(now, key, stored);
        };
        let is_claimed = self.core(at).own_state(&key) == Some(CopyState::Claimed);
        let claim = if is_claimed { Vec::new() } else { vec![Record::Claim(key.clone())] };
        self.publish(at, claim, move |world, _| {
            let (now, wanted) = (world.now, key.clone());
            let roll = world.core(at).member_list(now);
            let version = world.machines[at].core.as_ref().unwrap().view().version(&key);
            let holders = version.iter().flat_map(|version| roll.live(version, CopyState::Stored));
            let sources: Vec<_> = holders.map(|seat| world.place_of(&seat.holder.node)).collect();
            let Some(source) = world.rng.choice(sources) else { return finish(world, key, false) };
            let serve = move |world: &mut World, respond: Respond<()>| {
                let transfer = world.up_to(PATIENCE * 2);
                world.later(source, transfer, {
                    let wanted = wanted.clone();
                    move |world| {
                        if world.machines[source].disk.written.chunks.contains(&wanted) {
                            respond(world, (), 0);
                        }
                    }
                });
            };
            world.call((at, source), 0, PATIENCE * 3, serve, move |world, fetched| {
                let then = {
                    let key = key.clone();
                    move |world: &mut World, stored: bool| {
                        if !stored && world.core(at).own_state(&key) == Some(CopyState::Claimed) {
                            let release = vec![Record::Release(key.clone())];
                            return world.publish(at, release, move |world, _| finish(world, key, false));
                        }
                        finish(world, key, stored);
                    }
                };
                if fetched.is_some() { world.store(at, key, None, then) } else { then(world, false) }
            });
        });
    }

    /// Writes a version's chunks, and announces the copy.
    pub fn store(
        &mut self,
        at: usize,
        key: VersionKey,
        insertion: Option<Insertion>,
        then: impl FnOnce(&mut World, bool) + 'static,
    ) {
        if self.core(at).own_state(&key) == Some(CopyState::Stored) {
            return then(self, true);
        }
        let Ok(records) = self.core(at).records_of_store(&key, insertion) else { return then(self, false) };
        if !self.machines[at].disk.write(Write::Chunks(key.clone())) {
            return then(self, false);
        }
        self.machines[at].pinned.push(key.clone());
        self.publish(at, records, move |world, logged| {
            let pinned = &mut world.machines[at].pinned;
            pinned.swap_remove(pinned.iter().position(|other| *other == key).unwrap());
            then(world, logged);
        });
    }

    fn trim(&mut self, at: usize, key: VersionKey, mut witnesses: Vec<Holder>, confirmed: usize) {
        if let Some(witness) = witnesses.pop() {
            let (other, asked) = (self.place_of(&witness.node), key.clone());
            let serve = move |world: &mut World, respond: Respond<bool>| {
                let holds_it = world.core(other).may_confirm(&asked);
                respond(world, holds_it, 0);
            };
            return self.call((at, other), 0, PATIENCE, serve, move |world, answer| {
                let yes = answer == Some(true) || world.sabotage == Some(Sabotage::TrimUnconfirmed);
                world.trim(at, key, witnesses, confirmed + usize::from(yes));
            });
        }
        let now = self.now;
        let Some(record) = self.core(at).record_of_trim(&key, confirmed) else {
            return self.core(at).handle_task_finished(now, key, false);
        };
        self.publish(at, vec![record], move |world, logged| {
            if !logged {
                return world.overrule_trim(at, key);
            }
            let now = world.now;
            world.note("trim", at, &key.name);
            world.check_trim(at, &key);
            world.core(at).handle_task_finished(now, key, true);
        });
    }

    fn overrule_trim(&mut self, at: usize, key: VersionKey) {
        self.publish(at, vec![Record::Store(key.clone())], move |world, logged| {
            let now = world.now;
            match logged {
                true => world.core(at).handle_task_finished(now, key, false),
                false => world.later(at, PATIENCE, move |world| world.overrule_trim(at, key)),
            }
        });
    }
}

struct Brief<'a>(&'a GroupMessage);

impl std::fmt::Debug for Brief<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:", self.0.sequence)?;
        self.0.records.iter().try_for_each(|record| match record {
            Record::Insert(insertion) => write!(f, " Insert({:?})", insertion.manifest.key()),
            Record::Delete(deletion) => write!(f, " Delete({:?})", deletion.body().versions),
            other => write!(f, " {other:?}"),
        })
    }
}
