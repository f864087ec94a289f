//! Finding and keeping the best connection to a node's direct face.
//!
//! The advertised address may belong to a load balancer, which sends each connection to any node of the site.
//! That node relays to the right one, so the first connection is used at once. A few more are then opened in
//! search of one that reaches the node itself. The address may also be unreachable, for example from a client
//! that connects through `kubectl port-forward`.

use std::fmt;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use hydra_ndn::face::{DialError, Dialer, ExpressError};
use hydra_ndn::packet::NackReason;
use hydra_ndn::{Face, FaceUri, Name};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::probe::Probe;

/// How long traffic waits for the direct face to connect before it uses the forwarder.
const HEAD_START: Duration = Duration::from_millis(150);
/// How long only the advertised address is tried, before tunnels are tried as well.
const TUNNEL_DELAY: Duration = Duration::from_millis(30);
/// How long to wait before a failed direct face is tried again. It is longer than a connection attempt.
const RETRY_PAUSE: Duration = Duration::from_secs(5);
/// The most connections in one search. If a load balancer picks one of four nodes at random, nine searches in
/// ten find the right one.
const MAX_DIALS: usize = 8;
/// A balancer may send a connection to a node that has just died, so one failure does not end a search.
const MAX_FAILURES: usize = 3;
/// A search makes no new connection after this long.
const SEARCH_LIMIT: Duration = Duration::from_secs(2);
/// The port of a direct face, unless a node is configured otherwise.
const DIRECT_PORT: u16 = 6364;
const MAX_TUNNELS: usize = 4;

/// How a connection reaches a node's direct face. A later variant is better.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum DirectRoute {
    /// Through this address on the client's own machine, as `kubectl port-forward` opens one.
    Tunnel(FaceUri),
    /// Through another node of its site, which the advertised address led to.
    Relayed,
    /// The advertised address led to the node itself.
    Own,
}

