//! Finding out whether this node has read as far as the others have.
//!
//! A node asks a peer for its vector, and has caught up with that peer once it has applied as much. A node
//! whose folder has never held the whole view is *joining*. It must catch up with one peer that has the whole
//! view, or else with every member, since nothing can exist that no member has. Any other node only catches up
//! with a peer that it meets, or meets again, and that has read other messages than it has.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hydra_protocol::NodeName;
use hydra_protocol::group::Holder;
use hydra_protocol::peer::{Position, Progress};

use super::logs::Logs;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(2);
/// A peer that has not answered this many times no longer keeps this node from answering.
const AWAITED_TRIES: u32 = 3;

/// How far one peer has read.
#[derive(Debug)]
struct Target {
    incarnation: u64,
    /// Its vector, once it has answered.
    positions: Option<Vec<Position>>,
    /// Whether it had the whole view then, as far as its answer shows.
    is_whole: bool,
    /// Whether it reports having only part of the view. The first release does not.
    reports_partial_views: bool,
    ask_at: Option<Instant>,
    tries: u32,
}

/// The peers that this node has yet to catch up with.
#[derive(Debug, Default)]
pub(super) struct CatchUp {
    pub is_joining: bool,
    targets: BTreeMap<NodeName, Target>,
}

impl CatchUp {
    /// Begins to catch up with a live peer, unless that is under way.
    pub fn include(
        &mut self,
        now: Instant,
        Holder { node, incarnation }: Holder,
        reports_partial_views: bool,
    ) {
        if self.targets.get(&node).is_none_or(|target| target.incarnation != incarnation) {
            let target = Target {
                incarnation,
                positions: None,
                is_whole: false,
                reports_partial_views,
                ask_at: Some(now),
                tries: 0,
            };
            self.targets.insert(node, target);
        }
    }

    /// Takes a peer's report, or the lack of one.
    pub fn handle_report(
        &mut self,
        now: Instant,
        peer: &NodeName,
        progress: Option<&Progress>,
        is_partial: bool,
    ) {
        let Some(target) = self.targets.get_mut(peer).filter(|target| !target.is_whole) else { return };
        if let Some(Progress { applied, .. }) = progress {
            target.is_whole = !is_partial && !applied.is_empty();
            target.positions = Some(applied.clone());
        }
        target.tries += u32::from(target.tries < 8);
        let pause = (FIRST_PAUSE * (1 << target.tries)).min(MAX_PAUSE);
        let asks_again = target.positions.is_none() || (self.is_joining && !target.is_whole);
        target.ask_at = asks_again.then_some(now + pause);
    }

    /// Whether this node has applied all that `peer` reported.
    pub fn has_reached(&self, peer: &NodeName, me: &Holder, logs: &Logs) -> bool {
        self.targets
            .get(peer)
            .is_some_and(|target| target.unread(me, logs).is_some_and(|mut logs| logs.next().is_none()))
    }

    /// Whether this node has applied all that some peer with the whole view reported. A node of the first release
    /// may itself have lost its disk, so it takes two of those.
    pub fn has_reached_a_whole_view(&self, me: &Holder, logs: &Logs) -> bool {
        let reached =
            self.targets.iter().filter(|(peer, target)| target.is_whole && self.has_reached(peer, me, logs));
        reached.enumerate().any(|(before, (_, target))| target.reports_partial_views || before > 0)
    }

    /// Whether some peer's first answer is awaited, or a log that it reported is still being read.
    pub fn is_under_way(&self, me: &Holder, logs: &Logs) -> bool {
        self.targets.values().any(|target| target.is_under_way(me, logs))
    }

    /// Forgets the peers that have died and, unless this node is joining, those that nothing is expected of.
    pub fn prune(&mut self, me: &Holder, logs: &Logs, is_alive: impl Fn(&NodeName) -> bool) {
        let is_joining = self.is_joining;
        self.targets.retain(|peer, target| is_alive(peer) && (is_joining || target.is_under_way(me, logs)));
    }

    /// A peer to ask. Its report, or the lack of one, must be handed back.
    pub fn poll_ask(&mut self, now: Instant) -> Option<NodeName> {
        let mut targets = self.targets.iter_mut();
        targets.find_map(|(peer, target)| target.ask_at.take_if(|at| *at <= now).map(|_| peer.clone()))
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.targets.values().filter_map(|target| target.ask_at).min()
    }
}

impl Target {
    /// The logs in which the peer is ahead. This node's own log is left out, since only this node decides its
    /// length.
    fn unread<'a>(&'a self, me: &'a Holder, logs: &'a Logs) -> Option<impl Iterator<Item = &'a Holder>> {
        let ahead = self.positions.as_ref()?.iter().filter(|at| at.sequence > logs.applied(&at.author));
        Some(ahead.map(|at| &at.author).filter(move |author| *author != me))
    }

    fn is_under_way(&self, me: &Holder, logs: &Logs) -> bool {
        let unread = self.unread(me, logs);
        unread.map_or(self.tries < AWAITED_TRIES, |mut authors| {
            authors.any(|author| logs.is_being_read(author))
        })
    }
}
