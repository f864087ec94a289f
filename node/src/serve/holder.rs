//! A holder's part in an upload: set room aside, stage the offered chunks, then store the version.
//!
//! The holder checks the user's own signature at each step, and takes the coordinator's word for
//! nothing. Staged chunks are no copy of anything until the signed manifest has been checked against them.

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
use hydra_protocol::group::Standing;
use hydra_protocol::names::{Service, UploadChunk, Verb};
use hydra_protocol::peer::{Position, StoreRequest};
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Command, When};
use hydra_protocol::{NodeName, Refusal, Status};
use tokio::sync::Semaphore;

use super::upload::Ending;
use crate::decide::doubt::Doubt;
use crate::jobs::{HOLD, JobKey};
use crate::node::Node;
use crate::store::{Store, Writer};
use crate::tasks::{self, Purpose};

/// The offered bytes that are being fetched at once, over all uploads.
const STAGING_BYTES: usize = 32 << 20;
/// A coordinator asks again as soon as it hears that a name is locked, so it hears that a little late.
const LOCKED_PAUSE: Duration = Duration::from_millis(50);
/// How long a coordinator waits for a silent holder.
pub(super) const HOLDER_PATIENCE: Duration = Duration::from_secs(4);
/// How long a holder waits for a chunk while the coordinator answers. The coordinator may first have to pull all
/// of the client's open offers, which are 32 MiB, and this allows for a link of 2.3 Mbit/s. It is no longer,
/// because the offer keeps its share of [`STAGING_BYTES`] meanwhile.
const SLOW_CLIENT_LIMIT: Duration = Duration::from_secs(120);
const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);

pub(super) struct HolderState {
    staging: Semaphore,
}

impl Default for HolderState {
    fn default() -> Self {
        Self { staging: Semaphore::new(STAGING_BYTES) }
    }
}

/// Asks a holder, which may be this node, until its answer is final.
pub(super) async fn ask(
    node: &Arc<Node>,
    who: &NodeName,
    verb: Verb,
    arguments: Bytes,
    patience: Duration,
) -> Result<Bytes, Refusal> {
    if *who != node.me().node {
        return node.ask(who, verb, arguments, patience).await;
    }
    loop {
        match answer(node, who, verb, arguments.clone()).await {
            Err(Refusal { status: Status::StandBy | Status::Fetching, .. }) => {}
            outcome => return outcome,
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
    // The policy may forbid an upload in a way that this release cannot see.
    if let Some(what) = node.core().not_understood()
        && matches!(verb, Verb::Reserve | Verb::Stage | Verb::Store)
    {
        return Err(Status::NodeDisconnect.because(format_args!(
            "{} {}",
            node.me().node,
            Doubt::NotUnderstood(what)
        )));
    }
    match verb {
        Verb::Reserve => reserve(node, coordinator, arguments)?,
        Verb::Stage => return stage(node, coordinator, arguments).await,
        Verb::Seal => seal(node, arguments).await?,
        Verb::Store => return store(node, Value::decode_value(arguments)?).await,
        Verb::Cancel => node.services.space.cancel(UploadId::decode_value(arguments)?, Some(coordinator)),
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
    node.services.space.reserve(node, coordinator, command.certificate.identity(), insert)
}

async fn stage(node: &Arc<Node>, coordinator: &NodeName, passed_on: Bytes) -> Result<Bytes, Refusal> {
    let (command, offer) = users_command::<Offer>(node, passed_on)?;
    let writer = node.services.space.touch(offer.upload, &command.certificate.identity());
    let writer = writer.filter(|_| offer.is_within_limits());
    let writer = writer
        .ok_or_else(|| Status::NoCommand.because(format_args!("{} has no such upload", node.me().node)))?;
    let key = JobKey::Stage(offer.upload, offer.number);
    node.services
        .jobs
        .start(key, || fetch_offer(node.clone(), coordinator.clone(), offer, writer))?
        .status()
        .await
}

async fn fetch_offer(
    node: Arc<Node>,
    coordinator: NodeName,
    offer: Offer,
    writer: Arc<Writer>,
) -> Result<Bytes, Refusal> {
    let _turn = node.services.holder.staging.acquire_many(offer.bytes() as u32).await;
    let (chunks, finder) = (offer.chunks.clone(), writer.clone());
    let lacking = node.on_disk(move |_| lacking(&finder, chunks)).await?;
    let _room = node.services.space.set_aside_for(
        &node,
        &offer,
        lacking.iter().map(|(_, chunk)| u64::from(chunk.len)).sum(),
    )?;

    let peer = (coordinator != node.me().node).then(|| node.peer(&coordinator));
    let fetch = async |index, chunk: ChunkRef| {
        let wanted = UploadChunk { upload: offer.upload, offer: offer.number, index };
        let Some(peer) = &peer else { return node.services.uploads.pull(wanted).await };
        let template = Interest::new(node.names().service_at(peer.name(), &Service::Upload(wanted)));
        let fetched = peer.slow_object(template, chunk.len as usize, SLOW_CLIENT_LIMIT).await;
        fetched.map_err(|cause| {
            Status::NodeDisconnect
                .because(format_args!("{} cannot fetch the upload: {cause}", node.me().node))
        })
    };
    let fetched = try_join_all(lacking.iter().map(|(index, chunk)| fetch(*index, *chunk))).await?;

    let all_match = node.on_disk(move |_| {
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

/// Keeps a name for one insert. This node need not be among the holders.
async fn seal(node: &Node, manifest: Bytes) -> Result<(), Refusal> {
    let manifest = node.trust().manifest(Signed::decode_value(manifest)?, When::Now(UnixTime::now()))?;
    let key = manifest.signed().key();
    // A load can take minutes, so the coordinator is sent on to the next node in its order.
    if node.core().doubt() == Some(Doubt::Loading) {
        return Err(Status::NodeDisconnect.because(format_args!("{} {}", node.me().node, Doubt::Loading)));
    }
    node.wait_until_fit(HOLD).await?;
    let locked = {
        let mut core = node.core();
        if core.view().version(&key).is_none() {
            core.check_quotas(&key.name, manifest.size, |_| 0)?;
        }
        core.lock_name(Instant::now(), &key, manifest.generation)
    };
    if locked.as_ref().is_err_and(|refusal| refusal.status == Status::StandBy) {
        tokio::time::sleep(LOCKED_PAUSE).await;
    }
    locked
}

async fn store(node: &Arc<Node>, StoreRequest { upload, insertion }: StoreRequest) -> Result<Bytes, Refusal> {
    let manifest = node.trust().manifest(insertion.manifest, When::Now(UnixTime::now()))?;
    node.services.space.check_fits_at_all(node, manifest.size)?;
    let (key, holder) = (manifest.signed().key(), node.clone());
    let work = || {
        let ending = Ending::new(&holder, key.clone());
        async move {
            let stored = tasks::store_version(&holder, &manifest, Purpose::Upload(insertion.placed)).await;
            drop(ending);
            stored.map(|position| position.to_value())
        }
    };
    let outcome = node.services.jobs.start(JobKey::Store(key.id), work)?.status().await;
    match &outcome {
        Err(Refusal { status: Status::Fetching, .. }) => {}
        Err(_) => node.services.space.cancel(upload, None),
        Ok(_) => node.services.space.complete(upload, &key.name),
    }
    outcome
}

async fn catch_up(node: &Node, position: Position) -> Result<(), Refusal> {
    if !tasks::read_log(node, &position, CATCH_UP_LIMIT).await {
        return Err(Status::NodeDisconnect.because(format_args!("{} cannot read the log", node.me().node)));
    }
    node.on_disk(Store::sync).await
}
