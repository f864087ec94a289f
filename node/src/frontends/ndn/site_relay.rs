//! Passing what arrives on the direct face to the other nodes of this site, so that they can share one address.
//!
//! For each connection to the direct face, this node opens a separate connection to each node that it asks for. A
//! slow reader therefore delays no other, and a coordinator's Interests for an upload reach the right client without
//! a table. Only the hop limit of a packet is changed. The asker checks the hash or the signature, as it does after
//! any forwarder.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use hydra_ndn::face::{Dialer, ExpressError, Request, Requests};
use hydra_ndn::fetch::WHOLE;
use hydra_ndn::packet::{DEFAULT_LIFETIME, NackReason};
use hydra_ndn::{Face, FaceUri, Name};
use hydra_protocol::NodeName;
use hydra_transport::Network;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::sleep;

use crate::services::decisions::Decisions;

/// The connections that one node makes in order to relay. It is half of what a direct face accepts.
const MAX_CONNECTIONS: usize = 256;
const MAX_QUEUED: usize = 8192;
/// An Interest for a whole chunk counts as this many segments. That is 256 KiB, the largest chunk of a file.
const SEGMENTS_IN_WHOLE: u32 = 32;

/// The bounds on one direction of a relayed connection.
#[derive(Clone, Copy)]
struct Limits {
    /// The most segments that may be requested and unanswered at once.
    segments: usize,
    /// How long it stays open without an Interest.
    idle: Duration,
}

/// The node is near, so a small window fills the path, and little piles up for a client that stops reading.
const TO_NODE: Limits = Limits { segments: 512, idle: Duration::from_secs(30) };
/// The client may be far, and a coordinator bounds the bytes that it pulls.
const TO_CLIENT: Limits = Limits { segments: 16_384, idle: Duration::MAX };

/// Where the Interests for each other node wait to be passed on.
type Queues = HashMap<NodeName, mpsc::Sender<Request>>;

/// What the relays of all connections share.
pub(super) struct Site {
    decisions: Arc<Decisions>,
    network: Arc<Network>,
    relayed_bytes: IntCounter,
    connections: Arc<Semaphore>,
}

impl Site {
    pub fn new(decisions: Arc<Decisions>, network: Arc<Network>, relayed_bytes: IntCounter) -> Self {
        Self { decisions, network, relayed_bytes, connections: Arc::new(Semaphore::new(MAX_CONNECTIONS)) }
    }
}

/// The relayed connections of one client, one to each other node of the site that it asks for. Clones share them.
#[derive(Clone)]
pub(super) struct SiteRelay(Option<(Arc<Site>, Arc<Mutex<Queues>>)>);

impl SiteRelay {
    /// Relays nothing. It is for the forwarder's face, and for connections that this node dialled.
    pub const OFF: Self = Self(None);

    /// For a connection that the direct face has accepted.
    pub fn on(site: Arc<Site>) -> Self {
        Self(Some((site, Arc::default())))
    }

    /// Takes the request if its name or its hint is that of another live node of this site, and otherwise
    /// gives it back. One that has been relayed before is given back too, so there can be no loop.
    pub fn take(&self, request: Request) -> Option<Request> {
        let Some((site, queues)) = &self.0 else { return Some(request) };
        let (interest, me) = (&request.interest, &site.decisions.me().node);
        let target = std::iter::once(&interest.name)
            .chain(interest.forwarding_hint.first())
            .find_map(|name| node_named_by(site, name))
            .filter(|target| target.site() == me.site() && target != me);
        let Some(target) = target.filter(|_| interest.hop_limit != Some(0)) else { return Some(request) };

        let mut queues = queues.lock();
        if let Some(queue) = queues.get(&target).filter(|queue| !queue.is_closed()) {
            request.enqueue(queue);
            return None;
        }
        let Some(address) = address_of(site, &target) else { return Some(request) };
        match site.connections.clone().try_acquire_owned() {
            Ok(permit) => {
                let queue = connect(site, address, request.face().clone(), permit);
                request.enqueue(&queue);
                queues.insert(target, queue);
            }
            // The asker carries on through a forwarder.
            Err(_) => request.nack(NackReason::NoRoute),
        }
        None
    }
}

