//! Decides how to change a running site: which nodes drain, restart or are replaced, and which volumes grow or are
//! deleted.
//!
//! A plan is a function of the manifest, the live objects and the time. Nothing is remembered between passes,
//! so an operator that restarts, or takes over from another, picks up exactly where things stand.

mod corrections;
mod noc;
mod replace;
mod rollout;
mod scale;
mod volumes;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub(crate) use corrections::Correction;
use jiff::Timestamp;

use crate::names::{NOC, Names};
use crate::site::{Peer, Site};
use crate::situation::Situation;
use crate::validate::Federation;

/// What one pass should do.
#[derive(Debug, Default)]
pub struct Plan {
    /// How many pods each pool keeps, the NOC and removed pools included.
    pub sizes: BTreeMap<String, u32>,
    /// Pods whose nodes are told to hand their files over.
    pub draining: BTreeSet<String>,
    /// Changes to single pods and claims.
    pub actions: Vec<Action>,
    /// Whether losing any one node would leave a file below `minCopies`, or no node can tell.
    pub forbid_evictions: bool,
    /// What is under way.
    pub progress: Vec<Note>,
    /// What cannot continue until an admin acts.
    pub blocked: Vec<Note>,
}

/// A change to one pod or to its claim. Each names the pod.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Create the claim for this pod in this pool, at the size that the manifest asks for now.
    CreateClaim(String, String),
    /// Grow the claim to this many bytes.
    GrowClaim(String, u64),
    /// Record whether the node has handed every file over.
    MarkDrained(String, bool),
    /// Make the claim follow the deletion policy.
    SetClaimOwner(String),
    /// Delete the claim of a node that was drained and is gone.
    DeleteClaim(String),
    /// Delete the pod, so that it is made again with the current settings.
    Restart(String),
    /// Delete the claim and the pod, so that the node joins anew.
    Replace(String),
}

/// The reason and message of a condition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The cause in CamelCase, such as `Draining`.
    pub reason: &'static str,
    /// The details for an admin, in one sentence.
    pub message: String,
}

impl Note {
    /// A note with this reason and message.
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

impl Plan {
    /// The pool and name of every pod that the plan keeps.
    pub fn pods<'a>(&'a self, names: &'a Names) -> impl Iterator<Item = (&'a str, String)> {
        self.sizes
            .iter()
            .flat_map(move |(pool, &size)| (0..size).map(move |n| (pool.as_str(), names.pod(pool, n))))
    }
}

/// Decides what to do next.
pub fn plan(federation: &Federation, site: &Site, now: Timestamp) -> Plan {
    decide(Situation::new(federation, site), now).0
}

/// Decides what to do next, and which objects have to be made again.
pub(crate) fn decide(situation: Situation, now: Timestamp) -> (Plan, Vec<Correction>) {
    let Situation { federation, site, .. } = situation;
    let inputs = PlanInputs { situation, federation, site, now, members: members(federation, site) };
    let mut plan = Plan::default();
    scale::plan(&inputs, &mut plan);
    volumes::plan(&inputs, &mut plan);
    replace::plan(&inputs, &mut plan);
    rollout::plan(&inputs, &mut plan);
    let mut corrections = corrections::needed(&inputs);
    if corrections.iter().any(|correction| !matches!(correction, Correction::ProtectClaim(_))) {
        plan.progress
            .push(Note::new("Remaking", "replacing objects that cannot be edited to match the manifest"));
    }
    corrections.extend(noc::recover(&inputs, &mut plan));
    let is_unknown = !site.views.values().any(|view| view.caught_up);
    plan.forbid_evictions =
        is_unknown || inputs.staying().any(|node| inputs.views_of(node).any(|peer| peer.files_at_risk > 0));
    (plan, corrections)
}

/// A pod that exists or should.
struct Member {
    pod: String,
    pool: String,
    ordinal: u32,
    /// Whether the manifest asks for it. If not, it is to be drained and removed.
    wanted: bool,
}

struct PlanInputs<'a> {
    situation: Situation<'a>,
    federation: &'a Federation,
    site: &'a Site,
    now: Timestamp,
    /// By pool, then by ordinal.
    members: Vec<Member>,
}

impl PlanInputs<'_> {
    fn nodes(&self) -> impl DoubleEndedIterator<Item = &Member> {
        self.members.iter().filter(|member| member.pool != NOC)
    }

    fn staying(&self) -> impl Iterator<Item = &Member> {
        self.nodes().filter(|node| node.wanted)
    }

    /// How each caught-up node sees `node`. Callers act only on what all of them agree on.
    fn views_of(&self, node: &Member) -> impl Iterator<Item = &Peer> {
        let views = self.site.views.values().filter(|view| view.caught_up);
        views.filter_map(|view| view.peer(&node.pod, &self.federation.spec.site))
    }

    /// Whether at least one caught-up node knows of `node`, and `test` is true for all that do.
    fn all_agree(&self, node: &Member, test: impl Fn(&Peer) -> bool) -> bool {
        self.views_of(node).next().is_some() && self.views_of(node).all(test)
    }

    /// Whether a node is ready, has answered, is caught up, and is alive to the others.
    fn is_healthy(&self, node: &Member) -> bool {
        let site = &self.federation.spec.site;
        self.site.is_ready(&node.pod)
            && self.site.views.get(&node.pod).is_some_and(|view| view.caught_up)
            && self.site.views.values().all(|view| view.peer(&node.pod, site).is_some_and(|peer| peer.alive))
    }

    fn has_passed(&self, span: Duration, since: Timestamp) -> bool {
        Duration::try_from(self.now.duration_since(since)).is_ok_and(|elapsed| elapsed >= span)
    }

    /// Whether a node has been down for `replaceAfter`. Time in a hold does not count, and neither does time before
    /// its current volume was made.
    fn is_overdue(&self, node: &Member) -> bool {
        let (Some(span), Some(pod), Some(claim)) =
            (self.federation.replace_after, self.site.pods.get(&node.pod), self.site.claims.get(&node.pod))
        else {
            return false;
        };
        !pod.ready
            && !self.situation.is_held(&node.pod)
            && self.has_passed(span, pod.since.max(claim.created))
    }
}

fn members(federation: &Federation, site: &Site) -> Vec<Member> {
    let pools = federation.spec.pools.iter().map(|pool| (pool.name.as_str(), pool.nodes));
    let wanted: BTreeMap<_, _> = pools.chain(federation.has_noc().then_some((NOC, 1))).collect();
    let mut sizes = wanted.clone();
    for (pool, set) in site.sets.iter().filter(|(pool, _)| *pool != NOC) {
        let size = sizes.entry(pool).or_default();
        *size = set.replicas.max(*size);
    }
    // A volume that was never drained may hold the only copy of a file, so its node is started again in order to
    // drain it. This happens when the federation is created again with fewer nodes, or when a StatefulSet is scaled
    // by hand.
    for claim in site.claims.values().filter(|claim| claim.pool != NOC && volumes::may_hold_files(claim)) {
        sizes.entry(&claim.pool).and_modify(|size| *size = (claim.ordinal + 1).max(*size));
    }
    let mut members = Vec::new();
    for (pool, size) in sizes {
        members.extend((0..size).map(|ordinal| Member {
            pod: federation.names.pod(pool, ordinal),
            pool: pool.into(),
            ordinal,
            wanted: wanted.get(pool).is_some_and(|&wanted| ordinal < wanted),
        }));
    }
    members
}
