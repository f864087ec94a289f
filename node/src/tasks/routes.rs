//! Which prefixes lead where.

use hydra_ndn::sync::{self, StateVector};
use hydra_ndn::{FaceUri, Name};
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

/// Each other node, its forwarder if it has one of its own, and whether it is alive.
pub(super) type Forwarders = Vec<(NodeName, Option<FaceUri>, bool)>;

pub(super) fn forwarders(node: &Node, core: &Core) -> Forwarders {
    let own = &core.local_info().reach.internal.forwarder;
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

/// `served` are the prefixes outside the federation's that lead to this node.
pub(super) fn plan(config: &NodeConfig, members: &Forwarders, served: &[Name], nearby: &Nearby) -> Plan {
    let (names, mut plan) = (&config.prefix, bootstrap_plan(config, nearby));
    plan.own = [&own_prefixes(config), served].concat();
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

pub(super) fn own_prefixes(config: &NodeConfig) -> Vec<Name> {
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
