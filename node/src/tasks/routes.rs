//! Which prefixes lead where.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_ndn::mgmt::{self, ControlParameters};
use hydra_ndn::sync::{self, StateVector};
use hydra_ndn::time::UnixTime;
use hydra_ndn::{FaceUri, Interest, Name};
use hydra_protocol::NodeName;
use hydra_protocol::names::{Service, Verb};

use super::Nearby;
use crate::config::NodeConfig;
use crate::decide::Core;
use crate::link::Plan;
use crate::node::Node;

const DIRECT_COST: u64 = 1;
/// Any node can answer these, so a forwarder whose own node is down passes them on.
const FALLBACK_COST: u64 = 10;
const UPLINK_COST: u64 = 20;
const ANNOUNCE_PERIOD: Duration = Duration::from_secs(10);
const ANNOUNCE_LIFETIME: Duration = Duration::from_secs(60);
/// The route origin that NDN routers readvertise.
const CLIENT_ORIGIN: u64 = 65;

/// Each other node, its forwarder if it has one of its own, and whether it is alive.
pub(super) type Forwarders = Vec<(NodeName, Option<FaceUri>, bool)>;

pub(super) fn forwarders(node: &Node, core: &Core) -> Forwarders {
    let own = &core.own().reach.internal.forwarder;
    let members = core.membership().members().map(|(name, member)| {
        let forwarder = member.reach.seen_from(name.site() == node.me().node.site()).forwarder;
        (name.clone(), forwarder.filter(|uri| Some(uri) != own.as_ref()), member.alive)
    });
    members.collect()
}

/// The routes that a node needs before it has a certificate: to the NOC, its first peers and its uplinks.
pub(crate) fn bootstrap_plan(config: &NodeConfig, nearby: &Nearby) -> Plan {
    let names = &config.prefix;
    let mut plan = Plan { identity: names.node(&config.name), ..Plan::default() };
    let mut route =
        |uri: &FaceUri, prefix: Name, cost| plan.remotes.entry(uri.clone()).or_default().insert(prefix, cost);
    for prefix in [names.noc(), names.prefix().child("CA")] {
        // The NOC's own face comes last, since it may be among the peers too.
        config
            .peers
            .iter()
            .chain(&nearby.peers)
            .for_each(|peer| _ = route(peer, prefix.clone(), FALLBACK_COST));
        config.noc.iter().chain(&nearby.nocs).for_each(|noc| _ = route(noc, prefix.clone(), DIRECT_COST));
    }
    for uplink in &config.uplinks {
        route(uplink, Name::root(), UPLINK_COST);
        // The node's own route for the whole prefix hides the default one from these.
        let prefix = names.prefix();
        for elsewhere in [names.group(), prefix.keyword("nodes"), names.noc(), prefix.child("CA")] {
            route(uplink, elsewhere, UPLINK_COST);
        }
    }
    plan
}

pub(super) fn plan(config: &NodeConfig, members: &Forwarders, announced: &[Name], nearby: &Nearby) -> Plan {
    let (names, mut plan) = (&config.prefix, bootstrap_plan(config, nearby));
    plan.own = [&own_prefixes(config), announced].concat();
    for (name, forwarder, alive) in members {
        let Some(forwarder) = forwarder else { continue };
        let routes = plan.remotes.entry(forwarder.clone()).or_default();
        routes.extend([(names.node(name), DIRECT_COST), (names.group(), DIRECT_COST)]);
        if *alive {
            routes.extend(answered_anywhere(config).map(|prefix| (prefix, FALLBACK_COST)));
        }
    }
    plan
}

/// An insert is not among these: a node can pull an upload back only through its own forwarder.
fn answered_anywhere(config: &NodeConfig) -> [Name; 6] {
    let prefix = config.prefix.prefix();
    [
        prefix.child("query"),
        prefix.keyword("lookup"),
        prefix.child("bootstrap"),
        prefix.child("KEY"),
        prefix.keyword("users"),
        config.prefix.service(&Verb::Delete.into()),
    ]
}

fn own_prefixes(config: &NodeConfig) -> Vec<Name> {
    let names = &config.prefix;
    let services =
        [Service::Sync, Verb::Insert.into(), Verb::Heartbeat.into()].map(|service| names.service(&service));
    let named = [names.node(&config.name), names.prefix().keyword("chunk"), names.prefix().clone()];
    named.into_iter().chain(services).chain(answered_anywhere(config)).collect()
}

