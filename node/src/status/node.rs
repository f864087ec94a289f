//! How safe the data is, as one node sees it.

use std::collections::BTreeMap;
use std::time::Instant;

use hydra_protocol::features::{RELEASE, Support};
use hydra_protocol::group::{Holder, Standing};
use hydra_protocol::query::NodeInfo;
use hydra_protocol::rollout::{FeatureState, NodeDetails};
use hydra_protocol::trust::Trust;
use serde::Serialize;

use crate::decide::members::MemberInfo;
use crate::decide::placement;
use crate::decide::view::{Sum, Summary, View};
use crate::services::decisions::Decisions;

/// The body of `/status`. The counts of files are of versions, and a spread version counts by its weakest part.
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
    /// The trash is not among these. The counts of versions that lack copies include it.
    pub files: u64,
    pub trash_files: u64,
    pub trash_bytes: u64,
    /// Versions with fewer live copies than are wanted.
    pub files_short: u64,
    /// Versions with no live copy.
    pub files_unavailable: u64,
    /// The extents of all spread versions, and those of them with fewer live copies than are wanted.
    pub extents: u64,
    pub extents_short: u64,
    pub nodes: Vec<MemberStatus>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct MemberStatus {
    #[serde(flatten)]
    pub details: NodeDetails,
    /// Versions on this node with fewer than `minCopies` live copies elsewhere. At 0 the node may restart, or
    /// lose its disk.
    files_at_risk: u64,
    /// Versions on this node with no live copy elsewhere. At 0 the node may be removed, once it is drained.
    files_only_here: u64,
    extents: u64,
}

/// What one node holds, in all and by how much it would be missed.
#[derive(Default)]
struct Holdings {
    all: Sum,
    at_risk: Sum,
    only_here: Sum,
}

/// What the node's other parts add to the core's knowledge.
pub(super) struct LocalState {
    pub is_ready: bool,
    pub uplink_problems: Vec<String>,
    pub space_problem: Option<String>,
}

impl NodeStatus {
    pub(super) fn new(trust: &Trust, decisions: &Decisions, local: LocalState) -> Self {
        let core = decisions.lock();
        let (problem, features) = (core.view_problem(Instant::now()), core.feature_states());
        let describe =
            |member: &MemberInfo| MemberStatus::new(member, core.support_of(&member.holder.node), &features);
        let (policy, members) = (trust.policy(), core.member_list(Instant::now()));
        let mut statuses: BTreeMap<&Holder, _> =
            members.seats.iter().map(|member| (&member.holder, describe(member))).collect();
        let removed: Vec<_> =
            policy.revocations.iter().filter_map(|name| trust.names().node_of(name)).collect();
        let mut holdings: BTreeMap<&Holder, Holdings> = BTreeMap::new();
        let totals = core.view().summary();
        for (group, sum) in &totals.groups {
            // A node that has left may be switched off at any moment, and would be missed only later.
            let staying = || members.live_among(group).filter(|member| member.standing != Standing::Left);
            // A holder not heard from since this node started is listed, unless it has been removed
            // or its disk has been replaced.
            let is_listed =
                |h: &&Holder| members.node(&h.node).map_or(!removed.contains(&h.node), |s| s.holder == **h);
            for holder in group.holders.iter().map(|holder| &**holder).filter(is_listed) {
                let (held, elsewhere) = (
                    holdings.entry(holder).or_default(),
                    staying().filter(|other| other.holder != *holder).count(),
                );
                held.all.add(*sum);
                if elsewhere < policy.min_copies.min(group.copies).into() {
                    held.at_risk.add(*sum);
                }
                if elsewhere == 0 {
                    held.only_here.add(*sum);
                }
            }
        }
        for (holder, held) in holdings {
            let unheard = || describe(&MemberInfo::unheard(holder.clone(), totals.standing(holder)));
            statuses.entry(holder).or_insert_with(unheard).count(&held, &totals);
        }
        let short = totals.sum_of(|group| members.live_among(group).count() < group.copies.into());
        let unavailable = totals.sum_of(|group| members.live_among(group).next().is_none());
        let mut nodes: Vec<MemberStatus> = Vec::new();
        for member in statuses.into_values() {
            // Of a silent node's incarnations only the latest can come back.
            nodes.pop_if(|earlier| earlier.details.info.name == member.details.info.name);
            nodes.push(member);
        }
        nodes.retain(|member| member.details.info.alive || member.details.info.state != Standing::Left);
        Self {
            name: decisions.me().node.to_string(),
            incarnation: decisions.me().incarnation,
            ready: local.is_ready && problem.is_none(),
            caught_up: problem.is_none() && core.lag() == 0,
            view_needs_admin: problem.as_ref().is_some_and(|problem| !problem.is_passing),
            view_problem: problem.map(|problem| problem.text),
            uplink_problems: local.uplink_problems,
            space_problem: local.space_problem,
            release: RELEASE,
            features,
            policy_version: policy.version,
            copies: policy.copies,
            min_copies: policy.min_copies,
            files: totals.total.versions,
            trash_files: totals.trash.versions,
            trash_bytes: totals.trash.bytes(),
            files_short: totals.versions_in(short),
            files_unavailable: totals.versions_in(unavailable),
            extents: totals.extents.versions,
            extents_short: short.extents,
            nodes,
        }
    }
}

impl MemberStatus {
    fn new(member: &MemberInfo, support: Support, features: &[FeatureState]) -> Self {
        let addresses = member.reach.seen_from(false);
        let info = NodeInfo {
            name: member.holder.node.clone(),
            alive: member.alive,
            state: member.standing,
            incarnation: member.holder.incarnation,
            favor: placement::favor(member),
            free: member.favor.free,
            files: 0,
            bytes: 0,
            face: addresses.forwarder,
            direct: addresses.direct,
        };
        Self {
            details: NodeDetails::new(info, support, features),
            files_at_risk: 0,
            files_only_here: 0,
            extents: 0,
        }
    }

    fn count(&mut self, held: &Holdings, totals: &Summary) {
        (self.details.info.files, self.details.info.bytes) = (totals.versions_in(held.all), held.all.bytes());
        self.files_at_risk = totals.versions_in(held.at_risk);
        self.files_only_here = totals.versions_in(held.only_here);
        self.extents = held.all.extents;
    }
}
