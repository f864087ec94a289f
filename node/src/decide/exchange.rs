//! How news travels: heartbeats, Sync Interests and reading logs.
//!
//! A Sync Interest lists only live nodes, and only a few of them, so that it always fits a packet.
//! Whatever it leaves out is found through the digest in each heartbeat: a node that differs from a
//! peer asks it for its whole vector.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use hydra_ndn::sync::{Producer, StateVector};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::features::Support;
use hydra_protocol::group::Holder;
use hydra_protocol::heartbeat::{Heartbeat, Introduction, MAX_HEARTBEAT_BYTES};
use hydra_protocol::peer::{Position, Progress, ProgressCaveats};
use hydra_protocol::{NodeName, Refusal, Status};

use super::doubt::Doubt;
use super::membership::{Heard, MISSED_HEARTBEATS};
use super::view::ViewMut;
use super::{Action, Core};

/// With the longest names, this many still fit one Sync Interest.
const MAX_ANNOUNCED: usize = 24;
/// Each node that is introduced introduces as many more, so a joiner soon meets them all.
const MAX_INTRODUCTIONS: usize = 8;
/// A node that is this many messages behind pauses its repairs, because an unread Store may make them needless.
const STALE_LAG: u64 = 64;

/// A new message is announced after this long. Every member then fetches it, and the answer to the insert that it
/// records should not wait behind that.
const ANNOUNCEMENT_DELAY: Duration = Duration::from_millis(10);
/// A node that keeps logging announces no more often than this, because each announcement makes every member check a
/// signature and fetch a page. Readers at its site do not wait for announcements: see read leases.
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_millis(100);

/// Why a message of a log was not applied.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogFailure {
    /// The server did not answer, or sent something that the log's author did not sign.
    NotSent(String),
    /// The server sent the message, and the trust rules or the disk refused it.
    NotTaken(String),
    /// The server sent the message, and it comes from a later release.
    NotUnderstood,
}

/// Which peer to ask for its whole vector. At most one is asked in each heartbeat.
#[derive(Debug)]
pub(super) struct Gossip {
    differing: BTreeSet<NodeName>,
    not_before: Instant,
    asked: Option<NodeName>,
    has_asked: bool,
    /// When the last Sync Interest was sent.
    announced_at: Option<Instant>,
    /// A peer that has more of this node's own log than this node has.
    outrun_by: Option<NodeName>,
}

impl Gossip {
    pub fn new(now: Instant) -> Self {
        Self {
            differing: BTreeSet::new(),
            not_before: now,
            asked: None,
            has_asked: false,
            announced_at: None,
            outrun_by: None,
        }
    }

    /// How long the announcement of a message that is logged now may wait.
    pub fn announcement_delay(&self, now: Instant) -> Duration {
        let until_allowed = |at: Instant| (at + ANNOUNCEMENT_INTERVAL).saturating_duration_since(now);
        self.announced_at.map(until_allowed).unwrap_or_default().max(ANNOUNCEMENT_DELAY)
    }

    /// Until the first peer has answered, this node does not know of logs whose authors are gone.
    fn is_first_awaited(&self) -> bool {
        !self.has_asked && (self.asked.is_some() || !self.differing.is_empty())
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        (self.asked.is_none() && !self.differing.is_empty()).then_some(self.not_before)
    }
}

impl<V: ViewMut> Core<V> {
    /// Roughly how many messages are known of and not yet applied. It is 0 only while the view is current and
    /// free of [doubt](Self::doubt). What only a dead node had is not waited for.
    pub fn lag(&self) -> u64 {
        let stalled =
            self.stalled_logs().map(|log| self.logs.lag(&log.at.author)).fold(0, u64::saturating_add);
        self.readable_lag().max(stalled).max(self.doubt().is_some().into())
    }

    /// The part of [`Self::lag`] that waiting is likely to end.
    pub(crate) fn readable_lag(&self) -> u64 {
        let awaited = self.logs.behind().filter(|(author, is_there)| *is_there || self.is_live(author));
        let unknown = u64::from(self.is_loading() || self.gossip.is_first_awaited());
        awaited.fold(unknown, |sum, (author, _)| sum.saturating_add(self.logs.lag(author)))
    }

    /// A peer that has messages of this node which its folder lacks, as after a restore from a backup.
    pub fn outrun_by(&self) -> Option<&NodeName> {
        self.gossip.outrun_by.as_ref()
    }

    /// This node's heartbeat, as it sends it in a request.
    pub fn heartbeat(&self) -> Heartbeat {
        let (applied_total, applied_digest) = self.logs.summary();
        Heartbeat {
            incarnation: self.me.incarnation,
            sequence: self.logs.applied(&self.me),
            policy_version: self.policy.version,
            reach: self.local_info.reach.clone(),
            favor: self.own_favor(),
            introductions: Vec::new(),
            run: self.run,
            applied_total,
            applied_digest,
        }
    }