/// Multicasts a Sync Interest. Where this forwarder has a face to each node's own, it goes one hop:
/// passed on, it would reach every node once from every other.
pub(super) fn announce_vector(node: &Node, vector: &StateVector) {
    let mut interest = sync::interest(&node.names().group(), vector, &node.credentials.identity());
    let mut faces: Vec<_> = forwarders(node, &node.core()).into_iter().map(|(_, face, _)| face).collect();
    faces.sort();
    let is_full_mesh = faces.iter().all(Option::is_some) && faces.is_sorted_by(|a, b| a < b);
    let is_one_site =
        node.core().membership().members().all(|(name, _)| name.site() == node.me().node.site());
    // This forwarder takes one off the limit, and the next the other.
    interest.hop_limit = (is_full_mesh && is_one_site).then_some(2);
    node.network.forwarder().connected().inspect(|face| face.announce(interest));
}

/// Asks each uplink to route this node's prefixes back. The routes expire, so they end with the node.
pub(super) async fn announce_to_uplinks(node: Arc<Node>) {
    let (mut wiring, mut announced) = (node.link.wiring(), HashMap::new());
    loop {
        // Otherwise the uplink would send these by the route for the whole prefix, to any node.
        let to_noc =
            node.config.noc.iter().flat_map(|_| [node.names().noc(), node.names().prefix().child("CA")]);
        let prefixes = [own_prefixes(&node.config), node.announced(), to_noc.collect()].concat();
        let faces = wiring.borrow_and_update().faces.clone();
        for uplink in &node.config.uplinks {
            let faces = faces.get(uplink).map_or(&[][..], Vec::as_slice);
            tokio::select! {
                () = announce_to(&node, uplink, faces, &prefixes, announced.entry(uplink).or_default()) => {}
                // Commands that went into a silent face are not waited for. The next round begins at once.
                () = node.link.face_replaced(Some(uplink)) => {}
            }
        }
        let _ = tokio::time::timeout(ANNOUNCE_PERIOD, wiring.changed()).await;
    }
}

/// The uplink's own ids for the connections over which it has taken routes, and when it last did.
type FarFaces = HashMap<u64, Instant>;

async fn announce_to(node: &Node, uplink: &FaceUri, faces: &[u64], prefixes: &[Name], known: &mut FarFaces) {
    for &face_id in faces {
        // An id means something only to the router that gave it, and several may share the uplink's name.
        known.retain(|_, at| faces.len() == 1 && at.elapsed() < ANNOUNCE_LIFETIME);
        if let Err(cause) = announce(node, face_id, prefixes, known).await {
            tracing::warn!(%uplink, %cause, "the uplink took no route; it needs static ones");
        }
    }
}

/// Also removes the routes to earlier connections. The uplink may not know that those have ended, and
/// would then prefer them to the new one.
async fn announce(
    node: &Node,
    face_id: u64,
    prefixes: &[Name],
    known: &mut FarFaces,
) -> Result<(), mgmt::ManagementError> {
    let mut current = None;
    for prefix in prefixes {
        let route = ControlParameters { expiration: Some(ANNOUNCE_LIFETIME), ..client_route(prefix) };
        current = command(node, face_id, "register", &route).await?.face_id;
        known.extend(current.map(|far_face| (far_face, Instant::now())));
        for ended in known.keys().filter(|far_face| Some(**far_face) != current) {
            let route = ControlParameters { face_id: Some(*ended), ..client_route(prefix) };
            let _or_it_expires = command(node, face_id, "unregister", &route).await;
        }
    }
    known.retain(|far_face, _| Some(*far_face) == current);
    Ok(())
}

fn client_route(prefix: &Name) -> ControlParameters {
    ControlParameters { name: Some(prefix.clone()), origin: Some(CLIENT_ORIGIN), ..Default::default() }
}

/// Sends a `rib` command to the router behind a face.
async fn command(
    node: &Node,
    face_id: u64,
    verb: &str,
    parameters: &ControlParameters,
) -> Result<ControlParameters, mgmt::ManagementError> {
    let name = mgmt::command_name(&Name::root().child("localhop").child("nfd"), "rib", verb, parameters);
    // A router refuses two commands that one key signed in the same millisecond.
    tokio::time::sleep(Duration::from_millis(2)).await;
    let interest = Interest::new(name).fresh().sign(&node.credentials.identity(), UnixTime::now());
    let face = node.network.forwarder().connected().ok_or(hydra_ndn::face::ExpressError::Closed)?;
    mgmt::read_response(&face.express_via(interest, Some(face_id)).await?)
}
