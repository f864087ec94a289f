//! Finding out which messages and tombstones no member needs any longer.
//!
//! A round has two passes. In each, every member must report that it has synced the logs up to a target. The first
//! target is what this node had applied when it listed its tombstones. A member that has a tombstone logs no more
//! inserts of that version, so the reports of the first pass cover every such insert that will ever exist. The
//! second target covers all of those reports. Once every member has reached it, no member can receive an insert
//! without its delete, and both can be forgotten.
//!
//! Nobody reports for a lost disk, so more of its log can reach a member after that member's first report.
//! If the second pass shows this, the tombstones stay until the next round.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hydra_protocol::NodeName;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Progress;

use super::logs::Vector;

/// A round that takes this many pauses is given up, since its members may no longer be the right ones.
const MAX_PAUSES: u32 = 20;

/// One round.
#[derive(Debug)]
pub struct Round {
    /// The tombstones at the start of the round. The flag is true for a deleted version or a loose extent, and false
    /// for an entry whose insert had not arrived.
    pub tombstones: Vec<(VersionKey, bool)>,
    /// Whether an earlier round has forgotten tombstones, and left it to this one to end in a checkpoint.
    pub is_continuation: bool,
    /// What every member must have. After the second pass it is the new floor.
    pub target: Vector,
    reported: Vector,
    members: BTreeMap<NodeName, Asking>,
    is_second_pass: bool,
    pause: Duration,
    gives_up_at: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Asking {
    At(Instant),
    Now,
    Done,
}

impl Round {
    /// Begins a round at a node that has applied `applied`. A member that is behind is asked again after `pause`.
    pub fn new(now: Instant, tombstones: Vec<(VersionKey, bool)>, applied: Vector, pause: Duration) -> Self {
        let (reported, members, gives_up_at) = (applied.clone(), BTreeMap::new(), now + pause * MAX_PAUSES);
        Self {
            tombstones,
            is_continuation: false,
            target: applied,
            reported,
            members,
            is_second_pass: false,
            pause,
            gives_up_at,
        }
    }

    /// Adds members to wait for. A member that is new in the second pass sends the round back to the first.
    pub fn include(&mut self, now: Instant, members: impl IntoIterator<Item = NodeName>) {
        let before = self.members.len();
        members.into_iter().for_each(|member| _ = self.members.entry(member).or_insert(Asking::At(now)));
        self.is_second_pass &= self.members.len() == before;
    }

    /// Whether the round waits for this node.
    pub fn counts(&self, node: &NodeName) -> bool {
        self.members.contains_key(node)
    }

    /// The members that have yet to reach the target.
    pub fn awaited(&self) -> BTreeSet<&NodeName> {
        self.members.iter().filter(|(_, asking)| **asking != Asking::Done).map(|(name, _)| name).collect()
    }

    /// Takes a member's report, or the lack of one.
    pub fn handle_report(&mut self, now: Instant, member: &NodeName, progress: Option<&Progress>) {
        let Some(asking @ Asking::Now) = self.members.get_mut(member) else { return };
        *asking = Asking::At(now + self.pause);
        let Some(progress) = progress.filter(|p| Vector::from(&p.applied[..]).covers(&self.target)) else {
            return;
        };
        *asking = Asking::Done;
        self.reported.raise(progress.applied.iter().cloned());
        self.include(now, progress.members.iter().cloned());
        if !self.is_second_pass && self.awaited().is_empty() {
            (self.is_second_pass, self.target) = (true, self.reported.clone());
            // The pause also gives time for any request to store that was sent before its sender had the delete.
            self.members.values_mut().for_each(|asking| *asking = Asking::At(now + self.pause));
        }
    }

    /// A member to ask, which may be this node. Its report, or the lack of one, must be handed back.
    pub fn poll_ask(&mut self, now: Instant) -> Option<NodeName> {
        let (member, asking) =
            self.members.iter_mut().find(|(_, a)| matches!(a, Asking::At(at) if *at <= now))?;
        *asking = Asking::Now;
        Some(member.clone())
    }

    /// The authors of whose logs some member has reported more than the target.
    pub(super) fn authors_beyond_target(&self) -> impl Iterator<Item = Holder> {
        let beyond = self.reported.positions().filter(|at| at.sequence > self.target.get(&at.author));
        beyond.map(|at| at.author)
    }

    /// Whether both passes are over.
    pub fn is_finished(&self) -> bool {
        self.is_second_pass && self.members.values().all(|asking| *asking == Asking::Done)
    }

    /// Whether it has taken too long.
    pub fn has_expired(&self, now: Instant) -> bool {
        now >= self.gives_up_at
    }

    /// When there is next something to do.
    pub fn next_deadline(&self) -> Instant {
        let due = |asking: &Asking| if let Asking::At(at) = asking { Some(*at) } else { None };
        self.members.values().filter_map(due).fold(self.gives_up_at, Instant::min)
    }
}
