//! Driving the node's forwarder: its own prefixes, and the faces and routes to everyone else.
//!
//! The node says what it wants, and this makes it so, again from nothing whenever the forwarder
//! restarts. A forwarder keeps all of it in memory only.

mod remote;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hydra_client::network::Network;
use hydra_ndn::mgmt::{Controller, ManagementError, Route};
use hydra_ndn::{FaceUri, Name};
use remote::Remote;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
const RESOLVE_PERIOD: Duration = Duration::from_secs(2);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);
/// NFD's list of routes can be a second old.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ADDRESSES_PER_NAME: usize = 64;

/// Prefixes, each with its cost.
pub(crate) type Routes = BTreeMap<Name, u64>;

/// What the forwarder should have.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Plan {
    /// The prefixes that lead to this node.
    pub own: Vec<Name>,
    /// A face to every address of each of these, with these routes.
    pub remotes: BTreeMap<FaceUri, Routes>,
}

/// What the forwarder has.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Wiring {
    /// The node's own prefixes that the forwarder's FIB is known to hold.
    pub own: Vec<Name>,
    /// The forwarder's faces to each remote, once their routes are in.
    pub faces: BTreeMap<FaceUri, Vec<u64>>,
}

pub(crate) struct Link {
    network: Arc<Network>,
    plan: watch::Sender<Plan>,
    wiring: watch::Sender<Wiring>,
    doubt: Arc<Notify>,
}

impl Link {
    pub fn new(network: Arc<Network>, plan: Plan) -> Self {
        Self {
            network,
            plan: watch::Sender::new(plan),
            wiring: watch::Sender::default(),
            doubt: Arc::default(),
        }
    }

    pub fn set_plan(&self, plan: Plan) {
        replace_if_changed(&self.plan, plan);
    }

    pub fn wiring(&self) -> watch::Receiver<Wiring> {
        self.wiring.subscribe()
    }

    /// Whether the forwarder is connected and routes all of the node's prefixes to it.
    pub fn is_ready(&self) -> bool {
        let (plan, wiring) = (self.plan.borrow(), self.wiring.borrow());
        !plan.own.is_empty() && plan.own == wiring.own
    }

    /// Has every face checked now, because a route that should exist does not.
    pub fn doubt(&self) {
        self.doubt.notify_waiters();
    }

