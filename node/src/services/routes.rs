//! Working out which routes the node's forwarder should have.

use hydra_ndn::{FaceUri, Name};
use hydra_protocol::NodeName;
use hydra_protocol::names::{Service, Verb};

use super::nearby::Nearby;
use crate::catalogue::Table;
use crate::config::NodeConfig;
use crate::decide::Core;
use crate::link::Plan;

const DIRECT_COST: u64 = 1;
/// The cost of a route for what any node can answer. A forwarder takes it when its own node is down.
const FALLBACK_COST: u64 = 10;
const UPLINK_COST: u64 = 20;

/// Another node, as far as routing is concerned.
#[derive(Clone, PartialEq)]
pub(crate) struct Destination {
    pub node: NodeName,
    /// It is `None` for a node that shares this node's forwarder, or that advertises none.
    pub forwarder: Option<FaceUri>,
    pub is_alive: bool,
}

pub(crate) fn destinations(core: &Core<Table>, me: &NodeName) -> Vec<Destination> {
    let own = &core.local_info().reach.internal.forwarder;
    let members = core.membership().members().map(|(node, member)| {
        let forwarder = member.reach.seen_from(node.site() == me.site()).forwarder;
        let forwarder = forwarder.filter(|uri| Some(uri) != own.as_ref());
        Destination { node: node.clone(), forwarder, is_alive: member.alive }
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

/// The routes of a running node. `served` are the prefixes outside the federation's that lead to this node.
pub(crate) fn plan(config: &NodeConfig, members: &[Destination], served: &[Name], nearby: &Nearby) -> Plan {
    let (names, mut plan) = (&config.prefix, bootstrap_plan(config, nearby));
    plan.own = [&own_prefixes(config), served].concat();
    for Destination { node, forwarder, is_alive } in members {
        let Some(forwarder) = forwarder else { continue };
        let routes = plan.remotes.entry(forwarder.clone()).or_default();
        routes.extend([(names.node(node), DIRECT_COST), (names.group(), DIRECT_COST)]);
        if *is_alive {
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

pub(crate) fn own_prefixes(config: &NodeConfig) -> Vec<Name> {
    let names = &config.prefix;
    let services =
        [Service::Sync, Verb::Insert.into(), Verb::Heartbeat.into()].map(|service| names.service(&service));
    let named = [names.node(&config.name), names.prefix().keyword("chunk"), names.prefix().clone()];
    named.into_iter().chain(services).chain(answered_anywhere(config)).collect()
}
