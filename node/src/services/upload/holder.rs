//! A holder's part in an upload: set room aside, stage the offered chunks, then store the version.
//!
//! The holder checks the user's own signature at each step, so it does not have to trust the coordinator.
//! Staged chunks count as a copy only once the signed manifest has been checked against them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use hydra_ndn::Interest;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::command::{Insert, Offer, UploadId};
use hydra_protocol::copy::InsertAdditions;
use hydra_protocol::extent::{Hold, Room, RoomRequest, StoreAdditions};
use hydra_protocol::names::{Service, UploadChunk};
use hydra_protocol::peer::{Position, StoreRequest};
use hydra_protocol::put::Put;
use hydra_protocol::sample::Sample;
use hydra_protocol::trust::{Command, When};
use hydra_protocol::{Extended, NodeName, Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::promises::Promises;
use super::relay::Relays;
use crate::catalogue::Table;
use crate::decide::Core;
use crate::decide::copy::copied_part;
use crate::decide::demand::Demand;
use crate::decide::room::loose_bytes;
use crate::decide::view::View;
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::jobs::{Jobs, MAX_WAIT};
use crate::services::peers::Peers;
use crate::services::replicas::Replicas;
use crate::services::space::{Content, Space};
use crate::store::{Store, Writer};

/// The offered bytes that are being fetched at once, over all uploads.
const STAGING_BYTES: usize = 32 << 20;
/// How long a holder waits for a chunk while the coordinator answers. The coordinator may first have to pull all
/// of the client's open offers, which are 32 MiB, and this allows for a link of 2.3 Mbit/s. It is no longer,
/// because the offer keeps its share of [`STAGING_BYTES`] meanwhile.
const SLOW_CLIENT_LIMIT: Duration = Duration::from_secs(120);

pub(crate) struct UploadHolder {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    peers: Arc<Peers>,
    space: Arc<Space>,
    replicas: Arc<Replicas>,
    relays: Arc<Relays>,
    promises: Mutex<Promises>,
    staging_bytes: Semaphore,
    /// The key is the upload and the offer's number.
    offers: Jobs<(UploadId, u64)>,
}

impl UploadHolder {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
        peers: Arc<Peers>,
        space: Arc<Space>,
        replicas: Arc<Replicas>,
        relays: Arc<Relays>,
    ) -> Self {
        let (staging_bytes, offers) = (Semaphore::new(STAGING_BYTES), Jobs::default());
        Self {
            credentials,
            decisions,
            disk,
            peers,
            space,
            replicas,
            relays,
            promises: Mutex::default(),
            staging_bytes,
            offers,
        }
    }

    /// Sets room aside for the user's signed Insert.
    pub(super) async fn reserve(&self, coordinator: &NodeName, signed: Interest) -> Result<(), Refusal> {
        self.decisions.lock().check_may_hold()?;
        let (command, Extended { base: insert, added }) =
            self.users_command::<Extended<Insert, InsertAdditions>>(&signed)?;
        self.credentials.trust().may_publish(&command.signer, &insert.name, When::Now(UnixTime::now()))?;
        let demand = Demand::of(&insert, &added, self.count_known(added.sample.clone()).await?);
        let content = match added.copy_of.clone() {
            // This node may not have heard of the source yet. It then sets room aside as for new content.
            Some(source) => {
                let part = copied_part(self.decisions.catalogue(), &source.key, &added);
                Content::CopyOf { part: part.map_or(source.key.clone(), |part| part.key().clone()), source }
            }
            None => Content::Offered,
        };
        self.space.reserve(coordinator, command.certificate.identity(), insert, content, demand)
    }

    /// Says how much room this node has, and how many chunks of a sample.
    pub(super) async fn room(&self, request: RoomRequest) -> Result<Room, Refusal> {
        self.decisions.lock().check_may_hold()?;
        if request.wants_room {
            self.space.want_room();
        }
        // A request with chunks in its sample comes for every extent, so it must be cheap.
        let is_about_space = request.sample.as_ref().is_none_or(|sample| sample.chunks().next().is_none());
        let mut room = Room::default();
        request.promise_left.inspect(|left| self.promises.lock().lower(left));
        room.promised_bytes =
            request.new_promise.map_or(0, |new| self.promises.lock().make(Instant::now(), new));
        (room.known_chunks, room.free) = (self.count_known(request.sample).await?, self.space.free_bytes());
        let loose =
            if is_about_space { loose_bytes(self.decisions.catalogue(), self.decisions.me())? } else { 0 };
        // The first figure is too low if the copies share chunks, and the second counts only what failed uploads left.
        let beside_copies = self.space.limit_bytes().saturating_sub(self.decisions.lock().held_bytes());
        room.free_soon = beside_copies.max(room.free.saturating_add(loose + self.space.abandoned_bytes()));
        Ok(room)
    }

    /// Keeps this node's extents of a version, and returns the end of its log.
    pub(super) async fn hold(&self, hold: Hold) -> Result<Position, Refusal> {
        self.promises.lock().renew(Instant::now(), &hold.set.file);
        let is_ready = |core: &Core<Table>| core.is_ready_for_hold(&hold);
        self.decisions.wait_for_positions(hold.announced_at.as_slice(), MAX_WAIT, is_ready).await;
        let position = self.decisions.lock().handle_hold(Instant::now(), &hold)?;
        if hold.published.is_some() {
            self.disk.run(Store::sync).await?;
        }
        Ok(position)
    }

    /// Fetches from the coordinator those chunks of the user's signed Offer that the store lacks.
    pub(super) async fn stage(
        self: &Arc<Self>,
        coordinator: &NodeName,
        signed: Interest,
    ) -> Result<(), Refusal> {
        self.decisions.lock().check_may_hold()?;
        let (command, offer) = self.users_command::<Offer>(&signed)?;
        let writer = self.space.touch(offer.upload, &command.certificate.identity());
        let unknown = || Status::NoCommand.because(format_args!("{} has no such upload", self.me()));
        let writer = writer.filter(|_| offer.is_within_limits()).ok_or_else(unknown)?;
        let key = (offer.upload, offer.number);
        let job = self.offers.start(key, || self.clone().fetch_offer(coordinator.clone(), offer, writer))?;
        job.status().await.map(drop)
    }

    /// Sets room aside for a small insert, and keeps the chunks that came with it.
    pub(super) fn prepare(&self, coordinator: &NodeName, put: Put) -> Result<(), Refusal> {
        self.decisions.lock().check_may_hold()?;
        self.credentials.trust().manifest(put.manifest.clone(), When::Now(UnixTime::now()))?;
        let (key, mut insert) = (put.manifest.key(), put.as_insert());
        // If the command is a repeat, the version counts towards the quota already.
        if self.decisions.catalogue().version(&key)?.is_some() {
            insert.size = None;
        }
        let staged = self.replicas.stage(key.id, &put.checked_chunks()?);
        let (user, demand) = (put.manifest.certificate().identity(), Demand::whole(&insert));
        self.space.reserve(coordinator, user, insert, Content::Staged(staged), demand)
    }

    /// Completes, syncs and announces the version or the extent. The answer is the encoded position of the
    /// announcement.
    pub(super) async fn store(
        &self,
        request: Extended<StoreRequest, StoreAdditions>,
    ) -> Result<Bytes, Refusal> {
        self.decisions.lock().check_may_hold()?;
        let (StoreRequest { upload, insertion }, now) = (request.base, When::Now(UnixTime::now()));
        let manifest = self.credentials.trust().version_or_extent(insertion.manifest, now)?;
        self.space.check_fits_at_all(manifest.signed().stored_size())?;
        let key = manifest.signed().key();
        let outcome =
            self.replicas.store_upload(upload, manifest, insertion.placed, request.added.sources).await;
        match &outcome {
            Err(Refusal { status: Status::Fetching | Status::TrafficOverload, .. }) => {}
            Err(_) => self.space.cancel(upload, None),
            Ok(_) => self.space.complete(upload, &key),
        }
        outcome
    }

    /// Gives an upload's room back, if it is that upload's coordinator who asks.
    pub(super) fn cancel(&self, coordinator: &NodeName, upload: UploadId) {
        self.space.cancel(upload, Some(coordinator));
    }

    fn me(&self) -> &NodeName {
        &self.decisions.me().node
    }

    async fn count_known(&self, sample: Option<Sample>) -> Result<u32, Refusal> {
        let Some(sample) = sample else { return Ok(0) };
        self.disk.run(move |store| sample.chunks().map(|id| store.has_chunk(id).map(u32::from)).sum()).await
    }

    /// Checks a user's signed command that the coordinator passed on.
    fn users_command<T: Value>(&self, signed: &Interest) -> Result<(Command, T), Refusal> {
        let command = self.credentials.trust().command(signed, UnixTime::now())?;
        let arguments = T::decode_value(command.arguments.clone())?;
        Ok((command, arguments))
    }

    async fn fetch_offer(
        self: Arc<Self>,
        coordinator: NodeName,
        offer: Offer,
        writer: Arc<Writer>,
    ) -> Result<Bytes, Refusal> {
        let _permit = self.staging_bytes.acquire_many(offer.bytes() as u32).await;
        let (chunks, finder) = (offer.chunks.clone(), writer.clone());
        let lacking = self.disk.run(move |_| lacking(&finder, chunks)).await?;
        let _room =
            self.space.set_aside_for(&offer, lacking.iter().map(|(_, chunk)| u64::from(chunk.len)).sum())?;

        let peer = (coordinator != *self.me()).then(|| self.peers.peer(&coordinator));
        let fetch = async |index, chunk: ChunkRef| {
            let wanted = UploadChunk { upload: offer.upload, offer: offer.number, index };
            let Some(peer) = &peer else { return self.relays.pull(wanted).await };
            let template =
                Interest::new(self.credentials.names().service_at(peer.name(), &Service::Upload(wanted)));
            let fetched = peer.slow_object(template, chunk.len as usize, SLOW_CLIENT_LIMIT).await;
            fetched.map_err(|cause| {
                Status::NodeDisconnect.because(format_args!("{} cannot fetch the upload: {cause}", self.me()))
            })
        };
        let fetched = try_join_all(lacking.iter().map(|(index, chunk)| fetch(*index, *chunk))).await?;

        let all_match = self.disk.run(move |_| {
            for ((_, expected), bytes) in lacking.into_iter().zip(fetched) {
                let Some(chunk) = Chunk::verify(expected, bytes) else { return Ok(false) };
                writer.put_chunk(&chunk)?;
            }
            Ok(true)
        });
        match all_match.await? {
            true => Ok(Bytes::new()),
            false => Err(Status::BadRequest.because("a chunk does not match the hash that was offered")),
        }
    }
}

/// The chunks that the store lacks, each once, with their places in the offer.
fn lacking(writer: &Writer, chunks: Vec<ChunkRef>) -> std::io::Result<Vec<(u64, ChunkRef)>> {
    let (mut seen, mut lacking) = (HashSet::new(), Vec::new());
    for (index, chunk) in (0..).zip(chunks) {
        if seen.insert(chunk.id) && !writer.has_chunk(chunk.id)? {
            lacking.push((index, chunk));
        }
    }
    Ok(lacking)
}