    /// Takes a node's request for a heartbeat, and gives the answer.
    pub fn handle_heartbeat_request(
        &mut self,
        now: Instant,
        node: &NodeName,
        theirs: &Heartbeat,
    ) -> Result<Heartbeat, Refusal> {
        if !self.membership.handle_request(now, node, theirs) {
            return Err(Status::Unauthorized.because(format_args!(
                "another process is running as {node}; a node must not start from a copy of a folder"
            )));
        }
        let mut answer = self.heartbeat();
        let mut len = answer.to_value().len();
        let chosen = self.rng.choose_multiple(self.membership.alive(), MAX_INTRODUCTIONS).into_iter();
        let introductions =
            chosen.map(|(name, m)| Introduction { name: name.clone(), reach: m.reach.clone() });
        answer.introductions.extend(introductions.take_while(|introduction| {
            len += introduction.to_value().len() + 4;
            len <= MAX_HEARTBEAT_BYTES
        }));
        Ok(answer)
    }

    /// Takes the answer to a heartbeat from a node that does not say which release it runs.
    pub fn handle_heartbeat_answer(&mut self, node: &NodeName, heard: Heard) {
        self.handle_heartbeat_answer_with(node, heard, Support::default());
    }

    /// Takes a node's answer to a heartbeat, with what the node says that it understands.
    pub fn handle_heartbeat_answer_with(&mut self, node: &NodeName, heard: Heard, support: Support) {
        let Heartbeat { incarnation, sequence, applied_total, applied_digest, .. } = heard.heartbeat;
        let peer = Holder { node: node.clone(), incarnation };
        let own_log = Position { author: peer.clone(), sequence };
        self.handle_position(&own_log);
        self.logs.handle_held(peer.clone(), &own_log);
        // A peer that has applied fewer messages is not asked. It will ask this node, and can be asked once it has
        // more.
        let (total, digest) = self.logs.summary();
        if applied_digest != digest && applied_total >= total {
            self.gossip.differing.insert(node.clone());
        } else {
            self.gossip.differing.remove(node);
        }
        if !self.membership.is_alive(node) {
            self.let_things_settle(heard.at);
        }
        // This goes by the time of the last answer, because a node that was itself paused never found the peer
        // dead.
        let before = self.membership.get(node).and_then(|member| member.heard.as_ref());
        let was_apart =
            before.is_none_or(|before| heard.at >= before.at + self.policy.heartbeat * MISSED_HEARTBEATS);
        if self.catch_up.is_joining || (was_apart && applied_total > 0 && applied_digest != digest) {
            self.catch_up.include(heard.at, peer, support.release.is_some());
        }
        self.membership.handle_answer(node, heard);
        self.membership.handle_support(node, support);
    }

    /// Takes a node's signed answer to any other request.
    pub fn handle_sign_of_life(&mut self, now: Instant, node: &NodeName) {
        self.membership.handle_sign_of_life(now, node);
    }

    /// Takes the lack of an answer to a heartbeat.
    pub fn handle_heartbeat_silence(&mut self, now: Instant, node: &NodeName) {
        self.membership.handle_silence(now, node);
    }

    /// Takes a member's report that a log reaches at least this far.
    pub fn handle_position(&mut self, position: &Position) {
        if position.author != self.me && self.logs.handle_known(position) {
            self.sync.learn(&self.producer(&position.author), position.sequence);
        }
    }

    /// Takes the vector of a member's Sync Interest.
    pub fn handle_vector(&mut self, now: Instant, wall: UnixTime, heard: &StateVector) {
        // A Sync Interest lists only some logs. The sender is not taken to be behind in the others.
        let left_out = self.sync.vector().iter().filter(|(producer, _)| heard.get(producer) == 0);
        let mut followed: StateVector = left_out.map(|(producer, seq)| (producer.clone(), seq)).collect();
        for (producer, sequence) in heard.iter() {
            let Some(node) = self.names.node_of(&producer.name) else { continue };
            let author = Holder { node, incarnation: producer.bootstrap_time };
            if author == self.me {
                // Nobody else decides how long this node's own log is.
                followed.raise(producer.clone(), sequence.min(self.logs.applied(&author)));
            } else if self.logs.handle_known(&Position { author: author.clone(), sequence }) {
                followed.raise(self.producer(&author), sequence);
            }
        }
        self.sync.handle_vector(now, wall, &followed);
    }

    /// Takes the end of an [`Action::FetchLog`], with the server if it said that the log is compacted.
    pub fn handle_log_fetched(&mut self, now: Instant, from: &Position, compacted_at: Option<NodeName>) {
        self.logs.handle_fetched(now, from, compacted_at);
        if self.logs.applied(&from.author) >= from.sequence && self.logs.lag(&from.author) > STALE_LAG {
            self.let_things_settle(now);
        }
    }

