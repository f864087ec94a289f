//! Passing the offered chunks from the client to the holders.
//!
//! A chunk is pulled from the client when the first holder asks for it, and kept in memory until
//! the offer is done. So the client sends each chunk once, and does not send a chunk that all holders have.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::face::Request;
use hydra_ndn::fetch::{self, Fetcher};
use hydra_ndn::packet::NackReason;
use hydra_ndn::{Face, Interest, Name};
use hydra_protocol::command::{Insert, Offer, UploadId};
use hydra_protocol::names::{Service, UploadChunk};
use hydra_protocol::{Names, Refusal, Status};
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit, watch};

/// The most Interests that wait for one chunk. It allows for every segment of the largest chunk from the most
/// holders, and for retransmissions.
const MAX_WAITING: usize = 1024;
/// The offered bytes that are being relayed at once, over all uploads.
const RELAY_BYTES: usize = 48 << 20;
const MAX_KEPT_FETCHERS: usize = 256;

/// An upload, and the number of one of its offers.
type OfferKey = (UploadId, u64);

/// The offers that this node is relaying as their coordinator.
pub(crate) struct Relays {
    open: Mutex<HashMap<OfferKey, Arc<Relay>>>,
    bytes: Semaphore,
    /// The fetchers of the direct connections that uploads came by lately, the oldest first.
    fetchers: Mutex<VecDeque<(Face, Fetcher)>>,
}

/// Keeps one offer's chunks available to the holders until it is dropped.
pub(super) struct OpenRelay<'a> {
    relays: &'a Relays,
    key: OfferKey,
    relay: Arc<Relay>,
    _permit: Option<SemaphorePermit<'a>>,
}

impl Default for Relays {
    fn default() -> Self {
        Self { open: Mutex::default(), bytes: Semaphore::new(RELAY_BYTES), fetchers: Mutex::default() }
    }
}

impl Relays {
    /// Answers another holder's Interest for a segment of an offered chunk.
    pub fn serve(&self, wanted: UploadChunk, request: Request) {
        match self.find(wanted) {
            Some(relay) => relay.serve(wanted, request),
            None => request.nack(NackReason::Unspecified),
        }
    }

    /// An offered chunk, for this node as a holder. Its hash is not yet checked.
    pub(super) async fn pull(&self, wanted: UploadChunk) -> Result<Bytes, Refusal> {
        self.find(wanted).ok_or_else(no_such_upload)?.pull(wanted).await
    }

    /// Begins to relay an offer, once there is memory for it.
    pub(super) async fn open(&self, client: Arc<ClientPath>, offer: &Offer) -> OpenRelay<'_> {
        let permit = self.bytes.acquire_many(offer.bytes() as u32).await.ok();
        let (key, relay) = ((offer.upload, offer.number), Arc::new(Relay::new(client, offer)));
        self.open.lock().insert(key, relay.clone());
        OpenRelay { relays: self, key, relay, _permit: permit }
    }

    /// Closes the fetchers of connections that have ended.
    pub(super) fn expire(&self) {
        self.fetchers.lock().retain(|(face, _)| !face.is_closed());
    }

    /// A direct connection leads to one client, so its uploads share a fetcher. Each then starts with the window
    /// that the one before it reached.
    fn fetcher(&self, face: &Face, next_hop: Option<u64>) -> Fetcher {
        if !face.is_wide() {
            return Fetcher::new(face.clone(), next_hop);
        }
        let mut kept = self.fetchers.lock();
        if let Some((_, fetcher)) = kept.iter().find(|(_, fetcher)| fetcher.uses(face, next_hop)) {
            return fetcher.clone();
        }
        if kept.len() == MAX_KEPT_FETCHERS {
            kept.pop_front();
        }
        let fetcher = Fetcher::new(face.clone(), next_hop);
        kept.push_back((face.clone(), fetcher.clone()));
        fetcher
    }

    fn find(&self, wanted: UploadChunk) -> Option<Arc<Relay>> {
        self.open.lock().get(&(wanted.upload, wanted.offer)).cloned()
    }
}

impl OpenRelay<'_> {
    /// Ends the relay, and fails if a chunk could not be pulled from the client.
    pub fn close(self) -> Result<(), Refusal> {
        self.relay.failure().map_or(Ok(()), Err)
    }
}

impl Drop for OpenRelay<'_> {
    fn drop(&mut self) {
        self.relays.open.lock().remove(&self.key);
    }
}

pub(super) fn no_such_upload() -> Refusal {
    Status::NoCommand.because("the node has no such upload")
}

