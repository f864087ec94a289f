//! A holder's part in an upload: set room aside, stage the offered chunks, then store the version.
//!
//! The holder checks the user's own signature at each step, and takes the coordinator's word for
//! nothing. Staged chunks are no copy of anything until the signed manifest has been checked against them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use hydra_client::config::ByteSize;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_ndn::{Interest, Name};
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::command::{Insert, Offer, UploadId};
use hydra_protocol::group::Standing;
use hydra_protocol::manifest::VersionId;
use hydra_protocol::names::{Service, UploadChunk, Verb};
use hydra_protocol::peer::{Position, StoreRequest};
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Command, When};
use hydra_protocol::{FileName, NodeName, Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::JobKey;
use super::coordinator::{IDLE_LIMIT, check_name_is_free};
use crate::node::Node;
use crate::store::Store;
use crate::tasks;

const MAX_RESERVATIONS: usize = 4096;
/// The offered bytes that are being fetched at once, over all uploads.
const STAGING_BYTES: usize = 32 << 20;
/// How long a sealed name waits for its Store.
const SEAL_TIME: Duration = Duration::from_secs(5);
const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);

pub(crate) struct HolderState {
    reservations: Mutex<HashMap<UploadId, Reservation>>,
    /// Room set aside for what is being fetched now: repairs, and offers being staged.
    arriving_bytes: AtomicU64,
    /// The size that the packs may grow to, as last measured.
    limit_bytes: AtomicU64,
    staging: Semaphore,
    seals: Mutex<HashMap<FileName, (VersionId, Instant)>>,
}

struct Reservation {
    coordinator: NodeName,
    user: Name,
    file: FileName,
    bytes_left: u64,
    touched: Instant,
}

/// Room for one transfer, given back when this is dropped.
pub(crate) struct Room<'a>(&'a AtomicU64, u64);

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

impl Default for HolderState {
    fn default() -> Self {
        let (reservations, arriving_bytes, limit_bytes, seals) = Default::default();
        Self { reservations, arriving_bytes, limit_bytes, seals, staging: Semaphore::new(STAGING_BYTES) }
    }
}

impl HolderState {
    /// Takes a measurement of the free space, made when the packs had the size `used`.
    pub fn set_free(&self, free: u64, used: u64) {
        self.limit_bytes.store(free.saturating_add(used), Ordering::Relaxed);
    }

    /// Sets room aside for a repair.
    pub fn set_aside(&self, node: &Node, bytes: u64) -> Result<Room<'_>, Refusal> {
        let reservations = self.reservations.lock();
        self.check_room(node, &reservations, bytes)?;
        Ok(self.take_room(bytes))
    }

    /// Sets room aside for what an offer lacks, out of its upload's reservation as far as that goes.
    fn set_aside_for(&self, node: &Node, offer: &Offer, bytes: u64) -> Result<Room<'_>, Refusal> {
        let mut reservations = self.reservations.lock();
        let reserved = reservations.get(&offer.upload).map_or(0, |held| held.bytes_left);
        self.check_room(node, &reservations, bytes.saturating_sub(reserved))?;
        reservations
            .entry(offer.upload)
            .and_modify(|held| held.bytes_left = reserved.saturating_sub(offer.bytes() as u64));
        Ok(self.take_room(bytes))
    }

    fn take_room(&self, bytes: u64) -> Room<'_> {
        self.arriving_bytes.fetch_add(bytes, Ordering::Relaxed);
        Room(&self.arriving_bytes, bytes)
    }

    pub fn expire(&self, now: Instant) {
        self.reservations.lock().retain(|_, reservation| now < reservation.touched + IDLE_LIMIT);
        self.seals.lock().retain(|_, (_, at)| now < *at + IDLE_LIMIT);
    }

    fn check_room(
        &self,
        node: &Node,
        reservations: &HashMap<UploadId, Reservation>,
        bytes: u64,
    ) -> Result<(), Refusal> {
        let promised = reservations.values().map(|reservation| reservation.bytes_left).sum::<u64>();
        let taken = node.store.used_bytes() + promised + self.arriving_bytes.load(Ordering::Relaxed);
        match self.limit_bytes.load(Ordering::Relaxed).saturating_sub(taken) {
            free if free >= bytes => Ok(()),
            free => Err(Status::ResourceLimit.because(format_args!(
                "{} has only {} free",
                node.me().node,
                ByteSize(free)
            ))),
        }
    }
}

