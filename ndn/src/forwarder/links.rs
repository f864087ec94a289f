//! The forwarder's I/O: connections, dialling and the clock.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::faces::{Endpoints, FaceId};
use super::listen::UnixSocket;
use super::management::Management;
use super::router::{Action, Router};
use crate::face::{Inbox, Outbox, Stream};
use crate::packet::LinkPacket;
use crate::time::UnixTime;

/// Lookups skip expired entries, so the sweep only has to free memory and remove expired routes.
const SWEEP_INTERVAL: Duration = Duration::from_millis(200);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
const FIRST_REDIAL: Duration = Duration::from_secs(1);
const MAX_REDIAL: Duration = Duration::from_secs(300);
/// Accepting fails when file descriptors run out, and trying again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The router and the connections that its faces stand for. Cheap to clone.
#[derive(Clone)]
pub(super) struct Links {
    state: Arc<Mutex<State>>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

struct State {
    router: Router,
    management: Management,
    links: BTreeMap<FaceId, Link>,
}

struct Link {
    outbox: Outbox,
    /// Ends the face's task, also while it is dialling again.
    destroyed: CancellationToken,
}

impl Links {
    pub fn new(cache_packets: usize, stop: CancellationToken) -> Self {
        let state = State {
            router: Router::new(cache_packets, fastrand::u64(..)),
            management: Management::new(UnixTime::now()),
            links: BTreeMap::new(),
        };
        Self { state: Arc::new(Mutex::new(state)), tasks: TaskTracker::new(), stop }
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Sweeps the tables until the forwarder stops, then waits for its tasks.
    pub async fn run(&self) {
        while self.stop.run_until_cancelled(tokio::time::sleep(SWEEP_INTERVAL)).await.is_some() {
            self.with_state(|state, now| state.router.sweep(now));
        }
        self.tasks.close();
        self.tasks.wait().await;
    }

    pub async fn accept_unix(self, socket: UnixSocket) {
        loop {
            match socket.listener.accept().await {
                Ok((stream, _)) => self.accept(Endpoints::Unix(socket.path.clone()), Stream::unix(stream)),
                Err(error) => pause_after(error).await,
            }
        }
    }

    pub async fn accept_tcp(self, listener: TcpListener) {
        loop {
            match listener.accept().await.and_then(|(stream, remote)| open(stream, remote)) {
                Ok((ends, stream)) => self.accept(ends, stream),
                Err(error) => pause_after(error).await,
            }
        }
    }

    fn accept(&self, ends: Endpoints, stream: Stream) {
        self.with_state(|state, _| match state.router.faces.accept(ends) {
            Some(face) => self.attach(state, face, stream),
            None => tracing::warn!("turned a connection away: the face table is full"),
        });
    }

    fn attach(&self, state: &mut State, face: FaceId, Stream { inbox, outbox }: Stream) {
        let destroyed = self.stop.child_token();
        state.links.insert(face, Link { outbox, destroyed: destroyed.clone() });
        self.tasks.spawn(destroyed.run_until_cancelled_owned(self.clone().serve(face, inbox)));
    }

    /// Runs one face. A permanent face is dialled again each time its connection fails.
    async fn serve(self, face: FaceId, mut inbox: Inbox) {
        loop {
            self.receive(face, &mut inbox).await;
            let mut pause = FIRST_REDIAL;
            let (ends, stream) = loop {
                let Some(address) = self.with_state(|state, now| state.router.handle_link_down(now, face))
                else {
                    return;
                };
                let retry_at = tokio::time::Instant::now() + pause;
                if let Ok(connected) = connect(address).await {
                    // A peer that accepts and closes at once must not make this loop spin.
                    tokio::time::sleep(FIRST_REDIAL / 10).await;
                    break connected;
                }
                tokio::time::sleep_until(retry_at).await;
                pause = (pause * 2).min(MAX_REDIAL);
            };
            inbox = stream.inbox;
            self.with_state(|state, _| {
                if let (Some(link), Some(entry)) =
                    (state.links.get_mut(&face), state.router.faces.get_mut(face))
                {
                    (link.outbox, entry.ends) = (stream.outbox, ends);
                }
            });
        }
    }

    async fn receive(&self, face: FaceId, inbox: &mut Inbox) {
        let mut batch = Vec::new();
        while let Some(first) = inbox.next().await {
            let mut bytes = 0;
            for frame in std::iter::once(first).chain(std::iter::from_fn(|| inbox.next_buffered())) {
                bytes += frame.len() as u64;
                match LinkPacket::decode(frame) {
                    Ok(packet) => batch.push(packet),
                    Err(error) => tracing::debug!(face, %error, "dropped a malformed packet"),
                }
            }
            self.with_state(|State { router, management, .. }, now| {
                router.faces.count_received(face, bytes);
                for packet in batch.drain(..) {
                    if let Some(request) = router.handle_packet(now, face, packet) {
                        management.handle_request(router, now, UnixTime::now(), request);
                    }
                }
            });
            // Yielding lets the writers run while this batch is still in the processor's cache.
            tokio::task::yield_now().await;
        }
    }

    async fn dial(self, address: SocketAddr) {
        let connected = connect(address).await;
        self.with_state(|state, _| {
            let outcome = connected.as_ref().map(|(ends, _)| ends.clone()).map_err(io::Error::to_string);
            let face = state.management.handle_dialled(&mut state.router, address, outcome);
            if let (Some(face), Ok((_, stream))) = (face, connected) {
                self.attach(state, face, stream);
            }
        });
    }

    /// Gives `change` the state and the time, then does whatever the router asks for.
    fn with_state<T>(&self, change: impl FnOnce(&mut State, Instant) -> T) -> T {
        let state = &mut *self.state.lock();
        let now = Instant::now();
        let result = change(state, now);
        while let Some(action) = state.router.poll_action() {
            match action {
                Action::Send { face, frame, mut fields } => {
                    let (Some(link), Some(entry)) =
                        (state.links.get(&face), state.router.faces.get_mut(face))
                    else {
                        continue;
                    };
                    if entry.should_mark(now, link.outbox.backlog_bytes()) {
                        fields.congestion_mark = 1;
                    }
                    let frame = frame.with_fields(&fields);
                    entry.counters.out_bytes += frame.wire_len() as u64;
                    link.outbox.send(frame);
                }
                Action::Dial(address) => self.spawn(self.clone().dial(address)),
                Action::Close(face) => {
                    state.links.remove(&face).iter().for_each(|link| link.destroyed.cancel())
                }
            }
        }
        result
    }
}

async fn connect(remote: SocketAddr) -> io::Result<(Endpoints, Stream)> {
    open(tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(remote)).await??, remote)
}

fn open(stream: TcpStream, remote: SocketAddr) -> io::Result<(Endpoints, Stream)> {
    Ok((Endpoints::Tcp { local: stream.local_addr()?, remote }, Stream::tcp(stream)))
}

async fn pause_after(error: io::Error) {
    tracing::warn!(%error, "cannot accept a connection");
    tokio::time::sleep(ACCEPT_PAUSE).await;
}
