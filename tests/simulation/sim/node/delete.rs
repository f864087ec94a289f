//! A user's Delete command at a node.

use std::time::Duration;

use hydra_node::decide::delete;
use hydra_protocol::command::Deletion;
use hydra_protocol::group::Record;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::signed::Signed;

use super::super::network::Request;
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
            match delete::check(core.view(), &NAMES, &deletion).and_then(|()| core.delete_quorum()) {
                Ok(quorum) => world.record_delete(at, deletion, quorum),
                Err(refusal) => world.note("delete refused", at, refusal),
            }
        });
    }

    fn record_delete(&mut self, at: usize, deletion: Signed<Deletion>, quorum: delete::DeleteQuorum) {
        let Deletion { name, versions, .. } = deletion.body();
        let keys: Vec<_> = versions.iter().map(|id| VersionKey { name: name.clone(), id: *id }).collect();
        self.truth.may_be_deleted.extend(keys.iter().cloned());
        let disks_lost_before = self.truth.disks_lost;
        self.publish(at, vec![Record::Delete(deletion)], move |world, logged| {
            let Ok(position) = logged else { return };
            let peers = quorum.peers().iter().map(|peer| world.index_of(peer)).collect();
            let told = position.clone();
            let tell = move |world: &mut World, peer, then| {
                world.ask_to_catch_up(Request::new(at, peer, TIMEOUT), told.clone(), then);
            };
            world.ask_all(peers, tell, move |world, answers| {
                if quorum.finish(answers.iter().flatten().count()).is_ok() {
                    world.note("delete acknowledged", at, &keys);
                    world.check_delete_acknowledged(keys, &position, disks_lost_before);
                }
            });
        });
    }
}
