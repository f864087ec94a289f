//! A coordinator's part in an upload: choose the holders, relay the offers, and count the copies.
//!
//! The coordinator is whichever node the client reached. It holds the file only if it ranks among
//! the holders, so where clients attach has no bearing on where files go.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_client::config::ByteSize;
use hydra_ndn::Name;
use hydra_ndn::face::Request;
use hydra_ndn::packet::NackReason;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::{Accepted, Commit, Committed, Insert, Offer, UploadId};
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{MAX_COPIES, Manifest};
use hydra_protocol::names::{UploadChunk, Verb};
use hydra_protocol::trust::{Command, Verified, When};
use hydra_protocol::{Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::commit::store;
use super::holder::{HOLDER_PATIENCE, ask};
use super::relay::{ClientPath, Relay};
use super::upload::IDLE_LIMIT;
use crate::activity::{Kind, Transfer};
use crate::decide::commit::too_few;
use crate::decide::placement;
use crate::jobs::JobKey;
use crate::node::Node;

const MAX_UPLOADS: usize = 256;
/// The offered bytes that are being relayed at once, over all uploads.
const RELAY_BYTES: usize = 48 << 20;
/// Short, so that a user soon hears that too few nodes answer.
const RESERVE_PATIENCE: Duration = Duration::from_millis(1200);

pub(super) struct Uploads {
    open: Mutex<HashMap<UploadId, Arc<Upload>>>,
    relaying: Semaphore,
}

struct Upload {
    insert: Insert,
    user: Name,
    /// How many holders must have synced it before the user hears OK.
    required: usize,
    client: Arc<ClientPath>,
    /// Best first. One that fails is dropped, and repair makes up for it.
    holders: Mutex<Vec<Holder>>,
    relays: Mutex<HashMap<u64, Arc<Relay>>>,
    touched: Mutex<Instant>,
    transfer: Transfer,
}

impl Default for Uploads {
    fn default() -> Self {
        Self { open: Mutex::default(), relaying: Semaphore::new(RELAY_BYTES) }
    }
}

impl Uploads {
    /// Answers another holder's Interest for a segment of an offered chunk.
    pub fn relay(&self, wanted: UploadChunk, request: Request) {
        match self.relay_of(wanted) {
            Some(relay) => relay.serve(wanted, request),
            None => request.nack(NackReason::Unspecified),
        }
    }

    /// An offered chunk, for this node as a holder.
    pub async fn pull(&self, wanted: UploadChunk) -> Result<Bytes, Refusal> {
        self.relay_of(wanted).ok_or_else(no_such_upload)?.pull(wanted).await
    }

    pub fn expire(&self, now: Instant) {
        self.open.lock().retain(|_, upload| now < *upload.touched.lock() + IDLE_LIMIT);
    }

    fn relay_of(&self, wanted: UploadChunk) -> Option<Arc<Relay>> {
        self.open.lock().get(&wanted.upload)?.relays.lock().get(&wanted.offer).cloned()
    }

    fn of(&self, command: &Command, id: UploadId) -> Result<Arc<Upload>, Refusal> {
        let upload =
            self.open.lock().get(&id).filter(|upload| upload.user == command.certificate.identity()).cloned();
        upload.inspect(|upload| *upload.touched.lock() = Instant::now()).ok_or_else(no_such_upload)
    }
}

fn no_such_upload() -> Refusal {
    Status::NoCommand.because("the node has no such upload")
}

pub(super) async fn insert(node: &Arc<Node>, command: &Command, request: &Request) -> Result<Bytes, Refusal> {
    let (insert, trust) = (Insert::decode_value(command.arguments.clone())?, node.trust());
    trust.may_publish(&command.signer, &insert.name, When::Now(UnixTime::now()))?;
    let min_copies = trust.policy().min_copies;
    if !(min_copies..=MAX_COPIES).contains(&insert.copies) {
        return Err(Status::BadRequest
            .because(format_args!("this federation keeps from {min_copies} to {MAX_COPIES} copies")));
    }
    node.core().check_name_is_free(&insert.name, insert.generation, None)?;
    node.core().check_quotas(&insert.name, insert.size.unwrap_or(0), |_| 0)?;
    let key = JobKey::Insert(insert.upload);
    let required = usize::from(if insert.wait_all { insert.copies } else { min_copies });
    let work =
        || open(node.clone(), insert, command.certificate.identity(), required, request.interest.to_value());
    node.services.jobs.start(key, work)?.status().await
}

async fn open(
    node: Arc<Node>,
    insert: Insert,
    user: Name,
    required: usize,
    signed: Bytes,
) -> Result<Bytes, Refusal> {
    if node.services.uploads.open.lock().len() >= MAX_UPLOADS {
        return Err(Status::TrafficOverload.because("too many uploads are open; try again shortly"));
    }
    let id = insert.upload;
    let holders = Mutex::new(place(&node, &insert, required, signed).await?);
    let client =
        Arc::new(ClientPath::new(node.names(), &insert, node.services.direct_bytes.uploaded.clone()));
    let upload = Upload {
        transfer: node.services.activity.begin(Kind::Insert, &insert.name, insert.size),
        insert,
        user,
        required,
        client,
        holders,
        relays: Mutex::default(),
        touched: Mutex::new(Instant::now()),
    };
    node.services.uploads.open.lock().entry(id).or_insert(Arc::new(upload));
    let coordinator = node.roll().holder(node.me()).expect("a node is on its own roll").contact(None);
    Ok(Accepted { upload: id, coordinator }.to_value())
}

/// Goes down the ranking until enough nodes have set room aside.
async fn place(
    node: &Arc<Node>,
    insert: &Insert,
    required: usize,
    signed: Bytes,
) -> Result<Vec<Holder>, Refusal> {
    let (roll, size) = (node.roll(), insert.size.unwrap_or(0));
    let mut ranked = placement::rank(&insert.name, size, &roll.seats, &[]).into_iter();
    let (mut holders, mut refusals) = (Vec::new(), Vec::new());
    while holders.len() < insert.copies.into() && ranked.len() > 0 && holders.len() + ranked.len() >= required
    {
        let next: Vec<_> = ranked.by_ref().take(usize::from(insert.copies) - holders.len()).collect();
        let reserve = |who| ask(node, who, Verb::Reserve, signed.clone(), RESERVE_PATIENCE);
        for (seat, answer) in
            next.iter().zip(join_all(next.iter().map(|seat| reserve(&seat.holder.node))).await)
        {
            match answer {
                Ok(_) => holders.push(seat.holder.clone()),
                Err(refusal) => refusals.push(refusal),
            }
        }
    }
    if holders.len() >= required {
        return Ok(holders);
    }
    release(node, insert.upload, holders);

    let silent = refusals.iter().filter(|refusal| refusal.status == Status::NodeDisconnect).count();
    let (reachable, total) = (roll.seats.iter().filter(|seat| seat.alive).count() - silent, roll.seats.len());
    if reachable < required {
        let verb = if reachable == 1 { "is" } else { "are" };
        return Err(Status::NodeDisconnect.because(format_args!(
            "{reachable} of {total} nodes {verb} reachable and {required} copies are required; see \"hydra query nodes\""
        )));
    }
    let no_room = Status::ResourceLimit.because(format_args!(
        "fewer than {required} nodes have room for {} under this name; see \"hydra query nodes\"",
        ByteSize(size)
    ));
    let mut refusals = refusals.into_iter().filter(|refusal| refusal.status != Status::NodeDisconnect);
    Err(match refusals.next() {
        Some(Refusal { status: Status::ResourceLimit, reason }) => {
            Status::ResourceLimit.because(format_args!("{} ({reason})", no_room.reason))
        }
        other => other.unwrap_or(no_room),
    })
}

fn release(node: &Arc<Node>, upload: UploadId, holders: Vec<Holder>) {
    for holder in holders {
        let node = node.clone();
        tokio::spawn(async move {
            ask(&node, &holder.node, Verb::Cancel, upload.to_value(), Duration::ZERO).await
        });
    }
}

pub(super) fn cancel(node: &Arc<Node>, command: &Command) -> Result<Bytes, Refusal> {
    let id = UploadId::decode_value(command.arguments.clone())?;
    let upload = node.services.uploads.of(command, id)?;
    node.services.uploads.open.lock().remove(&id);
    release(node, id, upload.holders.lock().clone());
    Ok(Bytes::new())
}

pub(super) async fn offer(node: &Arc<Node>, command: &Command, request: &Request) -> Result<Bytes, Refusal> {
    let offer = Offer::decode_value(command.arguments.clone())?;
    if !offer.is_within_limits() {
        return Err(Status::BadRequest.because("the offer is too large"));
    }
    let upload = node.services.uploads.of(command, offer.upload)?;
    upload.client.follow(request.face(), request.incoming_face_id());
    let key = JobKey::Offer(offer.upload, offer.number);
    node.services
        .jobs
        .start(key, || stage(node.clone(), upload, offer, request.interest.to_value()))?
        .status()
        .await
}

async fn stage(node: Arc<Node>, upload: Arc<Upload>, offer: Offer, signed: Bytes) -> Result<Bytes, Refusal> {
    let _turn = node.services.uploads.relaying.acquire_many(offer.bytes() as u32).await;
    let relay = Arc::new(Relay::new(upload.client.clone(), &offer));
    upload.relays.lock().insert(offer.number, relay.clone());
    let holders = upload.holders.lock().clone();
    let answers =
        join_all(holders.iter().map(|h| ask(&node, &h.node, Verb::Stage, signed.clone(), HOLDER_PATIENCE)))
            .await;
    upload.relays.lock().remove(&offer.number);
    if let Some(failure) = relay.failure() {
        return Err(failure);
    }

    let (mut staying, mut refusals) = (upload.holders.lock(), Vec::new());
    for (holder, refusal) in
        holders.into_iter().zip(answers).filter_map(|(holder, answer)| Some((holder, answer.err()?)))
    {
        tracing::warn!(file = %upload.insert.name, %holder, %refusal, "a holder dropped out of an upload");
        staying.retain(|other| *other != holder);
        release(&node, offer.upload, vec![holder]);
        refusals.push(refusal);
    }
    if staying.len() >= upload.required {
        upload.transfer.advance(offer.bytes() as u64);
        Ok(Bytes::new())
    } else {
        Err(too_few(staying.len(), upload.required, &refusals))
    }
}

pub(super) async fn commit(node: &Arc<Node>, command: &Command) -> Result<Bytes, Refusal> {
    let Commit { upload: id, manifest } = Commit::decode_value(command.arguments.clone())?;
    let upload = node.services.uploads.of(command, id)?;
    let manifest = node.trust().manifest(manifest, When::Now(UnixTime::now()))?;
    let Insert { name, generation, copies, .. } = &upload.insert;
    let is_the_same = (&manifest.name, manifest.generation, manifest.copies) == (name, *generation, *copies);
    if !is_the_same || manifest.signed().certificate().identity() != upload.user {
        return Err(
            Status::BadRequest.because("the manifest is not for the file that the upload was opened for")
        );
    }
    let outcome = node
        .services
        .jobs
        .start(JobKey::Commit(id), || finish(node.clone(), upload, manifest))?
        .status()
        .await;
    if outcome.is_ok() {
        node.services.uploads.open.lock().remove(&id);
    }
    outcome
}

async fn finish(
    node: Arc<Node>,
    upload: Arc<Upload>,
    manifest: Verified<Manifest>,
) -> Result<Bytes, Refusal> {
    let placed = upload.holders.lock().clone();
    let holders = store(&node, upload.insert.upload, manifest.signed(), placed, upload.required).await?;
    upload.transfer.succeed();
    tracing::info!(file = %manifest.name, size = manifest.size, by = %upload.user, "inserted");
    Ok(Committed { holders }.to_value())
}
