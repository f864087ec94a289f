//! Answering Interests. They are treated the same on the forwarder's face and on the direct face.

mod bootstrap;
mod chunks;
mod commands;
pub(crate) mod members;
mod queries;
mod replies;
mod sessions;
mod site_relay;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hydra_ndn::face::{Request, Requests, Stream};
use hydra_ndn::packet::NackReason;
use hydra_ndn::{Face, fetch};
use hydra_protocol::NodeName;
use hydra_protocol::names::{AnyVerb, BadName, Service, Verb};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use self::bootstrap::Bootstrap;
use self::chunks::ChunkServer;
use self::commands::Commands;
use self::queries::QueryRequests;
use self::replies::Replies;
use self::site_relay::{Site, SiteRelay};
use super::compat::{self, Compat};
use crate::services::Services;
use crate::services::credentials::Credentials;
use crate::services::sync_interests::SyncInterests;
use crate::services::uplinks::Uplinks;
use crate::services::upload::Relays;
use crate::status::Reporter;

const MAX_DIRECT_CONNECTIONS: usize = 512;
const MAX_RUNNING_REQUESTS: usize = 2048;

/// Holds the server once the node has started. The node is connected to its forwarder before that.
pub(crate) type ServerSlot = Arc<OnceLock<Arc<Server>>>;

pub(crate) struct Server {
    me: NodeName,
    credentials: Arc<Credentials>,
    relays: Arc<Relays>,
    sync_interests: Arc<SyncInterests>,
    uplinks: Arc<Uplinks>,
    commands: Commands,
    queries: QueryRequests,
    replies: Replies,
    bootstrap: Bootstrap,
    chunks: ChunkServer,
    site: Arc<Site>,
    compat: Arc<Compat>,
    running: Arc<Semaphore>,
}

/// An Interest that gets a reply with a status.
#[derive(PartialEq)]
enum Asked {
    Command(AnyVerb),
    /// It is an error if the file's name in it is not valid.
    Query(Result<Service, BadName>),
}

/// What one connection keeps between its Interests.
struct Connection {
    relay: SiteRelay,
    chunks: Option<chunks::Queue>,
    compat: compat::Queue,
}

/// Answers the Interests of a connection that this node dialled, until it closes.
pub(crate) async fn answer_dialled(slot: ServerSlot, mut requests: Requests) {
    let mut connection = Connection::new(SiteRelay::OFF);
    while let Some(request) = requests.recv().await {
        match slot.get() {
            Some(server) => server.route(&mut connection, request).await,
            None => request.nack(NackReason::NoRoute),
        }
    }
}

impl Connection {
    fn new(relay: SiteRelay) -> Self {
        Self { relay, chunks: None, compat: compat::Queue::default() }
    }
}

impl Server {
    pub fn new(services: &Services, reporter: Arc<Reporter>) -> Self {
        let (me, credentials) = (services.decisions.me().node.clone(), services.credentials.clone());
        let (sent_bytes, direct_bytes) = (services.activity.sent_bytes(), services.activity.direct_bytes());
        Self {
            relays: services.relays.clone(),
            sync_interests: services.sync_interests.clone(),
            uplinks: services.uplinks.clone(),
            commands: Commands::new(services),
            queries: QueryRequests::new(services, reporter.clone()),
            replies: Replies::new(me.clone(), credentials.clone()),
            bootstrap: Bootstrap { credentials: credentials.clone(), store: services.disk.store().clone() },
            chunks: ChunkServer {
                disk: services.disk.clone(),
                proofs: services.proofs.clone(),
                sent_bytes: sent_bytes.chunks,
                direct_bytes: direct_bytes.served,
            },
            site: Arc::new(Site::new(
                services.decisions.clone(),
                services.network.clone(),
                direct_bytes.relayed,
            )),
            compat: Arc::new(Compat::new(services, reporter)),
            running: Arc::new(Semaphore::new(MAX_RUNNING_REQUESTS)),
            me,
            credentials,
        }
    }