    pub async fn run(&self) {
        let mut last_complaint = String::new();
        loop {
            let complaint = match self.network.forwarder().face().await {
                Err(cause) => cause.to_string(),
                Ok(face) => {
                    let complaint = tokio::select! {
                        Err(cause) = self.maintain(Arc::new(Controller::new(face.clone()))) => cause.to_string(),
                        () = face.closed() => "it closed the connection".into(),
                    };
                    face.close();
                    self.wiring.send_replace(Wiring::default());
                    complaint
                }
            };
            if complaint != last_complaint {
                tracing::warn!(cause = %complaint, "waiting for the forwarder");
                last_complaint = complaint;
            }
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn maintain(&self, controller: Arc<Controller>) -> Result<(), ManagementError> {
        let own_face = controller.enable_local_fields().await?;
        controller.set_strategy(&self.network.names().group(), "multicast").await?;
        tokio::select! {
            failed = self.keep_own_prefixes(&controller, own_face) => failed,
            () = self.keep_remotes(&controller) => Ok(()),
        }
    }

    async fn keep_own_prefixes(&self, controller: &Controller, own_face: u64) -> Result<(), ManagementError> {
        let mut plan = self.plan.subscribe();
        loop {
            let own = plan.borrow_and_update().own.clone();
            let registered = self.wiring.borrow().own.clone();
            if own != registered {
                for prefix in registered.into_iter().filter(|prefix| !own.contains(prefix)) {
                    controller.unregister(&Route { prefix, face_id: None, cost: 0 }).await?;
                }
                while !register_and_confirm(controller, &own, own_face).await? {
                    tracing::warn!(
                        "the forwarder accepted the prefixes and does not list them; registering again"
                    );
                }
                tracing::info!("registered with the forwarder");
                self.wiring.send_modify(|wiring| wiring.own = own);
            }
            let _never_closed = plan.changed().await;
        }
    }

    /// Each name is resolved and each address is kept by a task of its own, so a slow one delays no other.
    async fn keep_remotes(&self, controller: &Arc<Controller>) {
        let mut plan = self.plan.subscribe();
        let mut names: HashMap<FaceUri, Resolved> = HashMap::new();
        let mut lookups = JoinSet::new();
        let mut remotes: HashMap<SocketAddr, Remote> = HashMap::new();
        let (mut keepers, face_changed) = (JoinSet::new(), Arc::new(Notify::new()));
        loop {
            let wanted = plan.borrow_and_update().remotes.clone();
            names.retain(|uri, _| wanted.contains_key(uri));
            let mut by_address: HashMap<SocketAddr, Routes> = HashMap::new();
            for (uri, routes) in wanted {
                let resolved = names.entry(uri.clone()).or_insert_with(Resolved::due);
                if resolved.next_lookup.take_if(|at| *at <= Instant::now()).is_some() {
                    lookups.spawn(async move { (timeout(RESOLVE_TIMEOUT, uri.resolve()).await, uri) });
                }
                resolved
                    .addresses
                    .iter()
                    .for_each(|address| by_address.entry(*address).or_default().extend(routes.clone()));
            }
            remotes.retain(|address, _| by_address.contains_key(address));
            for (address, routes) in by_address {
                let start = || Remote::start(&mut keepers, controller, address, &self.doubt, &face_changed);
                remotes.entry(address).or_insert_with(start).set_routes(routes);
            }
            let face_ids = |resolved: &Resolved| {
                resolved.addresses.iter().filter_map(|a| remotes[a].face_id()).collect()
            };
            let faces = names.iter().map(|(uri, resolved)| (uri.clone(), face_ids(resolved))).collect();
            let own = self.wiring.borrow().own.clone();
            replace_if_changed(&self.wiring, Wiring { own, faces });

            tokio::select! {
                Some(Ok((addresses, uri))) = lookups.join_next() => {
                    let Some(resolved) = names.get_mut(&uri) else { continue };
                    resolved.next_lookup = Some(Instant::now() + RESOLVE_PERIOD);
                    // When DNS fails, the last known addresses are better than none.
                    if let Ok(Ok(addresses)) = addresses {
                        resolved.addresses = addresses.into_iter().take(MAX_ADDRESSES_PER_NAME).collect();
                    }
                }
                Some(_) = keepers.join_next() => {}
                _ = plan.changed() => {}
                () = face_changed.notified() => {}
                () = sleep(RESOLVE_PERIOD) => {}
            }
        }
    }
}

struct Resolved {
    addresses: Vec<SocketAddr>,
    /// `None` while a look-up is under way.
    next_lookup: Option<Instant>,
}

impl Resolved {
    fn due() -> Self {
        Self { addresses: Vec::new(), next_lookup: Some(Instant::now()) }
    }
}

/// NFD says 200 before its FIB has changed, so only the FIB itself shows that a prefix is there.
async fn register_and_confirm(
    controller: &Controller,
    own: &[Name],
    face: u64,
) -> Result<bool, ManagementError> {
    for prefix in own {
        controller.register(&Route { prefix: prefix.clone(), face_id: None, cost: 0 }).await?;
    }
    let deadline = Instant::now() + CONFIRM_TIMEOUT;
    while Instant::now() < deadline {
        sleep(Duration::from_millis(20)).await;
        let fib = controller.fib().await?;
        let leads_here = |prefix: &Name| {
            fib.iter().any(|e| e.name == *prefix && e.next_hops.iter().any(|h| h.face_id == face))
        };
        if own.iter().all(leads_here) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn replace_if_changed<T: PartialEq>(sender: &watch::Sender<T>, value: T) {
    sender.send_if_modified(|current| (*current != value).then(|| *current = value).is_some());
}
