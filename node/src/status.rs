//! How safe the data is, as one node sees it.

use std::collections::BTreeMap;
use std::time::Instant;

use hydra_protocol::features::{RELEASE, Support};
use hydra_protocol::group::{Holder, Standing};
use hydra_protocol::query::NodeInfo;
use hydra_protocol::rollout::{FeatureState, NodeDetails};
use serde::Serialize;

use crate::decide::members::MemberInfo;
use crate::decide::placement;
use crate::node::Node;

/// The body of `/status`. Every count is of versions.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct NodeStatus {
    name: String,
    incarnation: u64,
    ready: bool,
    caught_up: bool,
    /// Why the node may lack part of the view. The counts below then prove nothing.
    pub view_problem: Option<String>,
    /// Whether that needs an admin.
    view_needs_admin: bool,
    /// Why uplinks take no routes to this node.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    uplink_problems: Vec<String>,
    /// Set while the node takes no files because of the reserve on a shared disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    space_problem: Option<String>,
    release: &'static str,
    pub features: Vec<FeatureState>,
    policy_version: u64,
    copies: u8,
    min_copies: u8,
    pub files: u64,
    /// With fewer live copies than are wanted.
    pub files_short: u64,
    /// With no live copy.
    pub files_unavailable: u64,
    pub nodes: Vec<SeatStatus>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SeatStatus {
    #[serde(flatten)]
    pub details: NodeDetails,
    /// On this node, with fewer than `minCopies` live copies elsewhere: at 0 it may restart, or lose its disk.
    files_at_risk: u64,
    /// On this node, with no live copy elsewhere: at 0 it may be removed, once drained.
    files_only_here: u64,
}

impl NodeStatus {
    pub fn of(node: &Node) -> Self {
        let (trust, is_ready, core) = (node.trust(), node.check_ready().is_ok(), node.core());
        let (problem, features) = (node.view_problem(&core), core.feature_states());
        let describe =
            |seat: &MemberInfo| SeatStatus::new(seat, core.support_of(&seat.holder.node), &features);
        let (policy, roll) = (trust.policy(), core.member_list(Instant::now()));
        let mut seats: BTreeMap<&Holder, _> =
            roll.seats.iter().map(|seat| (&seat.holder, describe(seat))).collect();
        let removed: Vec<_> =
            policy.revocations.iter().filter_map(|name| node.names().node_of(name)).collect();
        let (mut files, mut files_short, mut files_unavailable) = (0, 0, 0);
        for (group, sum) in core.view().groups() {
            let live = roll.live_among(group).count();
            // A node that has left may be switched off at any moment, and would be missed only later.
            let staying = || roll.live_among(group).filter(|seat| seat.standing != Standing::Left);
            files += sum.versions;
            files_short += sum.versions * u64::from(live < group.copies.into());
            files_unavailable += sum.versions * u64::from(live == 0);
            // A holder not heard from since this node started is listed, unless it has been removed
            // or its disk has been replaced.
            let is_listed =
                |h: &&Holder| roll.node(&h.node).map_or(!removed.contains(&h.node), |s| s.holder == **h);
            for holder in group.holders.iter().map(|holder| &**holder).filter(is_listed) {
                let unheard = || describe(&MemberInfo::unheard(holder.clone(), core.view().standing(holder)));
                let seat = seats.entry(holder).or_insert_with(unheard);
                let elsewhere = staying().filter(|other| other.holder != *holder).count();
                seat.details.info.files += sum.versions;
                seat.details.info.bytes = seat.details.info.bytes.saturating_add(sum.bytes());
                seat.files_at_risk +=
                    sum.versions * u64::from(elsewhere < policy.min_copies.min(group.copies).into());
                seat.files_only_here += sum.versions * u64::from(elsewhere == 0);
            }
        }
        let mut nodes: Vec<SeatStatus> = Vec::new();
        for seat in seats.into_values() {
            // Of a silent node's incarnations only the latest can come back.
            nodes.pop_if(|earlier| earlier.details.info.name == seat.details.info.name);
            nodes.push(seat);
        }
        nodes.retain(|seat| seat.details.info.alive || seat.details.info.state != Standing::Left);
        Self {
            name: node.me().node.to_string(),
            incarnation: node.me().incarnation,
            ready: is_ready && problem.is_none(),
            caught_up: problem.is_none() && core.lag() == 0,
            view_needs_admin: problem.as_ref().is_some_and(|problem| !problem.is_passing),
            view_problem: problem.map(|problem| problem.text),
            uplink_problems: node.uplinks.problems(),
            space_problem: node.space_problem.lock().clone(),
            release: RELEASE,
            features,
            policy_version: policy.version,
            copies: policy.copies,
            min_copies: policy.min_copies,
            files,
            files_short,
            files_unavailable,
            nodes,
        }
    }
}

impl SeatStatus {
    fn new(seat: &MemberInfo, support: Support, features: &[FeatureState]) -> Self {
        let addresses = seat.reach.seen_from(false);
        let info = NodeInfo {
            name: seat.holder.node.clone(),
            alive: seat.alive,
            state: seat.standing,
            incarnation: seat.holder.incarnation,
            favor: placement::favor(seat),
            free: seat.favor.free,
            files: 0,
            bytes: 0,
            face: addresses.forwarder,
            direct: addresses.direct,
        };
        Self { details: NodeDetails::new(info, support, features), files_at_risk: 0, files_only_here: 0 }
    }
}
