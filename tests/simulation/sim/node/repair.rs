//! Making a node a holder of a version, for a repair or at the end of an upload.

use std::time::Duration;

use hydra_node::decide::view::CopyState;
use hydra_protocol::group::Insertion;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::{Refusal, Status};

use super::super::disk::Write;
use super::super::network::{Request, Respond};
use super::super::world::World;
use super::journal::Logged;

const MAX_TRANSFER_TIME: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(3);

impl World {
    pub(super) fn repair(&mut self, at: usize, key: VersionKey) {
        let Some(claim) = self.core(at).record_of_claim(&key) else { return self.copy(at, key) };
        self.publish(at, vec![claim], move |world, logged| match logged {
            Ok(_) => world.copy(at, key),
            Err(_) => world.give_up_copy(at, key),
        });
    }

    /// Writes a version's chunks, and announces the copy. `insertion` is given at the end of an upload.
    pub(super) fn store(
        &mut self,
        at: usize,
        key: VersionKey,
        insertion: Option<Insertion>,
        then: impl FnOnce(&mut World, Logged) + 'static,
    ) {
        if let Some(position) = self.core(at).announced_at(&key) {
            return then(self, Ok(position));
        }
        let written = self.machines[at].disk.write(Write::Chunks(key.clone()));
        let records = match written.and_then(|()| self.core(at).records_of_store(&key, insertion)) {
            Ok(records) => records,
            Err(refusal) => return then(self, Err(refusal)),
        };
        self.machines[at].tasks.pinned.push(key.clone());
        self.publish(at, records, move |world, logged| {
            let pinned = &mut world.machines[at].tasks.pinned;
            pinned.swap_remove(pinned.iter().position(|other| *other == key).unwrap());
            then(world, logged);
        });
    }

    fn copy(&mut self, at: usize, key: VersionKey) {
        self.fetch_chunks(at, key.clone(), move |world, fetched| match fetched {
            Ok(()) => world.store(at, key.clone(), None, move |world, stored| match stored {
                Ok(_) => world.end_copy(at, key, true),
                Err(_) => world.give_up_copy(at, key),
            }),
            Err(_) => world.give_up_copy(at, key),
        });
    }

    /// Fetches a version's chunks from one of its live holders.
    fn fetch_chunks(
        &mut self,
        at: usize,
        key: VersionKey,
        then: impl FnOnce(&mut World, Result<(), Refusal>) + 'static,
    ) {
        let missing = || Err(Status::NotFound.because("the chunks are not there"));
        let (members, version) = (self.core(at).member_list(self.now), self.core(at).view().version(&key));
        let holders = version.iter().flat_map(|version| members.live(version, CopyState::Stored));
        let sources: Vec<_> = holders.map(|member| self.index_of(&member.holder.node)).collect();
        let Some(source) = self.rng.choice(sources) else {
            return self.later(at, Duration::ZERO, move |world| then(world, missing()));
        };
        let serve = move |world: &mut World, respond: Respond<()>| {
            let (key, transfer) = (key.clone(), world.up_to(MAX_TRANSFER_TIME));
            world.later(source, transfer, move |world| {
                let has_chunks = world.machines[source].disk.written.chunks.contains(&key);
                respond(world, if has_chunks { Ok(()) } else { missing() }, 0);
            });
        };
        self.call(Request::new(at, source, TIMEOUT), serve, then);
    }

    fn give_up_copy(&mut self, at: usize, key: VersionKey) {
        match self.core(at).record_of_failed_copy(&key) {
            Some(release) => self.publish(at, vec![release], move |world, _| world.end_copy(at, key, false)),
            None => self.end_copy(at, key, false),
        }
    }

    fn end_copy(&mut self, at: usize, key: VersionKey, is_stored: bool) {
        self.note(if is_stored { "copy" } else { "failed copy" }, at, &key.name);
        self.update(at, |core, now| core.handle_task_finished(now, key, is_stored));
    }
}
