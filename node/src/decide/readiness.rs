//! When a node may answer questions about files, and when it may begin its own work.
//!
//! A node has *started* once it has registered with its forwarder, met its peers and read what it can of their
//! logs. It is *ready* while it has started and has no [doubt](super::doubt) about its view.
//!
//! The folder's label remembers across restarts whether the view is whole. It says `partialView` until the view is
//! whole, and again once the node has met something that it does not understand. A node that starts from such a
//! folder must catch up with a peer before it answers.

use std::time::{Duration, Instant};

use hydra_ndn::time::UnixTime;
use hydra_protocol::group::Record;
use hydra_protocol::{Refusal, Status};

use super::Core;
use super::doubt::Doubt;
use super::view::ViewMut;

/// How long a node that has just registered waits to hear from its peers.
const MEETING_TIME: Duration = Duration::from_secs(2);

/// How far a node has come since its process began. It never goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StartUp {
    Registering,
    MeetingPeers { until: Instant },
    ReadingLogs,
    Started,
}

impl StartUp {
    pub fn next_deadline(self) -> Option<Instant> {
        if let Self::MeetingPeers { until } = self { Some(until) } else { None }
    }
}

/// Why a node's view would mislead.
#[derive(Clone, Debug)]
pub struct ViewProblem {
    /// A node that has not started counts as catching up.
    pub doubt: Doubt,
    /// Whether the node is putting it right by itself.
    pub is_passing: bool,
    /// A whole sentence, for an admin or a user.
    pub text: String,
}

impl From<ViewProblem> for Refusal {
    /// STAND_BY makes a client wait for as long as it takes, so it is given only while waiting will help.
    fn from(problem: ViewProblem) -> Self {
        if problem.is_passing { Status::StandBy } else { Status::NodeDisconnect }.because(problem.text)
    }
}

/// A change that is due in the folder's label. Sync the folder before the label is written.
#[derive(Clone, Copy, Debug)]
pub struct LabelChange {
    /// What the label must say.
    pub is_partial: bool,
    /// Whether to log an empty message first, so that a whole view does not look like a folder that has lost its
    /// packs.
    pub needs_message: bool,
}

impl<V: ViewMut> Core<V> {
    /// Takes what the folder's label says, after [`Self::restore`]. Returns whether the folder may lack part of the
    /// view, which the label must then say too.
    pub fn handle_label(&mut self, says_partial: bool) -> bool {
        #[cfg(test)]
        if super::sabotage::Sabotage::TrustEmptyView.is_on() {
            return says_partial;
        }
        // The first release did not label its folders, so one that holds no message at all counts as partial too.
        let is_partial = says_partial || self.has_no_messages();
        if is_partial {
            self.begin_joining();
        }
        is_partial
    }

    /// How the label must change, given what it says now.
    pub fn label_change(&self, says_partial: bool) -> Option<LabelChange> {
        let is_outdated = match says_partial {
            true => self.doubt().is_none(),
            false => matches!(self.doubt(), Some(Doubt::NotUnderstood(_))),
        };
        let needs_message = says_partial && self.has_no_messages();
        is_outdated.then_some(LabelChange { is_partial: !says_partial, needs_message })
    }

    /// Takes note that other nodes can now reach this one. `expects_peers` says whether it has any way to find them.
    pub fn handle_registered(&mut self, now: Instant, expects_peers: bool) {
        if self.start_up == StartUp::Registering {
            let until = if expects_peers { now + MEETING_TIME } else { now };
            self.start_up = StartUp::MeetingPeers { until };
            self.advance_start_up(now);
        }
    }

    /// Whether the node has met its peers and read their logs. Once it is true, it stays true.
    pub fn has_started(&self) -> bool {
        self.start_up == StartUp::Started
    }

    /// Why the view would mislead, if it would. While there is a problem, the node answers no question about files.
    pub fn view_problem(&self, now: Instant) -> Option<ViewProblem> {
        let doubt = self.doubt().or_else(|| (!self.has_started()).then_some(Doubt::CatchingUp))?;
        let text = format!("{} {doubt}", self.me.node);
        Some(ViewProblem { is_passing: self.is_passing(now, &doubt), doubt, text })
    }

    /// Like [`Self::poll_unused`], but a node that has not started casts no votes.
    pub fn poll_expiry_votes(&mut self, wall: UnixTime) -> Option<Vec<Record>> {
        self.has_started().then(|| self.poll_unused(wall))?
    }

    /// What to log now about leaving or staying, in this order. Log nothing more after a record that fails.
    /// A node leaves if its owner asks it to, or if the policy drains it.
    pub fn due_standing_records(&self, now: Instant, owner_asks_to_leave: bool) -> Vec<Record> {
        let must_leave = owner_asks_to_leave || self.policy.draining.contains(&self.me.node);
        if self.has_started() { self.records_of_standing(now, must_leave) } else { Vec::new() }
    }

    pub(super) fn advance_start_up(&mut self, now: Instant) {
        if let StartUp::MeetingPeers { until } = self.start_up
            && (now >= until || self.has_met_all_peers())
        {
            self.start_up = StartUp::ReadingLogs;
        }
        if self.start_up == StartUp::ReadingLogs && self.readable_lag() == 0 {
            self.start_up = StartUp::Started;
        }
    }

    fn has_met_all_peers(&self) -> bool {
        self.membership.alive().next().is_some() && self.membership.members().all(|(_, member)| member.alive)
    }

    fn has_no_messages(&self) -> bool {
        self.logs.summary().0 == 0
    }
}