fn node_named_by(site: &Site, name: &Name) -> Option<NodeName> {
    let identity_len = site.network.names().prefix().len() + 2;
    (name.len() >= identity_len).then(|| site.network.names().node_of(&name.prefix(identity_len)))?
}

fn address_of(site: &Site, target: &NodeName) -> Option<FaceUri> {
    site.decisions
        .lock()
        .membership()
        .get(target)
        .filter(|member| member.alive)?
        .reach
        .internal
        .direct
        .clone()
}

/// Dials `address` for `client`, and returns the queue of the Interests that are to go there.
fn connect(
    site: &Site,
    address: FaceUri,
    client: Face,
    permit: OwnedSemaphorePermit,
) -> mpsc::Sender<Request> {
    let (queue, mut requests) = mpsc::channel(MAX_QUEUED);
    let relayed_bytes = site.relayed_bytes.clone();
    let pass_back = {
        let relayed_bytes = relayed_bytes.clone();
        move |pulls| drop(tokio::spawn(pass_all(pulls, client.clone(), TO_CLIENT, relayed_bytes.clone())))
    };
    let dialer = Dialer::new(vec![address], Arc::new(pass_back))
        .widen()
        .with_silence_limit(site.network.silence_limit());
    tokio::spawn(async move {
        match dialer.face().await {
            Ok(face) => {
                pass_all(requests, face.clone(), TO_NODE, relayed_bytes).await;
                face.close();
            }
            Err(cause) => {
                tracing::debug!(%cause, "cannot relay to another node of this site");
                requests.close();
                while let Some(request) = requests.recv().await {
                    request.nack(NackReason::NoRoute);
                }
            }
        }
        drop(permit);
    });
    queue
}

/// Passes Interests to a face and their answers back, until either side closes or it has been idle too long.
async fn pass_all(requests: Requests, to: Face, limits: Limits, relayed_bytes: IntCounter) {
    let (window, to, relayed_bytes) = (&Semaphore::new(limits.segments), &to, &relayed_bytes);
    let admitted = stream::unfold(requests, |mut requests| async move {
        let request = next(&mut requests, to, limits.idle).await?;
        let is_whole = request.interest.name.last().is_some_and(|last| last.is_keyword(WHOLE));
        let permit = window.acquire_many(if is_whole { SEGMENTS_IN_WHOLE } else { 1 }).await;
        request.face().room().await;
        (!request.face().is_closed()).then_some(((request, permit), requests))
    });
    let pass_one = |(request, permit)| async move {
        relayed_bytes.inc_by(pass(request, to).await as u64);
        drop(permit);
    };
    admitted.for_each_concurrent(None, pass_one).await;
}

/// The next request. Once `to` has closed or nothing has come for `idle`, only those already queued follow.
async fn next(requests: &mut Requests, to: &Face, idle: Duration) -> Option<Request> {
    tokio::select! {
        biased;
        () = to.closed() => {}
        request = requests.recv() => return request,
        () = sleep(idle) => {}
    }
    requests.close();
    requests.recv().await
}

/// Returns the bytes of content that came back.
async fn pass(request: Request, to: &Face) -> usize {
    let mut interest = request.interest.clone();
    interest.hop_limit = Some(0);
    interest.lifetime = interest.lifetime.map(|lifetime| lifetime.min(DEFAULT_LIFETIME));
    match to.express(interest).await {
        Ok(data) => {
            request.reply(&data);
            return data.content().len();
        }
        Err(ExpressError::Nack(reason)) => request.nack(reason),
        Err(ExpressError::Closed | ExpressError::TooLarge) => request.nack(NackReason::NoRoute),
        Err(ExpressError::Timeout) => {}
    }
    0
}
