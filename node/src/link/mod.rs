//! Configuring the node's forwarder: the node's own prefixes, and the faces and routes to everyone else.
//!
//! The node gives this module a [`Plan`], and the module makes the forwarder match it. A forwarder keeps its faces
//! and routes only in memory, so all of them are made again whenever it restarts.
//!
//! A forwarder also outlives the node. A new process takes over the routes of the one before, so that
//! the forwarder's clients go on working, and removes those that turn out not to be wanted.

mod face;
mod leftovers;
mod origin;
mod remote;
mod resolved;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use face::HeldFace;
use hydra_ndn::mgmt::{Controller, ManagementError, Route};
use hydra_ndn::{FaceUri, Name};
use hydra_transport::Network;
use leftovers::Inherited;
use origin::Origins;
use remote::{Context, Remote};
use resolved::{Resolved, numeric_address};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
const RESOLVE_PERIOD: Duration = Duration::from_secs(2);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);
/// NFD's list of routes can be a second old.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(3);
/// For this many silence limits after it has started, a node may still be meeting the others.
const MEETING_LIMITS: u32 = 2;
const LEFTOVER_SEARCHES: usize = 3;

/// Prefixes, each with its cost.
pub(crate) type Routes = BTreeMap<Name, u64>;

/// What the forwarder should have.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Plan {
    /// The node's identity, by which its routes are marked. It never changes.
    pub identity: Name,
    /// The prefixes that lead to this node.
    pub own: Vec<Name>,
    /// The routes for each remote. The forwarder gets a face to every address that the remote's name resolves to.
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

    /// Waits until the forwarder has a face to `uri` in place of one that it has now.
    pub async fn face_replaced(&self, uri: Option<&FaceUri>) {
        let faces = |wiring: &Wiring| uri.and_then(|uri| wiring.faces.get(uri)).cloned().unwrap_or_default();
        let mut wiring = self.wiring();
        let before = faces(&wiring.borrow());
        let is_replaced = |wiring: &Wiring| {
            let now = faces(wiring);
            before.iter().any(|id| !now.contains(id)) && now.iter().any(|id| !before.contains(id))
        };
        let _never_closed = wiring.wait_for(is_replaced).await;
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
    pub fn check_faces_now(&self) {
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
        // An address stays in `kept` until its task has ended. Otherwise the old task could remove a new task's
        // routes.
        let (mut keepers, mut kept) = (JoinSet::new(), HashSet::new());
        let identity = plan.borrow().identity.clone();
        let context = Context {
            controller: controller.clone(),
            origins: Origins::of(&identity),
            silence_limit: self.network.silence_limit(),
            doubt: self.doubt.clone(),
            face_changed: Arc::default(),
        };
        let mut leftovers = self.find_leftovers(controller, &identity).await;
        let mut inherited = Inherited::new(&leftovers);
        loop {
            let wanted = plan.borrow_and_update().remotes.clone();
            names.retain(|uri, _| wanted.contains_key(uri));
            let numeric = wanted.keys().filter_map(numeric_address).collect();
            let mut by_address: HashMap<SocketAddr, Routes> = HashMap::new();
            let mut faces = BTreeMap::new();
            for (uri, routes) in wanted {
                let resolved = names.entry(uri.clone()).or_insert_with(Resolved::due);
                let face_to = |address: &SocketAddr| remotes.get(address)?.face_id();
                let addresses = resolved.to_dial(&numeric, |address| face_to(address).is_some());
                faces.insert(uri.clone(), addresses.iter().filter_map(face_to).collect());
                for address in addresses {
                    by_address.entry(address).or_default().extend(routes.clone());
                }
                if resolved.next_lookup.take_if(|at| *at <= Instant::now()).is_some() {
                    lookups.spawn(async move { (timeout(RESOLVE_TIMEOUT, uri.resolve()).await, uri) });
                }
            }
            let has_started = !plan.borrow().own.is_empty();
            inherited.add_to(&mut by_address, has_started, *context.silence_limit.borrow() * MEETING_LIMITS);
            remotes.retain(|address, _| by_address.contains_key(address));
            for (address, routes) in by_address {
                if let Some(remote) = remotes.get(&address) {
                    remote.set_routes(routes);
                } else if kept.insert(address) {
                    let leftover = leftovers.remove(&address);
                    remotes.insert(address, Remote::start(&mut keepers, &context, address, routes, leftover));
                }
            }
            let own = self.wiring.borrow().own.clone();
            replace_if_changed(&self.wiring, Wiring { own, faces });

            tokio::select! {
                Some(Ok((addresses, uri))) = lookups.join_next() => {
                    let Some(resolved) = names.get_mut(&uri) else { continue };
                    resolved.next_lookup = Some(Instant::now() + RESOLVE_PERIOD);
                    // When DNS fails, the last known addresses are better than none.
                    if let Ok(Ok(addresses)) = addresses {
                        resolved.set_addresses(addresses);
                    }
                }
                Some(Ok(address)) = keepers.join_next() => {
                    kept.remove(&address);
                }
                _ = plan.changed() => {}
                () = context.face_changed.notified() => {}
                () = sleep(RESOLVE_PERIOD) => {}
            }
        }
    }

    /// NFD does not answer just after it starts, so this tries a few times. The node then goes on without the
    /// leftovers.
    async fn find_leftovers(
        &self,
        controller: &Controller,
        identity: &Name,
    ) -> HashMap<SocketAddr, HeldFace> {
        for _ in 0..LEFTOVER_SEARCHES {
            match leftovers::find(controller, self.network.names(), identity).await {
                Ok(found) => return found,
                Err(cause) => tracing::warn!(%cause, "cannot look for the routes of an earlier process"),
            }
        }
        HashMap::new()
    }
}

/// NFD answers 200 before its forwarding table (FIB) has changed, so this reads the table to see that the prefixes
/// are there.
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