/// The way back to a client. It follows the client from face to face.
pub(super) struct ClientPath {
    /// What goes before `32=upload` in the names that the client serves.
    prefix: Name,
    hint: Option<Name>,
    /// Whether the network routes to the client. If not, only the face that it came in by does.
    routed: bool,
    way: watch::Sender<Option<Way>>,
    /// Counts what is pulled over a direct face.
    direct_bytes: IntCounter,
}

#[derive(Clone)]
struct Way {
    fetcher: Fetcher,
    is_direct: bool,
}

impl ClientPath {
    pub fn new(names: &Names, insert: &Insert, direct_bytes: IntCounter) -> Self {
        Self {
            prefix: insert.source.clone().unwrap_or_default().join(names.prefix()),
            hint: insert.hint.as_ref().map(Name::detach),
            routed: insert.source.is_some() || insert.hint.is_some(),
            way: watch::Sender::default(),
            direct_bytes,
        }
    }

    /// Pulls from now on over the face by which the client's latest command came.
    pub fn follow(&self, relays: &Relays, face: &Face, incoming_face_id: Option<u64>) {
        let next_hop = incoming_face_id.filter(|_| !self.routed);
        self.way.send_if_modified(|way| {
            let has_moved = !way.as_ref().is_some_and(|way| way.fetcher.uses(face, next_hop));
            if has_moved {
                *way = Some(Way { fetcher: relays.fetcher(face, next_hop), is_direct: face.is_wide() });
            }
            has_moved
        });
    }

    /// A pull begins again when the client moves, so that a whole offer does not stay on a slower path.
    async fn pull(&self, wanted: UploadChunk, len: u32) -> Result<Bytes, Refusal> {
        let mut template = Interest::new(Service::Upload(wanted).name_under(&self.prefix));
        template.forwarding_hint.extend(self.hint.clone());
        let mut ways = self.way.subscribe();
        let (pulled, is_direct) = loop {
            let way = ways.borrow_and_update().clone().expect("an offer sets the path before it is relayed");
            tokio::select! {
                pulled = way.fetcher.object(template.clone(), len as usize) => break (pulled, way.is_direct),
                _ = ways.changed() => {}
            }
        };
        if pulled.is_ok() && is_direct {
            self.direct_bytes.inc_by(len.into());
        }
        pulled.map_err(|cause| {
            Status::NodeDisconnect.because(format_args!(
                "the node cannot pull the upload from the client ({cause}); a client that is not attached to a \
                 node's own forwarder needs routablePrefix in its settings"
            ))
        })
    }
}

struct Relay {
    client: Arc<ClientPath>,
    slots: Vec<Slot>,
}

struct Slot {
    len: u32,
    pulled: OnceCell<Result<Bytes, Refusal>>,
    waiting: Mutex<Vec<Request>>,
}

impl Relay {
    pub fn new(client: Arc<ClientPath>, offer: &Offer) -> Self {
        let slot = |len| Slot { len, pulled: OnceCell::new(), waiting: Mutex::default() };
        Self { client, slots: offer.chunks.iter().map(|chunk| slot(chunk.len)).collect() }
    }

    /// One whole chunk, unverified.
    pub async fn pull(&self, wanted: UploadChunk) -> Result<Bytes, Refusal> {
        let slot =
            self.slot(wanted).ok_or_else(|| Status::BadRequest.because("the offer has no such chunk"))?;
        slot.pulled.get_or_init(|| self.client.pull(wanted, slot.len)).await.clone()
    }

    /// Why the client could not be pulled from, if it could not.
    pub fn failure(&self) -> Option<Refusal> {
        self.slots.iter().find_map(|slot| slot.pulled.get()?.as_ref().err().cloned())
    }

    /// Answers a holder's Interest, now or when its chunk has come.
    pub fn serve(self: Arc<Self>, wanted: UploadChunk, request: Request) {
        let Some(slot) = self.slot(wanted) else { return request.nack(NackReason::Unspecified) };
        if let Some(pulled) = slot.pulled.get() {
            fetch::serve(request, pulled.as_ref().ok());
            return;
        }
        let mut waiting = slot.waiting.lock();
        if waiting.len() == MAX_WAITING {
            return request.nack(NackReason::Congestion);
        }
        waiting.push(request);
        if waiting.len() == 1 {
            let relay = self.clone();
            tokio::spawn(async move {
                let pulled = relay.pull(wanted).await.ok();
                let waiting = relay.slot(wanted).map(|slot| std::mem::take(&mut *slot.waiting.lock()));
                for request in waiting.into_iter().flatten() {
                    fetch::serve(request, pulled.as_ref());
                }
            });
        }
    }

    fn slot(&self, wanted: UploadChunk) -> Option<&Slot> {
        self.slots.get(usize::try_from(wanted.index).ok()?)
    }
}