/// Answers a request from `coordinator`, which may be this very node.
pub(super) async fn answer(
    node: &Arc<Node>,
    coordinator: &NodeName,
    verb: Verb,
    arguments: Bytes,
) -> Result<Bytes, Refusal> {
    match verb {
        Verb::Reserve => reserve(node, coordinator, arguments)?,
        Verb::Stage => return stage(node, coordinator, arguments).await,
        Verb::Seal => seal(node, arguments).await?,
        Verb::Store => return store(node, Value::decode_value(arguments)?).await,
        Verb::Cancel => {
            let upload = UploadId::decode_value(arguments)?;
            node.services
                .holder
                .reservations
                .lock()
                .retain(|id, held| *id != upload || held.coordinator != *coordinator);
        }
        Verb::CatchUp => catch_up(node, Value::decode_value(arguments)?).await?,
        _ => return Err(Status::BadRequest.because("that is not a request for a holder")),
    }
    Ok(Bytes::new())
}

/// A user's signed command that a coordinator passed on.
fn users_command<T: Value>(node: &Node, passed_on: Bytes) -> Result<(Command, T), Refusal> {
    let command = node.trust().command(&Interest::decode_value(passed_on)?, UnixTime::now())?;
    let arguments = T::decode_value(command.arguments.clone())?;
    Ok((command, arguments))
}

fn reserve(node: &Node, coordinator: &NodeName, passed_on: Bytes) -> Result<(), Refusal> {
    let (command, insert) = users_command::<Insert>(node, passed_on)?;
    node.trust().may_publish(&command.signer, &insert.name, When::Now(UnixTime::now()))?;
    let refused = node.config.favor.refuse.iter().any(|namespace| namespace.contains(&insert.name));
    if refused || node.core().view().standing(node.me()) != Standing::Active {
        return Err(Status::ResourceLimit.because(format_args!("{} does not take this file", node.me().node)));
    }
    let (state, user) = (&node.services.holder, command.certificate.identity());
    let mut reservations = state.reservations.lock();
    if reservations.len() >= MAX_RESERVATIONS {
        return Err(Status::TrafficOverload.because("too many uploads are open; try again shortly"));
    }
    // An insert that is run again must not be kept out by what its first run set aside.
    reservations
        .values_mut()
        .filter(|held| held.user == user && held.file == insert.name)
        .for_each(|held| held.bytes_left = 0);
    let bytes_left = insert.size.unwrap_or(0);
    state.check_room(node, &reservations, bytes_left)?;
    let reservation = Reservation {
        coordinator: coordinator.clone(),
        user,
        file: insert.name,
        bytes_left,
        touched: Instant::now(),
    };
    reservations.insert(insert.upload, reservation);
    Ok(())
}

async fn stage(node: &Arc<Node>, coordinator: &NodeName, passed_on: Bytes) -> Result<Bytes, Refusal> {
    let (command, offer) = users_command::<Offer>(node, passed_on)?;
    match node.services.holder.reservations.lock().get_mut(&offer.upload) {
        Some(held) if held.user == command.certificate.identity() && offer.is_within_limits() => {
            held.touched = Instant::now()
        }
        _ => return Err(Status::NoCommand.because(format_args!("{} has no such upload", node.me().node))),
    }
    let key = JobKey::Stage(offer.upload, offer.number);
    node.services.jobs.start(key, || fetch_offer(node.clone(), coordinator.clone(), offer))?.status().await
}

