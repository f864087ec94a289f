//! Whether this node's view can be relied on.
//!
//! A node that may lack part of the view answers no question about files, is not ready, and says why. The
//! ordinary delay of a message is no such doubt, and neither is a message that only dead nodes have.

use std::fmt;
use std::time::{Duration, Instant};

use hydra_protocol::NodeName;
use hydra_protocol::group::Holder;
use hydra_protocol::peer::Position;

use super::Core;
use super::logs::Backlog;
use super::view::ViewMut;

/// A node that has just started is expected to meet a peer within this time.
const MEETING_LIMIT: Duration = Duration::from_secs(10);

/// Why a node may lack part of the view.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Doubt {
    /// It has met something that a later release wrote. The text says what.
    NotUnderstood(String),
    /// It cannot read its catalogue, for this reason, and is making it again from the packs.
    CatalogueFailed(String),
    /// Its own log has a gap, or the others have more of it than its folder has.
    OwnLog,
    /// It is loading a snapshot, or has been told that it must.
    Loading,
    /// Other nodes have messages that it fails to read.
    Unreadable(StalledLog),
    /// Its folder has never held the whole view, and it has yet to catch up with these members.
    Joining(Vec<NodeName>),
    /// It is reading what a peer logged while the two were apart.
    CatchingUp,
}

/// A log that a live node has more of, and that this node keeps failing to read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StalledLog {
    /// The first message that is lacking.
    pub at: Position,
    /// Why the last try failed.
    pub cause: String,
}

impl From<Backlog<'_>> for StalledLog {
    fn from(log: Backlog<'_>) -> Self {
        let at = Position { author: log.author.clone(), sequence: log.next };
        Self { at, cause: log.cause.unwrap_or("no node sends it").into() }
    }
}

impl fmt::Display for StalledLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "cannot read message {} in the log of {} ({})",
            self.at.sequence, self.at.author.node, self.cause
        )
    }
}

/// The rest of a sentence that begins with the node's name.
impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotUnderstood(what) => write!(f, "does not understand {what}; upgrade it"),
            Self::CatalogueFailed(cause) => {
                write!(f, "is rebuilding its catalogue, which it cannot read ({cause})")
            }
            Self::OwnLog => f.write_str("lacks part of its own log"),
            Self::Loading => f.write_str("has not finished loading a snapshot of the catalogue"),
            Self::Unreadable(log) => log.fmt(f),
            Self::Joining(awaited) => write!(
                f,
                "has not read the whole catalogue yet, and needs a node that has it, or else all of {}; \
                 start them, or remove those that are gone for good with \"hydra admin remove-node\"",
                awaited.iter().map(NodeName::as_str).collect::<Vec<_>>().join(", ")
            ),
            Self::CatchingUp => f.write_str("is catching up with the others"),
        }
    }
}

impl<V: ViewMut> Core<V> {
    /// Takes note that the folder has never held the whole view. Call it after [`Self::restore`].
    /// A node whose policy has an empty roster is among the first of its federation, and lacks nothing.
    pub fn begin_joining(&mut self) {
        self.catch_up.is_joining = !self.policy.roster.is_empty();
    }

    /// Why this node may lack part of the view, if it may. The gravest reason comes first.
    pub fn doubt(&self) -> Option<Doubt> {
        if let Some(failure) = self.view.failure() {
            return Some(Doubt::CatalogueFailed(failure.0.to_string()));
        }
        if let Some(what) = self.not_understood() {
            return Some(Doubt::NotUnderstood(what));
        }
        if self.logs.lag(&self.me) > 0 || self.outrun_by().is_some_and(|peer| !self.is_removed(peer)) {
            return Some(Doubt::OwnLog);
        }
        // Two nodes must say that a log is compacted. Otherwise one faulty node could stop all the others from
        // answering.
        let enough = self.membership.alive().count().clamp(1, 2);
        if self.is_loading() || self.logs.compacted_at().is_some_and(|(_, at)| at.len() >= enough) {
            return Some(Doubt::Loading);
        }
        // A user hears OK only once `minCopies` nodes have a message. Absent members are counted as having it,
        // since they might.
        let enough = usize::from(self.policy.min_copies).min(2);
        let may_be_acknowledged =
            |log: &Backlog<'_>| self.live_holders(log) + self.absent_members().len() >= enough;
        if let Some(log) = self.stalled().find(may_be_acknowledged) {
            return Some(Doubt::Unreadable(log.into()));
        }
        let catching_up = || self.catch_up.is_under_way(&self.me, &self.logs).then_some(Doubt::CatchingUp);
        self.awaited_to_join().map(Doubt::Joining).or_else(catching_up)
    }

