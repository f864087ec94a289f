//! A user's Delete command at a node, and emptying the trash.

use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_node::decide::delete;
use hydra_protocol::Refusal;
use hydra_protocol::catalogue::DeletionSummary;
use hydra_protocol::command::Deletion;
use hydra_protocol::group::{Record, Trashing};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::signed::Signed;

use super::super::network::{Request, Respond};
use super::super::statements::NAMES;
use super::super::world::World;

const TIMEOUT: Duration = Duration::from_secs(2);

impl World {
    /// Takes a deletion at a node that is ready.
    pub fn handle_delete(&mut self, at: usize, deletion: Signed<Deletion>) {
        let body = deletion.body().clone();
        let is_known = move |world: &World| !delete::names_unknown_versions(world.core(at).view(), &body);
        self.wait_until(at, TIMEOUT, is_known, move |world, _| {
            let core = world.core(at);
            let decide = || {
                delete::check(core.view(), &NAMES, &deletion)?;
                Ok::<_, Refusal>((
                    core.record_of_delete(world.wall(at), deletion.clone())?,
                    core.delete_quorum()?,
                ))
            };
            match decide() {
                Ok((record, quorum)) => world.record_delete(at, deletion, record, quorum),
                Err(refusal) => world.note("delete refused", at, refusal),
            }
        });
    }

    /// Logs as final the deletions whose time in the trash is over.
    pub(super) fn empty_trash(&mut self, at: usize) {
        let wall = self.wall(at);
        let due: Vec<_> = std::iter::from_fn(|| self.update(at, |core, now| core.poll_due_trash(now, wall)))
            .flatten()
            .collect();
        if due.is_empty() {
            return;
        }
        let witnesses = self.core(at).clock_witnesses().iter().map(|node| self.index_of(node)).collect();
        let ask = move |world: &mut World, witness, then| {
            let serve = move |world: &mut World, respond: Respond<UnixTime>| {
                let time = world.wall(witness);
                respond(world, Ok(time), 0);
            };
            world.ask(Request::new(at, witness, TIMEOUT), serve, then);
        };
        self.ask_all(witnesses, ask, move |world, answers| {
            let witnessed: Vec<_> = answers.into_iter().flatten().collect();
            let agreed = world.core(at).agreed_time(world.wall(at), &witnessed);
            for due in due.into_iter().filter(|due| Some(due.until) <= agreed) {
                let deletion = world.deletions[&due.id].clone();
                world.note("trash emptied", at, keys_of(&deletion));
                world.check_trash_is_due(keys_of(&deletion));
                world.publish(at, vec![Record::Delete(deletion)], |_, _| {});
            }
        });
    }

    fn record_delete(
        &mut self,
        at: usize,
        deletion: Signed<Deletion>,
        record: Record,
        quorum: delete::DeleteQuorum,
    ) {
        let (keys, is_to_trash, now) =
            (keys_of(&deletion), Trashing::in_record(&record).is_some(), self.elapsed());
        if is_to_trash {
            self.note("trash", at, &keys);
            keys.iter().for_each(|key| _ = self.truth.may_be_trashed.entry(key.clone()).or_insert(now));
            self.deletions.insert(DeletionSummary::of(&deletion).id, deletion);
        } else {
            self.truth.may_be_deleted.extend(keys.iter().cloned());
        }
        let disks_lost_before = self.truth.disks_lost;
        self.publish(at, vec![record], move |world, logged| {
            let Ok(position) = logged else { return };
            let peers = quorum.peers().iter().map(|peer| world.index_of(peer)).collect();
            let told = position.clone();
            let tell = move |world: &mut World, peer, then| {
                world.ask_to_catch_up(Request::new(at, peer, TIMEOUT), told.clone(), then);
            };
            world.ask_all(peers, tell, move |world, answers| {
                if quorum.finish(answers.iter().flatten().count()).is_ok() {
                    world.note("delete acknowledged", at, &keys);
                    world.check_delete_acknowledged(keys, &position, disks_lost_before, is_to_trash);
                }
            });
        });
    }
}

fn keys_of(deletion: &Signed<Deletion>) -> Vec<VersionKey> {
    let Deletion { name, versions, .. } = deletion.body();
    versions.iter().map(|id| VersionKey { name: name.clone(), id: *id }).collect()
}