async fn fetch_offer(node: Arc<Node>, coordinator: NodeName, offer: Offer) -> Result<Bytes, Refusal> {
    let state = &node.services.holder;
    let _turn = state.staging.acquire_many(offer.bytes() as u32).await;
    let chunks = offer.chunks.clone();
    let lacking = node.on_disk(move |store| lacking(store, chunks)).await?;
    let _room =
        state.set_aside_for(&node, &offer, lacking.iter().map(|(_, chunk)| u64::from(chunk.len)).sum())?;

    let peer = (coordinator != node.me().node).then(|| node.peer(&coordinator));
    let fetch = async |index, chunk: ChunkRef| {
        let wanted = UploadChunk { upload: offer.upload, offer: offer.number, index };
        let Some(peer) = &peer else { return node.services.uploads.pull(wanted).await };
        let template = Interest::new(node.names().service_at(peer.name(), &Service::Upload(wanted)));
        let fetched = peer.object(template, chunk.len as usize).await;
        fetched.map_err(|cause| {
            Status::NodeDisconnect
                .because(format_args!("{} cannot fetch the upload: {cause}", node.me().node))
        })
    };
    let fetched = try_join_all(lacking.iter().map(|(index, chunk)| fetch(*index, *chunk))).await?;

    let all_match = node.on_disk(move |store| {
        for ((_, expected), bytes) in lacking.into_iter().zip(fetched) {
            let Some(chunk) = Chunk::verify(expected, bytes) else { return Ok(false) };
            store.put_chunk(&chunk)?;
        }
        Ok(true)
    });
    match all_match.await? {
        true => Ok(Bytes::new()),
        false => Err(Status::BadRequest.because("a chunk does not match the hash that was offered")),
    }
}

/// The chunks that the store lacks, each once, with their places in the offer.
fn lacking(store: &Store, chunks: Vec<ChunkRef>) -> std::io::Result<Vec<(u64, ChunkRef)>> {
    let (mut seen, mut lacking) = (HashSet::new(), Vec::new());
    for (index, chunk) in (0..).zip(chunks) {
        if seen.insert(chunk.id) && !store.has_chunk(chunk.id)? {
            lacking.push((index, chunk));
        }
    }
    Ok(lacking)
}

/// Gives a name to one insert at a time. Coordinators all ask the first-ranked holder, so unless
/// the federation is split, the second of two racing inserts is refused before it publishes anything.
async fn seal(node: &Node, manifest: Bytes) -> Result<(), Refusal> {
    let manifest = node.trust().manifest(Signed::decode_value(manifest)?, When::Now(UnixTime::now()))?;
    let key = manifest.signed().key();
    {
        let mut seals = node.services.holder.seals.lock();
        check_name_is_free(node, &key.name, manifest.generation, Some(key.id))?;
        let in_force = |(id, at): &(VersionId, Instant)| {
            at.elapsed() < SEAL_TIME || node.services.jobs.is_running(JobKey::Store(*id))
        };
        if !seals.get(&key.name).is_some_and(|seal| seal.0 != key.id && in_force(seal)) {
            seals.insert(key.name, (key.id, Instant::now()));
            return Ok(());
        }
    }
    tokio::time::sleep(Duration::from_millis(50)).await;
    Err(Status::StandBy.because("another insert of this name is finishing"))
}

async fn store(node: &Arc<Node>, StoreRequest { upload, insertion }: StoreRequest) -> Result<Bytes, Refusal> {
    let manifest = node.trust().manifest(insertion.manifest, When::Now(UnixTime::now()))?;
    let (key, holder) = (manifest.signed().key(), node.clone());
    let work =
        || async move { Ok(tasks::store_version(&holder, &manifest, &insertion.placed).await?.to_value()) };
    let outcome = node.services.jobs.start(JobKey::Store(key.id), work)?.status().await;
    if !outcome.as_ref().is_err_and(|refusal| refusal.status == Status::Fetching) {
        node.services.holder.reservations.lock().remove(&upload);
        node.services.holder.seals.lock().retain(|_, (id, _)| *id != key.id);
    }
    outcome
}

async fn catch_up(node: &Node, position: Position) -> Result<(), Refusal> {
    if !tasks::read_log(node, &position, CATCH_UP_LIMIT).await {
        return Err(Status::NodeDisconnect.because(format_args!("{} cannot read the log", node.me().node)));
    }
    node.on_disk(Store::sync).await
}