    /// Whether the node is putting `doubt` right by itself, so that a client should wait.
    pub fn is_passing(&self, now: Instant, doubt: &Doubt) -> bool {
        let is_new = now < self.started + MEETING_LIMIT;
        let has_peers = self.membership.alive().next().is_some();
        match doubt {
            Doubt::NotUnderstood(_) | Doubt::CatalogueFailed(_) => false,
            Doubt::Unreadable(log) => self.logs.may_be_busy(&log.at.author),
            Doubt::OwnLog => self.logs.is_being_read(&self.me) && (is_new || has_peers),
            Doubt::Loading => is_new || (has_peers && !self.history.is_load_stalled()),
            Doubt::Joining(_) => is_new || self.catch_up.is_under_way(&self.me, &self.logs),
            Doubt::CatchingUp => is_new || has_peers,
        }
    }

    /// What this node has met that a later release wrote, if anything. It then compacts nothing.
    pub fn not_understood(&self) -> Option<String> {
        // Once its author is removed, a message that no other node has applied no longer matters.
        let matters = |log: &Backlog<'_>| !self.is_removed(&log.author.node) || self.live_holders(log) > 0;
        let log = || self.logs.backlogs().find(|log| log.is_not_understood && matters(log));
        let message = |log: Backlog<'_>| format!("message {} in the log of {}", log.next, log.author.node);
        self.features.not_understood().or_else(|| log().map(message))
    }

    /// The logs that this node keeps failing to read, although a live node has more of them.
    pub fn stalled_logs(&self) -> impl Iterator<Item = StalledLog> {
        self.stalled().map(StalledLog::from)
    }

    /// Ends joining once it is done, and forgets the peers that have been caught up with.
    pub(super) fn settle_catching_up(&mut self) {
        self.catch_up.is_joining = self.awaited_to_join().is_some();
        self.catch_up.prune(&self.me, &self.logs, |peer| self.membership.is_alive(peer));
    }

    /// The members that a joining node has not caught up with, or `None` if it is not joining any more.
    fn awaited_to_join(&self) -> Option<Vec<NodeName>> {
        let (me, catch_up) = (&self.me, &self.catch_up);
        if !catch_up.is_joining || catch_up.has_reached_a_whole_view(me, &self.logs) {
            return None;
        }
        let is_awaited = |node: &NodeName| *node != me.node && !catch_up.has_reached(node, me, &self.logs);
        Some(self.required_members().into_iter().filter(is_awaited).collect::<Vec<_>>())
            .filter(|nodes| !nodes.is_empty())
    }

    fn stalled(&self) -> impl Iterator<Item = Backlog<'_>> {
        // A message that arrived and was refused is known to exist, even while the nodes that have it are down.
        let may_return =
            |holder: &Holder| self.membership.get(&holder.node).is_some_and(|member| !member.alive);
        let is_due = move |log: &Backlog<'_>| log.was_refused && log.holders().any(may_return);
        self.logs.backlogs().filter(move |log| (log.is_failing && self.live_holders(log) > 0) || is_due(log))
    }

    fn live_holders(&self, log: &Backlog<'_>) -> usize {
        log.holders().filter(|holder: &&Holder| self.is_live(holder)).count()
    }
}
