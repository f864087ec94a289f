//! What one node has to do about one version, if anything.
//!
//! Every node works out the same order for a version that is short of copies. The first in it start
//! at once; the rest are the backup list, and each steps in a little later than the one before if
//! the shortage is still there.

use std::time::Duration;

use hydra_protocol::FileName;
use hydra_protocol::group::{Holder, Standing};

use super::members::{MemberInfo, MemberList};
use super::placement::Subject;
use super::view::{CopyState, Group, Selection, Summary, Version};

/// A claim counts as stalled once it has lasted longer than copying the file at this rate would.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;

/// Work on one version. The most urgent kind comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    /// Copy a version that has only this many live copies.
    Repair(usize),
    /// Drop a copy that is one too many.
    Trim,
    /// Copy a version that this node now ranks among the best for.
    Rebalance,
}

/// A task, and how long this node waits for another node to do it first.
#[derive(Clone, Copy, Debug)]
pub(super) struct Assignment {
    pub task: Task,
    pub wait: Duration,
    pub claims: usize,
}

/// What a node needs to know, apart from the view, to work out its assignments.
pub(super) struct PlanContext<'a> {
    pub me: &'a Holder,
    pub members: &'a MemberList,
    /// How long each place on the backup list waits for the one before.
    pub step: Duration,
    pub rebalancing: bool,
}

impl PlanContext<'_> {
    /// Which versions may need work from this node, or `None` if none does. It reads only the totals.
    pub fn versions_to_review(&self, summary: &Summary) -> Option<Selection> {
        let counted =
            |group: &Group| group.holders.iter().filter(|holder| self.members.counts(holder)).count();
        let mut wrong =
            summary.groups.keys().filter(|group| counted(group) != usize::from(group.copies)).peekable();
        if wrong.peek().is_none() && !self.rebalancing {
            return None;
        }
        // The index does not know which holders are dead or leaving.
        let is_indexed = wrong.all(|group| group.holders.len() != usize::from(group.copies));
        Some(if is_indexed && !self.rebalancing { Selection::Unsettled } else { Selection::All })
    }

    /// What this node should do about a version, if anything.
    pub fn assignment(&self, name: &FileName, version: &Version<'_>) -> Option<Assignment> {
        let counted = version.holders(CopyState::Stored).filter(|holder| self.members.counts(holder)).count();
        let wanted = usize::from(version.facts.copies);
        let assignment = |task, wait| Assignment { task, wait, claims: 0 };
        if version.state_at(self.me) == Some(CopyState::Stored) {
            // The wait avoids dropping a copy just because an unsteady node is back for a moment.
            return (counted > wanted && self.better_holders(name, version).is_some())
                .then(|| assignment(Task::Trim, self.step * 2));
        }
        let live_copies = self.members.live(version, CopyState::Stored).count();
        if live_copies > 0 && counted < wanted {
            return self.repair(name, version, wanted - counted, live_copies);
        }
        let is_among_best = || {
            let best = Subject::of(name, version.facts).rank(&self.members.seats, &[]);
            best.iter().take(wanted).any(|member| member.holder == *self.me)
        };
        (self.rebalancing && live_copies > 0 && is_among_best())
            .then(|| assignment(Task::Rebalance, Duration::ZERO))
    }

    /// The live holders that rank above this node, if there are enough of them for this node to drop its copy.
    pub fn better_holders(&self, name: &FileName, version: &Version<'_>) -> Option<Vec<Holder>> {
        let staying =
            self.members.live(version, CopyState::Stored).filter(|s| s.standing == Standing::Active);
        let holders: Vec<MemberInfo> = staying.cloned().collect();
        // They have the file already, so none needs room for it. Those that want no files come last.
        let subject = Subject { size: 0, ..Subject::of(name, version.facts) };
        let mut order = subject.rank(&holders, &[]);
        order.extend(holders.iter().filter(|member| subject.favor(member) == 0));
        let place = order.iter().position(|member| member.holder == *self.me)?;
        (place >= version.facts.copies.into())
            .then(|| order[..place].iter().map(|s| s.holder.clone()).collect())
    }

    fn repair(
        &self,
        name: &FileName,
        version: &Version<'_>,
        missing: usize,
        live: usize,
    ) -> Option<Assignment> {
        let counts = |member: &&MemberInfo| member.holder != *self.me && self.members.counts(&member.holder);
        let mut have_one: Vec<&MemberInfo> =
            self.members.live(version, CopyState::Claimed).filter(counts).collect();
        let claims = have_one.len();
        have_one.extend(self.members.live(version, CopyState::Stored).filter(counts));

        let subject = Subject::of(name, version.facts);
        let mut order = subject.rank(&self.members.seats, &have_one);
        // A node that has tried and failed goes last. Otherwise it would be chosen, and fail, for ever.
        order.sort_by_key(|member| version.state_at(&member.holder) == Some(CopyState::Released));
        let place = order.iter().position(|member| member.holder == *self.me)?;
        let transfer = Duration::from_secs((subject.size / SLOWEST_BYTES_PER_SECOND).min(1 << 24));
        let wait = match missing.saturating_sub(claims) {
            _ if version.state_at(self.me) == Some(CopyState::Claimed) => Duration::ZERO,
            0 => self.step * (place as u32 + 2) + transfer,
            unclaimed => self.step * (place + 1).saturating_sub(unclaimed) as u32,
        };
        Some(Assignment { task: Task::Repair(live), wait, claims })
    }
}
