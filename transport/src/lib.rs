//! Connections to the nodes of a Hydra federation.
//!
//! A [`Network`] holds one process's connections. [`Network::call`] sends a request and checks the signed
//! reply. A [`Peer`] is one node, which is reached over its direct face or through forwarders. [`Sources`]
//! fetches chunks from several holders at once, and [`download`] uses that to fetch a whole version.
//!
//! Clients use this crate through `hydra-client`. Nodes use it to reach each other.

mod budget;
mod call;
mod connection_pool;
mod connections;
mod diagnosis;
mod direct;
mod download;
mod extent_map;
mod latency;
mod neighbours;
mod pacer;
mod paths;
mod peer;
mod probe;
mod rate;
mod sessions;
mod source;
mod sources;
mod unavailable;
mod window;
mod window_size;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::FaceUri;
use hydra_ndn::face::{Dialer, Requests};
use hydra_protocol::query::Contact;
use hydra_protocol::{Names, NodeName};
use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

pub use call::{Answer, CallError};
pub use direct::{DirectRoute, NoDirectRoute};
pub use download::{DownloadError, Sink, download, download_copy};
pub use extent_map::ExtentLocator;
pub use pacer::Pacer;
pub use peer::Peer;
pub use sessions::Sessions;
pub use sources::Sources;
pub use unavailable::Unavailable;
pub use window::Window;

use crate::budget::{BUDGET_BYTES, Budget};
use crate::direct::Direct;
use crate::paths::Paths;

/// Beyond this many peers, the one that was least recently asked for is forgotten.
const MAX_PEERS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// The silence limit is one heartbeat period, clamped to this range. A shorter limit would mistake a busy
/// machine for a dead one. With a longer limit, a request would time out before its dead connection was
/// replaced.
const SILENCE_LIMIT: std::ops::RangeInclusive<Duration> = Duration::from_secs(2)..=Duration::from_secs(6);

/// How bulk data travels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum DataPath {
    /// Over a node's direct face if that connects, and otherwise through forwarders.
    #[default]
    #[serde(alias = "direct")]
    Direct,
    /// Through forwarders alone.
    #[serde(alias = "forwarder")]
    Forwarder,
}

/// The function that is given the incoming Interests of each new connection.
pub type Serve = Arc<dyn Fn(Requests) + Send + Sync>;

/// One process's connections to a federation.
pub struct Network {
    names: Names,
    forwarder: Arc<Dialer>,
    data_path: DataPath,
    serve_direct: Serve,
    silence_limit: watch::Sender<Duration>,
    peers: Mutex<LruCache<NodeName, Arc<Peer>>>,
    pacer: Pacer,
    /// The memory that the windows of all downloads share.
    budget: Arc<Mutex<Budget>>,
}

impl Network {
    /// Makes no connection yet. Each one is opened when it is first needed.
    pub fn new(names: Names, forwarders: Vec<FaceUri>, data_path: DataPath, serve: Serve) -> Self {
        let (silence_limit, limit) = watch::channel(*SILENCE_LIMIT.end());
        let forwarder = Arc::new(Dialer::new(forwarders, serve.clone()).with_silence_limit(limit));
        let peers = Mutex::new(LruCache::sparse(MAX_PEERS));
        Self {
            names,
            forwarder,
            data_path,
            serve_direct: serve,
            silence_limit,
            peers,
            pacer: Pacer::default(),
            budget: Arc::new(Mutex::new(Budget::new(BUDGET_BYTES))),
        }
    }

    /// Sets the [silence limit](Self::silence_limit) from the period of the federation's heartbeats.
    pub fn set_heartbeat(&self, period: Duration) {
        let limit = period.clamp(*SILENCE_LIMIT.start(), *SILENCE_LIMIT.end());
        self.silence_limit.send_if_modified(|current| std::mem::replace(current, limit) != limit);
    }

    /// How long a connection may receive nothing before its [`Dialer`] closes it.
    pub fn silence_limit(&self) -> watch::Receiver<Duration> {
        self.silence_limit.subscribe()
    }

    /// The federation's prefix, from which every service's name is built.
    pub fn names(&self) -> &Names {
        &self.names
    }

    /// The rate limit on file data. [`Sources`] obeys it, and there is none at first.
    pub fn pacer(&self) -> &Pacer {
        &self.pacer
    }

    /// The connection to the first forwarder that works.
    pub fn forwarder(&self) -> &Dialer {
        &self.forwarder
    }

    /// The peer for `contact`. Calls with the same contact share one peer, so all transfers on a path share
    /// one congestion window.
    pub fn peer(&self, contact: &Contact) -> Arc<Peer> {
        let direct = contact.direct.clone().filter(|_| self.data_path == DataPath::Direct);
        let mut peers = self.peers.lock();
        if let Some(peer) = peers.get(&contact.name).filter(|peer| peer.direct_uri() == direct.as_ref()) {
            return peer.clone();
        }
        let prefix = self.names.node(&contact.name);
        let direct = direct.map(|advertised| {
            let (serve, limit) = (self.serve_direct.clone(), self.silence_limit());
            let new_dialer =
                move |uri| Dialer::new(vec![uri], serve.clone()).widen().with_silence_limit(limit.clone());
            Direct::new(prefix.clone(), advertised, self.forwarder.uris(), Box::new(new_dialer))
        });
        let peer =
            Arc::new(Peer::new(contact.name.clone(), Paths::new(prefix, self.forwarder.clone(), direct)));
        peers.put(contact.name.clone(), peer.clone());
        peer
    }

    /// Stops using the forwarder behind `face`, and uses the next one from now on. It does nothing if there
    /// is only one forwarder.
    pub fn try_next_forwarder(&self, face: &hydra_ndn::Face) {
        if self.forwarder.uris().len() > 1 {
            self.forwarder.abandon(face);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_table_forgets_only_the_least_recently_used_peer() {
        let network =
            Network::new("/hydra".parse().unwrap(), Vec::new(), DataPath::Forwarder, Arc::new(drop));
        let peer = |number: usize| {
            network.peer(&Contact { name: format!("n{number}.site").parse().unwrap(), direct: None })
        };
        let first: Vec<_> = (0..MAX_PEERS.get()).map(peer).collect();
        peer(0);
        peer(MAX_PEERS.get());
        let is_kept = |number| Arc::ptr_eq(&peer(number), &first[number]);
        assert!(is_kept(0) && (2..MAX_PEERS.get()).all(is_kept));
        assert!(!is_kept(1));
    }
}