    /// Accepts connections to the direct face, and answers them.
    pub async fn serve_direct_face(self: Arc<Self>, listener: TcpListener) {
        let room = Arc::new(Semaphore::new(MAX_DIRECT_CONNECTIONS));
        let mut connections = tokio::task::JoinSet::new();
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                // The process is most likely out of file descriptors.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            // A client that is turned away carries on through a forwarder.
            let Ok(permit) = room.clone().try_acquire_owned() else { continue };
            let (face, mut requests) = Face::new(Stream::tcp(socket).widen());
            let (server, mut connection) = (self.clone(), Connection::new(SiteRelay::on(self.site.clone())));
            connections.spawn(async move {
                while let Some(request) = requests.recv().await {
                    server.route(&mut connection, request).await;
                }
                drop((face, permit));
            });
        }
    }

    /// Passes an Interest to whatever answers it. This does not wait for any work, which goes to other tasks.
    async fn route(self: &Arc<Self>, connection: &mut Connection, request: Request) {
        let (names, name) = (self.credentials.names(), &request.interest.name);
        match names.parse(Some(&self.me), name) {
            None => match names.parse_added_verb(Some(&self.me), name) {
                Some(verb) => self.start(Asked::Command(verb.into()), request).await,
                None => self.route_other(connection, request),
            },
            Some(Ok(Service::Chunk(id))) => match self.replies.large_body(id) {
                Some(body) => _ = fetch::serve(request, Some(&body)),
                None => {
                    let start = || chunks::Queue::start(self.chunks.clone(), connection.relay.clone());
                    connection.chunks.get_or_insert_with(start).push(id, request);
                }
            },
            Some(Ok(Service::Upload(chunk))) => self.relays.serve(chunk, request),
            Some(Ok(Service::Policy)) => self.bootstrap.serve_policy(request),
            Some(Ok(Service::Sync)) => self.sync_interests.receive(&request.interest),
            Some(Ok(Service::Verb(verb))) => self.start(Asked::Command(verb.into()), request).await,
            Some(query) => self.start(Asked::Query(query), request).await,
        }
    }

    /// Gives a command or a query a task of its own, unless too many are running.
    async fn start(self: &Arc<Self>, asked: Asked, request: Request) {
        match self.running.clone().try_acquire_owned() {
            Ok(permit) => {
                let server = self.clone();
                tokio::spawn(async move { (server.answer(asked, request).await, permit) });
            }
            // A busy node must not look dead. Heartbeats wait for nothing, so they cannot pile up.
            Err(_) if asked == Asked::Command(Verb::Heartbeat.into()) => self.answer(asked, request).await,
            Err(_) => request.nack(NackReason::Congestion),
        }
    }

    /// Takes an Interest that names none of this node's services. It may be for another node of the site, come from
    /// other NDN software, or ask for a certificate.
    fn route_other(self: &Arc<Self>, connection: &mut Connection, request: Request) {
        if let Some(certificate) = self.uplinks.certificate_for(&request.interest) {
            return request.reply(&certificate);
        }
        let Some(request) = connection.relay.take(request) else { return };
        let Some(request) = connection.compat.take(&self.compat, request) else { return };
        let Ok(permit) = self.running.clone().try_acquire_owned() else {
            return request.nack(NackReason::Congestion);
        };
        let server = self.clone();
        tokio::task::spawn_blocking(move || {
            match server.bootstrap.certificate(&request.interest) {
                Some(certificate) => request.reply(certificate),
                None => server.replies.turn_down(request),
            }
            drop(permit);
        });
    }

    async fn answer(&self, asked: Asked, request: Request) {
        // Nobody would believe the reply, and a Nack sends the asker on to another node.
        if !self.credentials.are_valid() {
            return request.nack(NackReason::NoRoute);
        }
        let (outcome, session) = match asked {
            Asked::Command(verb) => self.commands.answer(verb, &request).await,
            Asked::Query(Ok(query)) => (self.queries.answer(query, &request.interest).await, None),
            Asked::Query(Err(bad_name)) => (Err(bad_name.into()), None),
        };
        match session {
            Some(session) => self.replies.send_in(&session.key, request, outcome),
            None => self.replies.send(request, outcome),
        }
    }
}
