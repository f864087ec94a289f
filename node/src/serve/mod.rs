//! Answering Interests, the same way on the forwarder's face and on the direct one.

mod chunks;
mod commit;
mod coordinator;
mod delete;
mod holder;
pub(crate) mod queries;
mod relay;
mod requests;
mod site_relay;
mod space;
mod upload;

use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_ndn::face::{Request, Requests, Stream};
use hydra_ndn::packet::NackReason;
use hydra_ndn::time::UnixTime;
use hydra_ndn::{Face, Name, fetch, sync};
use hydra_protocol::bootstrap;
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::trust::{ReplayGuard, When};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use self::site_relay::SiteRelay;
use crate::activity::{Activity, DirectBytes, SentBytes};
use crate::jobs::Jobs;
use crate::node::{Node, NodeSlot};
use crate::reading::Reading;
use crate::stock::{self, Stock};

const MAX_DIRECT_CONNECTIONS: usize = 512;
const MAX_RUNNING_REQUESTS: usize = 2048;

/// What the services remember between requests.
pub(crate) struct Services {
    pub space: space::Space,
    holder: holder::HolderState,
    pub jobs: Jobs,
    pub activity: Activity,
    pub sent_bytes: SentBytes,
    direct_bytes: DirectBytes,
    pub reading: Reading,
    pub stock: Stock,
    uploads: coordinator::Uploads,
    bodies: chunks::Bodies,
    replays: Mutex<ReplayGuard>,
    running: Arc<Semaphore>,
    relay_connections: Arc<Semaphore>,
}

impl Default for Services {
    fn default() -> Self {
        let activity = Activity::default();
        Self {
            sent_bytes: activity.sent_bytes(),
            direct_bytes: activity.direct_bytes(),
            activity,
            reading: Default::default(),
            stock: Default::default(),
            space: Default::default(),
            holder: Default::default(),
            jobs: Default::default(),
            uploads: Default::default(),
            bodies: Default::default(),
            replays: Default::default(),
            running: Arc::new(Semaphore::new(MAX_RUNNING_REQUESTS)),
            relay_connections: Arc::new(Semaphore::new(site_relay::MAX_CONNECTIONS)),
        }
    }
}

impl Services {
    /// Forgets what clients and coordinators that went away left behind.
    pub fn expire(&self, node: &Node) {
        let now = Instant::now();
        self.space.expire(node, now);
        self.uploads.expire(now);
        self.jobs.expire(now);
        self.reading.expire(now);
    }
}

/// Accepts connections to the direct face.
pub(crate) async fn direct_face(listener: TcpListener, slot: NodeSlot) {
    let room = Arc::new(Semaphore::new(MAX_DIRECT_CONNECTIONS));
    let mut connections = tokio::task::JoinSet::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            // Out of file descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        // A client that is turned away carries on through a forwarder.
        let Ok(seat) = room.clone().try_acquire_owned() else { continue };
        let (face, requests) = Face::new(Stream::tcp(socket).widen());
        let answering = answer_or_relay(slot.clone(), requests, SiteRelay::on());
        connections.spawn(async move {
            answering.await;
            drop((face, seat));
        });
    }
}

/// Answers one connection's Interests until it closes.
pub(crate) async fn answer(slot: NodeSlot, requests: Requests) {
    answer_or_relay(slot, requests, SiteRelay::OFF).await;
}

async fn answer_or_relay(slot: NodeSlot, mut requests: Requests, relay: SiteRelay) {
    let (mut chunk_queue, mut stock_queue) = (None, stock::Queue::default());
    while let Some(request) = requests.recv().await {
        let asked = slot.get().and_then(|node| {
            Some((node, node.names().parse(Some(&node.me().node), &request.interest.name)?))
        });
        match asked {
            None => serve_the_rest(&slot, &relay, &mut stock_queue, request),
            Some((node, Ok(Service::Chunk(id)))) => {
                let start = || chunks::Queue::start(node.clone(), relay.clone());
                chunk_queue.get_or_insert_with(start).push(node, id, request);
            }
            Some((node, Ok(Service::Upload(chunk)))) => node.services.uploads.relay(chunk, request),
            Some((node, Ok(Service::Policy))) => serve_policy(node, request),
            Some((node, Ok(Service::Sync))) => hear_vector(node, &request),
            Some((node, service)) => {
                let turn = node.services.running.clone().try_acquire_owned();
                // A busy node must not look dead. Heartbeats wait for nothing, so they cannot pile up.
                if turn.is_err() && service != Ok(Verb::Heartbeat.into()) {
                    request.nack(NackReason::Congestion);
                    continue;
                }
                let answering = requests::answer(node.clone(), service, request);
                match turn {
                    Ok(turn) => drop(tokio::spawn(async move { (answering.await, turn) })),
                    Err(_) => answering.await,
                }
            }
        }
    }
}

/// Requests for other nodes, and other software's. Then the anchor, this node's certificate and those of the catalogue's
/// publishers, with no need of the NOC.
fn serve_the_rest(slot: &NodeSlot, relay: &SiteRelay, stock: &mut stock::Queue, request: Request) {
    let Some(node) = slot.get() else { return request.nack(NackReason::NoRoute) };
    if let Some(certificate) = node.uplinks.certificate_for(&request.interest) {
        return request.reply(&certificate);
    }
    let Some(request) = relay.take(node, request) else { return };
    let Some(request) = stock.take(node, request) else { return };
    let Ok(turn) = node.services.running.clone().try_acquire_owned() else {
        return request.nack(NackReason::Congestion);
    };
    let node = node.clone();
    tokio::task::spawn_blocking(move || {
        let own = node.credentials.identity().certificate().clone();
        let find = |name: &Name| match own.name().starts_with(name) {
            true => Some(own.clone()),
            false => node.store.publisher_certificate(name).ok().flatten(),
        };
        match bootstrap::answer(&node.trust(), node.names().prefix(), &request.interest, find) {
            Some(answer) => request.reply(answer),
            None => requests::turn_down(&node, request),
        }
        drop(turn);
    });
}

/// The segments are not signed, because the policy inside them is.
fn serve_policy(node: &Node, request: Request) {
    let (trust, names) = (node.trust(), node.names());
    let prefixes = [names.service(&Service::Policy), names.service_at(&node.me().node, &Service::Policy)];
    let serve = |prefix| {
        fetch::serve_latest(
            &request.interest,
            prefix,
            trust.policy().version,
            trust.signed_policy().data().wire(),
        )
    };
    match prefixes.iter().find_map(serve) {
        Some(segment) => request.reply(segment.unsigned()),
        None => request.nack(NackReason::Unspecified),
    }
}

/// A vector counts only if it is signed by the key that a member last answered a heartbeat with.
fn hear_vector(node: &Node, request: &Request) {
    let verified = || {
        let (data, vector) = sync::open(&node.names().group(), &request.interest).ok()?;
        let signature = data.signature().ok()?;
        let sender = node.names().node_of(&signature.key_name()?.prefix(node.names().prefix().len() + 2))?;
        let certificate = node.core().membership().get(&sender)?.heard.as_ref()?.certificate.clone();
        node.trust().principal(&certificate, When::Now(UnixTime::now())).ok()?;
        certificate.verifies(&signature).then_some(vector)
    };
    match verified() {
        Some(vector) => node.update(|core, now| core.handle_vector(now, UnixTime::now(), &vector)),
        None => tracing::debug!("ignored a Sync Interest that is not from a member"),
    }
}