/// Why a node's direct face is not in use.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NoDirectRoute {
    /// The node advertises no direct face, or the settings turn direct faces off.
    #[error("it is turned off")]
    Off,
    /// The connection to the advertised address failed.
    #[error(transparent)]
    Unreachable(#[from] DialError),
    /// The node did not answer on the connection.
    #[error(transparent)]
    Unanswered(#[from] ExpressError),
}

/// Makes a dialer that has no connection yet.
pub(crate) type NewDialer = Box<dyn Fn(FaceUri) -> Dialer + Send + Sync>;

/// The state of this process's connection to one node's direct face.
pub(crate) struct Direct {
    /// The node's prefix.
    node: Name,
    pub advertised: FaceUri,
    tunnels: Vec<FaceUri>,
    new_dialer: NewDialer,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    /// When the search that is running began.
    searching_since: Option<Instant>,
    /// No search begins before this.
    retry_at: Option<Instant>,
    last_failure: Option<NoDirectRoute>,
    /// The shortest time that a probe of the latest search took.
    probe_time: Option<Duration>,
}

/// A further connection to the address that the main one uses.
pub(crate) struct Extra {
    pub face: Face,
    pub route: DirectRoute,
    /// How long its probe took.
    pub round_trip: Duration,
}

struct Connection {
    face: Face,
    /// This is `None` until the connection has answered a probe.
    route: Option<DirectRoute>,
}

impl State {
    fn open(&self) -> Option<&Connection> {
        self.connection.as_ref().filter(|connection| !connection.face.is_closed())
    }

    fn route(&self) -> Option<DirectRoute> {
        self.open()?.route.clone()
    }

    fn is_search_due(&self) -> bool {
        let may_retry = self.retry_at.is_none_or(|until| until < Instant::now());
        self.open().is_none() && self.searching_since.is_none() && may_retry
    }

    fn head_start_ends(&self) -> Option<Instant> {
        self.searching_since.map(|since| since + HEAD_START).filter(|end| Instant::now() < *end)
    }
}

impl Direct {
    /// `forwarders` are the faces in the user's settings. Those on loopback may be tunnels.
    pub fn new(node: Name, advertised: FaceUri, forwarders: &[FaceUri], new_dialer: NewDialer) -> Arc<Self> {
        let tunnels = tunnels(forwarders);
        Arc::new(Self { node, advertised, tunnels, new_dialer, state: watch::Sender::default() })
    }

    /// The best connection. If a search has just begun, this waits up to [`HEAD_START`] for one.
    pub async fn face(self: &Arc<Self>) -> Option<Face> {
        self.search_if_due();
        let head_start_ends = {
            let state = self.state.borrow();
            match state.open() {
                Some(connection) => return Some(connection.face.clone()),
                None => state.head_start_ends()?,
            }
        };
        let mut changes = self.state.subscribe();
        let settled = changes.wait_for(|state| state.open().is_some() || state.searching_since.is_none());
        let state = timeout_at(head_start_ends, settled).await.ok()?.ok()?;
        state.open().map(|connection| connection.face.clone())
    }

    /// Whether traffic that starts now would use the direct face, or wait for it.
    pub fn is_usable(self: &Arc<Self>) -> bool {
        self.search_if_due();
        let state = self.state.borrow();
        state.open().is_some() || state.head_start_ends().is_some()
    }

    /// Waits until the search has ended, and returns the best route that it found.
    pub async fn route(self: &Arc<Self>) -> Result<DirectRoute, NoDirectRoute> {
        self.search_if_due();
        let mut changes = self.state.subscribe();
        let state = changes.wait_for(|state| state.searching_since.is_none()).await;
        let state = state.expect("the sender is a part of self");
        state.route().ok_or_else(|| state.last_failure.clone().unwrap_or(ExpressError::Closed.into()))
    }

    /// Waits until a connection has answered its probe, and repeats the search meanwhile.
    pub async fn until_found(self: &Arc<Self>) {
        let mut changes = self.state.subscribe();
        while timeout(RETRY_PAUSE, changes.wait_for(|state| state.route().is_some())).await.is_err() {
            self.search_if_due();
        }
    }

    pub fn is_connected(&self) -> bool {
        self.state.borrow().open().is_some()
    }

    /// The round trip, as it was measured before any transfer could delay the answer.
    pub fn probe_time(&self) -> Option<Duration> {
        self.state.borrow().probe_time
    }

    /// Opens another connection, and returns it if it leads to the node. A load balancer may send it to any node of
    /// the site, so one that is relayed is accepted too.
    pub async fn dial_extra(&self) -> Option<Extra> {
        let tunnel = match self.state.borrow().route() {
            Some(DirectRoute::Tunnel(address)) => Some(address),
            _ => None,
        };
        let address = tunnel.as_ref().unwrap_or(&self.advertised).clone();
        let face = (self.new_dialer)(address).face().await.ok()?;
        let started = Instant::now();
        let (own, any) = (Probe::OwnDirectFace, Probe::AnyDirectFace);
        let (own, any) = join(own.send(&face, &self.node), any.send(&face, &self.node)).await;
        any.ok()?;
        let route = match tunnel {
            Some(address) => DirectRoute::Tunnel(address),
            None if own.is_ok() => DirectRoute::Own,
            None => DirectRoute::Relayed,
        };
        Some(Extra { face, route, round_trip: started.elapsed() })
    }

    /// Stops using `face`, unless a better connection has replaced it already.
    pub fn abandon(&self, face: &Face) {
        self.state.send_modify(|state| {
            if state.connection.take_if(|connection| connection.face == *face).is_some() {
                state.retry_at = Some(Instant::now() + RETRY_PAUSE);
            }
        });
    }

    /// Starts a search if there is no connection and the retry pause is over. The search continues after the
    /// head start, so that a distant node's direct face is used once it connects.
    fn search_if_due(self: &Arc<Self>) {
        let begins = self.state.send_if_modified(|state| {
            let is_due = state.is_search_due();
            if is_due {
                state.searching_since = Some(Instant::now());
                state.probe_time = None;
                state.retry_at = Some(Instant::now() + RETRY_PAUSE);
            }
            is_due
        });
        if begins {
            let direct = self.clone();
            tokio::spawn(async move {
                direct.search().await;
                direct.state.send_modify(|state| state.searching_since = None);
            });
        }
    }

    async fn search(&self) {
        let mut advertised = pin!(self.dial_advertised());
        match timeout(TUNNEL_DELAY, &mut advertised).await {
            Ok(()) => self.dial_tunnels().await,
            Err(_still_running) => drop(join(advertised, self.dial_tunnels()).await),
        }
    }

    async fn dial_advertised(&self) {
        let (started, mut failures) = (Instant::now(), 0);
        for dial in 0..MAX_DIALS {
            let Err(failure) = self.dial_advertised_once(dial == 0).await else { return };
            let is_another_node = matches!(failure, NoDirectRoute::Unanswered(ANOTHER_NODE));
            failures += usize::from(!is_another_node);
            self.state.send_modify(|state| state.last_failure = Some(failure));
            if failures == MAX_FAILURES || started.elapsed() > SEARCH_LIMIT {
                return;
            }
        }
    }

    /// Opens one connection, and succeeds if it reaches the node itself. The first connection is used before
    /// its probe is answered, so that the probe delays no traffic.
    async fn dial_advertised_once(&self, is_first: bool) -> Result<(), NoDirectRoute> {
        let face = (self.new_dialer)(self.advertised.clone()).face().await?;
        if is_first {
            self.adopt(&face, None);
        }
        let outcome = self.timed_probe(Probe::OwnDirectFace, &face).await;
        let needs_relay = self.state.borrow().route() < Some(DirectRoute::Relayed);
        match outcome {
            Ok(()) => self.adopt(&face, Some(DirectRoute::Own)),
            Err(ANOTHER_NODE) if needs_relay => match self.timed_probe(Probe::AnyDirectFace, &face).await {
                Ok(()) => self.adopt(&face, Some(DirectRoute::Relayed)),
                Err(ANOTHER_NODE) => self.abandon(&face),
                // The probe may only be waiting behind a transfer.
                Err(_) => {}
            },
            Err(_) => {}
        }
        Ok(outcome?)
    }

    async fn dial_tunnels(&self) {
        if self.state.borrow().route().is_some() {
            return;
        }
        let dial = async |address: &FaceUri| {
            if let Ok(face) = (self.new_dialer)(address.clone()).face().await
                && self.timed_probe(Probe::AnyDirectFace, &face).await.is_ok()
            {
                self.adopt(&face, Some(DirectRoute::Tunnel(address.clone())));
            }
        };
        join_all(self.tunnels.iter().map(dial)).await;
    }

    /// Sends a probe, and records its time if the node answers. A refusal may come from something nearer.
    async fn timed_probe(&self, probe: Probe, face: &Face) -> Result<(), ExpressError> {
        let started = Instant::now();
        probe.send(face, &self.node).await?;
        let took = started.elapsed();
        self.state.send_modify(|state| state.probe_time = Some(state.probe_time.unwrap_or(took).min(took)));
        Ok(())
    }

    /// Uses `face` from now on, if it is better than the connection in use.
    pub fn adopt(&self, face: &Face, route: Option<DirectRoute>) {
        self.state.send_modify(|state| {
            if state.open().is_some_and(|current| current.route >= route) {
                return;
            }
            // The old connection stays open for a while, because a coordinator may still be fetching an
            // upload over it.
            if let Some(replaced) = state.connection.replace(Connection { face: face.clone(), route })
                && replaced.face != *face
            {
                tokio::spawn(async move { (sleep(RETRY_PAUSE).await, replaced) });
            }
        });
    }
}

/// A direct face's answer to an Interest that is for another node, when it does not relay that Interest.
const ANOTHER_NODE: ExpressError = ExpressError::Nack(NackReason::NoRoute);

/// The local addresses that may be tunnels to a direct face. A forwarder's address on loopback gives two
/// candidates: the direct port on the same host, and the address itself.
fn tunnels(forwarders: &[FaceUri]) -> Vec<FaceUri> {
    let mut tunnels = Vec::new();
    for face in forwarders {
        let FaceUri::Tcp { host, .. } = face else { continue };
        if host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback()) {
            for address in [FaceUri::Tcp { host: host.clone(), port: DIRECT_PORT }, face.clone()] {
                if !tunnels.contains(&address) && tunnels.len() < MAX_TUNNELS {
                    tunnels.push(address);
                }
            }
        }
    }
    tunnels
}

impl fmt::Debug for Direct {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Direct").field(&self.advertised).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn faces(texts: &[&str]) -> Vec<FaceUri> {
        texts.iter().map(|text| text.parse().unwrap()).collect()
    }

    #[test]
    fn tunnels_are_looked_for_only_on_loopback() {
        let elsewhere = ["tcp://192.0.2.1", "tcp://hydra.example.edu", "udp://127.0.0.1", "unix:///run/a"];
        assert_eq!(tunnels(&faces(&elsewhere)), []);
        assert_eq!(
            tunnels(&faces(&["tcp://[::1]:7000", "tcp://[::1]:6364", "tcp://localhost"])),
            faces(&["tcp://[::1]:6364", "tcp://[::1]:7000", "tcp://localhost:6364", "tcp://localhost:6363"])
        );
    }
}