    /// Takes the reason that an [`Action::FetchLog`] brought no more, before [`Self::handle_log_fetched`].
    pub fn handle_log_failure(&mut self, server: &NodeName, at: &Position, failure: LogFailure) {
        if let Some(server) = self.heard_as(server).filter(|_| !matches!(failure, LogFailure::NotSent(_))) {
            self.logs.handle_held(server, at);
        }
        match failure {
            LogFailure::NotUnderstood => self.logs.handle_not_understood(at),
            LogFailure::NotSent(cause) => self.logs.handle_failure(&at.author, cause, false),
            LogFailure::NotTaken(cause) => self.logs.handle_failure(&at.author, cause, true),
        }
    }

    /// Takes the end of an [`Action::FetchLog`]: whether the server said that the log is compacted, or what failed.
    pub fn handle_log_fetch_outcome(
        &mut self,
        now: Instant,
        from: &Position,
        server: NodeName,
        outcome: Result<bool, LogFailure>,
    ) {
        let is_compacted = outcome.unwrap_or_else(|failure| {
            let at = Position { sequence: self.logs.applied(&from.author) + 1, ..from.clone() };
            self.handle_log_failure(&server, &at, failure);
            false
        });
        self.handle_log_fetched(now, from, is_compacted.then_some(server));
    }

    /// What this node adds to its [`Self::progress`].
    pub fn progress_caveats(&self) -> ProgressCaveats {
        let mut caveats = ProgressCaveats::default();
        caveats.is_partial = self.doubt().is_some_and(|doubt| doubt != Doubt::CatchingUp);
        caveats
    }

    /// Takes the end of an [`Action::AskProgress`] that brought no caveats.
    pub fn handle_progress(&mut self, now: Instant, node: &NodeName, progress: Option<&Progress>) {
        self.handle_progress_with(now, node, progress, &ProgressCaveats::default());
    }

    /// Takes the end of an [`Action::AskProgress`].
    pub fn handle_progress_with(
        &mut self,
        now: Instant,
        node: &NodeName,
        progress: Option<&Progress>,
        caveats: &ProgressCaveats,
    ) {
        self.gossip.has_asked |= self.gossip.asked.take_if(|asked| asked == node).is_some();
        for position in progress.iter().flat_map(|progress| &progress.applied) {
            if position.author == self.me && position.sequence > self.logs.known(&self.me) {
                self.gossip.outrun_by = Some(node.clone());
            }
            self.handle_position(position);
            self.heard_as(node).into_iter().for_each(|peer| self.logs.handle_held(peer, position));
        }
        self.catch_up.handle_report(now, node, progress, caveats.is_partial);
        #[cfg(test)]
        if super::sabotage::Sabotage::ForgetEarly.is_on() {
            let own = self.progress();
            return self.history.handle_report(now, node, own.as_ref());
        }
        self.history.handle_report(now, node, progress);
    }

    pub(super) fn poll_exchange(&mut self, now: Instant) -> Option<Action> {
        if let Some(node) = self.membership.poll_probe(now) {
            return Some(Action::Probe(node));
        }
        if let Some(vector) = self.sync.poll_send(now) {
            self.gossip.announced_at = Some(now);
            return Some(Action::Announce(self.prune(&vector)));
        }
        if let Some(node) = self.catch_up.poll_ask(now) {
            return Some(Action::AskProgress(node));
        }
        if self.gossip.next_deadline().is_some_and(|due| due <= now) {
            self.gossip.asked = self.rng.choice(std::mem::take(&mut self.gossip.differing));
            self.gossip.not_before = now + self.policy.heartbeat;
            return self.gossip.asked.clone().map(Action::AskProgress);
        }
        if self.view.failure().is_some() {
            return None;
        }
        let alive: Vec<_> = self.membership.alive().map(|(name, _)| name).collect();
        self.logs.poll_fetch(now, &alive).map(|(from, server)| Action::FetchLog(from, server))
    }

    pub(super) fn producer(&self, author: &Holder) -> Producer {
        Producer { name: self.names.node(&author.node), bootstrap_time: author.incarnation }
    }

    /// Cuts a vector down to this node's entry and those of some live nodes, so that it fits one packet.
    fn prune(&mut self, vector: &StateVector) -> StateVector {
        let live = self.membership.alive().filter_map(|(name, member)| {
            Some(Holder { node: name.clone(), incarnation: member.heard.as_ref()?.heartbeat.incarnation })
        });
        let chosen = self.rng.choose_multiple(live, MAX_ANNOUNCED - 1);
        let producers = chosen.iter().chain([&self.me]).map(|holder| self.producer(holder));
        producers.map(|producer| (producer.clone(), vector.get(&producer))).collect()
    }

    /// A node with the disk that it last answered from.
    pub(super) fn heard_as(&self, node: &NodeName) -> Option<Holder> {
        let heard = self.membership.get(node)?.heard.as_ref()?;
        Some(Holder { node: node.clone(), incarnation: heard.heartbeat.incarnation })
    }

    pub(super) fn is_live(&self, holder: &Holder) -> bool {
        self.membership.is_alive(&holder.node) && self.heard_as(&holder.node).as_ref() == Some(holder)
    }
}
