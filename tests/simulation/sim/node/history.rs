//! Progress reports, checkpoints and snapshots.

use std::time::Duration;

use hydra_ndn::tlv::Value;
use hydra_node::decide::logs::Vector;
use hydra_protocol::Status;
use hydra_protocol::catalogue::{Page, SnapshotRequest};
use hydra_protocol::peer::{Progress, ProgressCaveats};

use super::super::disk::Write;
use super::super::network::{Request, Respond};
use super::super::world::World;
use super::journal::MAX_SYNC_TIME;

const TIMEOUT: Duration = Duration::from_secs(1);
/// How long a page waits for the logs to be read as far as its sender had read them.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(10);
/// What a manifest and its certificate add to an entry of a snapshot.
const MANIFEST_BYTES: usize = 800;

impl World {
    pub(super) fn ask_progress(&mut self, at: usize, member: usize) {
        let serve = move |world: &mut World, respond: Respond<(Progress, ProgressCaveats)>| {
            let Some(progress) = world.core(member).progress() else {
                return respond(
                    world,
                    Err(Status::TrafficOverload.because("the view is about to change")),
                    0,
                );
            };
            let (bytes, caveats) = (progress.to_value().len(), world.core(member).progress_caveats());
            world.sync(member, move |world, synced| {
                respond(world, synced.map(|()| (progress, caveats)), bytes)
            });
        };
        self.ask(Request::new(at, member, TIMEOUT), serve, move |world, answer| {
            let ((progress, caveats), name) = (answer.ok().unzip(), world.name_of(member));
            let caveats = caveats.unwrap_or_default();
            world.update(at, |core, now| core.handle_progress_with(now, &name, progress.as_ref(), &caveats));
        });
    }

    pub(super) fn write_checkpoint(&mut self, at: usize) {
        let max_entries = self.page_entries;
        let next = self.update(at, |core, _| core.next_checkpoint_page(max_entries));
        let (key, page) = next.expect("a checkpoint is under way");
        let (is_last, written) = (page.last, self.machines[at].disk.write(Write::Page(key, page)));
        if written.is_ok() && !is_last {
            let delay = self.up_to(MAX_SYNC_TIME);
            return self.later(at, delay, move |world| world.write_checkpoint(at));
        }
        self.sync(at, move |world, synced| {
            let is_synced = synced.and(written).is_ok();
            world.update(at, |core, now| core.handle_checkpoint_finished(now, is_synced));
            world.note("checkpoint", at, is_synced);
        });
    }

    pub(super) fn fetch_snapshot(&mut self, at: usize, request: SnapshotRequest, server: usize) {
        let asked = request.clone();
        let serve = move |world: &mut World, respond: Respond<Page>| {
            let page = world.core(server).page_to_serve(&asked, world.page_entries);
            let page = page.expect("a view in memory can always be read");
            let bytes = page.to_value().len() + page.entries.len() * MANIFEST_BYTES;
            respond(world, Ok(page), bytes);
        };
        self.ask(Request::new(at, server, TIMEOUT), serve, move |world, answer| {
            let Ok(page) = answer else {
                return world.update(at, |core, now| core.handle_snapshot_fetched(now, false));
            };
            world.update(at, |core, _| page.applied.iter().for_each(|seen| core.handle_position(seen)));
            let (is_opening, seen) = (request.opening, Vector::from(&page.applied[..]));
            let has_caught_up =
                move |world: &World| is_opening || world.core(at).logs().all_applied().covers(&seen);
            world.wait_until(at, CATCH_UP_LIMIT, has_caught_up, move |world, _| {
                world.load_page(at, request, page)
            });
        });
    }

    fn load_page(&mut self, at: usize, request: SnapshotRequest, mut page: Page) {
        let key = self.update(at, |core, _| core.accept_snapshot_page(&request, &mut page));
        let stored = key.filter(|key| self.machines[at].disk.write(Write::Page(*key, page.clone())).is_ok());
        let delay = self.up_to(MAX_SYNC_TIME);
        self.later(at, delay, move |world| {
            let is_used =
                stored.is_some_and(|key| world.update(at, |core, _| core.handle_snapshot_page(key, &page)));
            if is_used {
                world.note(if request.opening { "snapshot" } else { "snapshot page" }, at, ());
            }
            world.update(at, |core, now| core.handle_snapshot_fetched(now, is_used));
        });
    }
}
