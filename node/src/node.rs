//! The state that a running node's tasks share.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hydra_client::DataPath;
use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::group::Holder;
use hydra_protocol::heartbeat::Addresses;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::names::Verb;
use hydra_protocol::query::Contact;
use hydra_protocol::trust::Trust;
use hydra_protocol::{Names, Namespace, NodeName, Refusal, Status, signed};
use hydra_transport::{CallError, Network, Peer};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::config::{NodeConfig, NodeOptions, UpkeepConfig};
use crate::credentials::Credentials;
use crate::decide::Core;
use crate::decide::members::MemberList;
use crate::link::Link;
use crate::serve::Services;
use crate::store::Store;
use crate::tasks::{Board, Journal, Nearby, NextPage, Pace};
use crate::uplinks::Uplinks;
use crate::websocket;

/// The node, once it has started. Faces and the HTTP server exist before it does.
pub(crate) type NodeSlot = Arc<OnceLock<Arc<Node>>>;

pub(crate) struct Node {
    pub config: NodeConfig,
    pub options: NodeOptions,
    pub credentials: Credentials,
    pub store: Arc<Store>,
    pub network: Arc<Network>,
    pub link: Arc<Link>,
    pub journal: Journal,
    pub services: Services,
    pub uplinks: Uplinks,
    pub websocket: websocket::Metrics,
    /// Set once the node has met its peers and read their logs. It stays set, so it lets the node's own
    /// work begin. Whether the node may answer others is for `fitness` to say.
    warm: AtomicBool,
    /// Set while a policy is being fetched from a peer.
    pub fetching_policy: AtomicBool,
    /// The settings that are in force, which the followed file may change.
    pub upkeep: Mutex<UpkeepConfig>,
    pub nearby: Mutex<Nearby>,
    pub next_page: NextPage,
    pub repair_pace: Pace,
    pub board: Board,
    /// The copies here that are damaged and could not be mended.
    pub damaged: AtomicU64,
    /// Set while the node takes no files because of the reserve on a shared disk.
    pub space_problem: Mutex<Option<String>>,
    core: Mutex<Core>,
    core_changed: Notify,
}

impl Node {
    pub fn new(
        config: NodeConfig,
        options: NodeOptions,
        credentials: Credentials,
        store: Arc<Store>,
        network: Arc<Network>,
        link: Arc<Link>,
        core: Core,
    ) -> Self {
        Self {
            upkeep: Mutex::new(config.upkeep),
            nearby: Mutex::default(),
            next_page: NextPage::default(),
            repair_pace: Pace::default(),
            board: Board::default(),
            damaged: AtomicU64::new(0),
            space_problem: Mutex::default(),
            config,
            options,
            credentials,
            store,
            network,
            link,
            journal: Journal::default(),
            services: Services::default(),
            uplinks: Uplinks::default(),
            websocket: websocket::Metrics::default(),
            warm: AtomicBool::new(false),
            fetching_policy: AtomicBool::new(false),
            core: Mutex::new(core),
            core_changed: Notify::new(),
        }
    }

    pub fn me(&self) -> &Holder {
        self.store.holder()
    }

    pub fn names(&self) -> &Names {
        &self.config.prefix
    }

    pub fn trust(&self) -> Trust {
        self.credentials.trust()
    }

    /// The prefixes under which files are also served without the federation's.
    pub fn announced(&self) -> Vec<Name> {
        self.trust()
            .policy()
            .announce
            .iter()
            .map(Namespace::to_name)
            .chain(self.config.announce.clone())
            .collect()
    }

    /// What the nodes of its site dial.
    pub fn advertised(&self) -> Addresses {
        self.nearby.lock().advertised(&self.config)
    }

    /// Those of `addresses` that the node answers on.
    pub fn served(&self, addresses: Addresses) -> Addresses {
        Addresses {
            direct: addresses.direct.filter(|_| self.config.data_path == DataPath::Direct),
            ..addresses
        }
    }

    pub fn is_warm(&self) -> bool {
        self.warm.load(Ordering::Acquire)
    }

    pub fn mark_warm(&self) {
        self.update(|_, _| self.warm.store(true, Ordering::Release));
    }

    pub fn upkeep(&self) -> UpkeepConfig {
        *self.upkeep.lock()
    }

    /// Takes note that a version is being read here, so that it does not expire.
    pub fn count_read(self: &Arc<Self>, key: &VersionKey) {
        if let Some(record) = self.core().record_of_read(UnixTime::now(), key) {
            let node = self.clone();
            tokio::spawn(async move { node.journal.publish(vec![record]).await });
        }
    }

    /// The decisions, for what nobody needs waking for. Never hold this across an await.
    pub fn core(&self) -> MutexGuard<'_, Core> {
        self.core.lock()
    }

    pub fn roll(&self) -> MemberList {
        self.core().member_list(Instant::now())
    }

    /// Gives the decisions an event, and wakes whoever waits on them.
    pub fn update<T>(&self, event: impl FnOnce(&mut Core, Instant) -> T) -> T {
        let result = event(&mut self.core(), Instant::now());
        self.core_changed.notify_waiters();
        result
    }

    /// Resolves at the next [`Self::update`] after this call.
    pub fn core_changed(&self) -> tokio::sync::futures::Notified<'_> {
        self.core_changed.notified()
    }

    /// Waits until `condition` holds, and says whether it did in time.
    pub async fn wait_until(&self, limit: Duration, condition: impl Fn(&Core) -> bool) -> bool {
        let wait = async {
            loop {
                let changed = self.core_changed();
                if condition(&self.core()) {
                    return;
                }
                changed.await;
            }
        };
        tokio::time::timeout(limit, wait).await.is_ok()
    }

    /// Runs blocking work on the store.
    pub async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let store = self.store.clone();
        let done = tokio::task::spawn_blocking(move || work(&store)).await;
        done.map_err(io::Error::from).flatten().map_err(|cause| self.disk_failed(&cause))
    }

    pub fn disk_failed(&self, cause: &io::Error) -> Refusal {
        tracing::error!(%cause, "the disk failed");
        let status = match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Status::ResourceLimit,
            _ => Status::UnknownError,
        };
        status.because(format_args!("the disk of {} failed: {cause}", self.me().node))
    }

    /// How this node reaches another.
    pub fn contact(&self, node: &NodeName) -> Contact {
        let inside = node.site() == self.me().node.site();
        let direct =
            self.core().membership().get(node).and_then(|member| member.reach.seen_from(inside).direct);
        Contact { name: node.clone(), direct }
    }

    pub fn peer(&self, node: &NodeName) -> Arc<Peer> {
        self.network.peer(&self.contact(node))
    }

    /// Sends another node a signed request, until its answer is final or it is silent for `patience`.
    pub async fn ask<T: Value>(
        &self,
        node: &NodeName,
        verb: Verb,
        arguments: Bytes,
        patience: Duration,
    ) -> Result<T, Refusal> {
        let name = self.names().service_at(node, &verb.into());
        let request =
            || signed::command(name.clone(), &arguments, &self.credentials.identity(), UnixTime::now());
        match self.network.call(&self.trust(), Some(&self.peer(node)), patience, request).await {
            Ok(answer) => {
                self.core().handle_sign_of_life(Instant::now(), node);
                Ok(answer.body)
            }
            Err(CallError::Refused(refusal)) => Err(refusal),
            Err(silence @ CallError::Unreachable { .. }) => Err(Status::NodeDisconnect.because(silence)),
            Err(CallError::Untrusted(why)) => {
                Err(Status::NodeDisconnect.because(format_args!("{node}: {}", why.reason)))
            }
        }
    }
}
