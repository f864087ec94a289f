//! A user's client while it uploads or copies a spread version: first the extents, and then the version.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use hydra_protocol::chunk::ChunkId;
use hydra_protocol::command::Insert;
use hydra_protocol::copy::{ExtentUpload, InsertAdditions, Source};
use hydra_protocol::extent::{ExtentLen, ExtentSet, Hold, KEEP_PERIOD, SpreadId};
use hydra_protocol::manifest::{FileDigest, Role};
use hydra_protocol::{Refusal, Status};

use super::node::Upload;
use super::statements;
use super::truth::{Content, SpreadHistory};
use super::world::{Then, World};

const MAX_EXTENTS: usize = 3;
/// So few that different versions often have the same content.
const DISTINCT_CHUNKS: u8 = 16;
/// A pause lasts at least the first and at most both together, so it ends at about the time that the holders give up.
const MIN_PAUSE: Duration = Duration::from_secs(24);
const MAX_EXTRA_PAUSE: Duration = Duration::from_secs(8);

/// What the client does wrong.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mishap {
    /// It is killed before its last extent.
    Abandons,
    /// It leaves out its last extent, and still commits the version.
    SkipsAnExtent,
    /// It is suspended before the commit, and sends no Hold meanwhile.
    Pauses,
}

/// A running client. It is dropped, and so stops sending Hold, once it waits for nothing more.
struct Client {
    /// The node that it is attached to.
    at: Cell<usize>,
    set: ExtentSet,
    is_paused: Cell<bool>,
}

impl World {
    /// The content of a new version, in extents that suit `len`.
    pub fn random_content(&mut self, len: ExtentLen) -> Vec<Content> {
        let (count, rng) = (self.rng.usize(2..=MAX_EXTENTS), &mut self.rng);
        let extent = |_| Content {
            size: rng.u64(len.threshold()..=len.average()),
            first_chunk: ChunkId([rng.u8(..DISTINCT_CHUNKS); 32]),
        };
        (0..count).map(extent).collect()
    }

    pub fn random_mishap(&mut self) -> Option<Mishap> {
        let mishaps = [Mishap::Abandons, Mishap::SkipsAnExtent, Mishap::Pauses];
        mishaps.get(self.rng.usize(..12)).copied().filter(|_| self.has_faults)
    }

    /// Uploads `content` through the node `at`, or copies it from `source`. `then` is told whether the user heard OK.
    pub fn upload_spread(
        &mut self,
        at: usize,
        insert: Insert,
        content: &[Content],
        source: Option<Source>,
        mishap: Option<Mishap>,
        then: Then<bool>,
    ) {
        let spread = SpreadId(self.rng.u128(..).to_be_bytes());
        let (mut extents, mut size) = (Vec::new(), 0);
        for Content { size: len, first_chunk } in content.iter().copied() {
            let (insert, mut added) =
                (Insert { size: Some(len), ..insert.clone() }, InsertAdditions::default());
            added.extent = Some(ExtentUpload { spread, start: size, first_chunk });
            added.copy_of = source.clone();
            let (role, digest) = (Role::Extent { spread, start: size }, FileDigest(first_chunk.0));
            let manifest = statements::manifest_as(role, digest, &insert, self.rng.u64(..), self.wall(at));
            extents.push(Upload { insert, added, manifest });
            size += len;
        }
        let (insert, mut added) = (Insert { size: Some(size), ..insert }, InsertAdditions::default());
        (added.spread, added.copy_of) = (Some(spread), source);
        let (role, digest) = (Role::Spread(spread), FileDigest([0; 32]));
        let manifest = statements::manifest_as(role, digest, &insert, self.rng.u64(..), self.wall(at));
        let version = Upload { insert, added, manifest };

        let keys = extents.iter().map(|extent| extent.manifest.key()).collect();
        let history = SpreadHistory::new(keys, content.to_vec(), self.truth.disks_lost);
        self.truth.handle_spread_begun(version.manifest.key(), history);
        self.truth.published_at.insert(version.manifest.key(), self.elapsed());
        self.note("spread version begun", at, (version.manifest.key(), spread));

        let set = ExtentSet { file: version.insert.name.clone(), spread };
        let client = Rc::new(Client { at: Cell::new(at), set, is_paused: Cell::new(false) });
        self.keep_extents(Rc::downgrade(&client));
        if matches!(mishap, Some(Mishap::Abandons | Mishap::SkipsAnExtent)) {
            extents.pop();
        }
        let (places, uploader) = ((0..extents.len()).collect(), client.clone());
        let upload = move |world: &mut World, place: usize, then| {
            world.upload_extent(uploader.clone(), extents[place].clone(), true, then);
        };
        self.ask_all(places, upload, move |world, stored| {
            if stored.iter().any(Result::is_err) || mishap == Some(Mishap::Abandons) {
                return world.note("spread version abandoned", at, spread);
            }
            client.is_paused.set(mishap == Some(Mishap::Pauses));
            let pause = match client.is_paused.get() {
                true => MIN_PAUSE + world.up_to(MAX_EXTRA_PAUSE),
                false => Duration::ZERO,
            };
            world.after(pause, move |world| world.commit_spread(client, version, then));
        });
    }

    /// If an upload fails and `may_retry`, the same manifest goes to another node.
    fn upload_extent(
        &mut self,
        client: Rc<Client>,
        extent: Upload,
        may_retry: bool,
        then: Then<Result<(), Refusal>>,
    ) {
        self.send_upload(client.at.get(), extent.clone(), move |world, is_stored| {
            if is_stored {
                return then(world, Ok(()));
            }
            let Some(other) = world.random_running_member().filter(|_| may_retry) else {
                return then(world, Err(Status::NodeDisconnect.because("the extent was not stored")));
            };
            client.at.set(other);
            world.upload_extent(client, extent, false, then);
        });
    }

    fn commit_spread(&mut self, client: Rc<Client>, version: Upload, then: Then<bool>) {
        client.is_paused.set(false);
        self.maybe_hurry_holders(&version.manifest.key());
        self.send_upload(client.at.get(), version, move |world, is_acknowledged| {
            drop(client);
            then(world, is_acknowledged);
        });
    }

    fn send_upload(&mut self, at: usize, upload: Upload, then: impl FnOnce(&mut World, bool) + 'static) {
        self.later(at, Duration::ZERO, move |world| {
            world.if_ready(at, move |world| world.handle_upload(at, upload, Box::new(then)));
        });
    }

    fn keep_extents(&mut self, client: Weak<Client>) {
        self.after(KEEP_PERIOD, move |world| {
            let Some(running) = client.upgrade() else { return };
            let (at, hold) = (running.at.get(), Hold::for_a_while(running.set.clone()));
            if !running.is_paused.get() {
                world.later(at, Duration::ZERO, move |world| world.send_hold(at, hold, |_, _| {}));
            }
            world.keep_extents(client);
        });
    }
}
