//! Which group messages this node lacks, and whom to ask for them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hydra_ndn::security::sha256;
use hydra_protocol::NodeName;
use hydra_protocol::group::Holder;
use hydra_protocol::peer::Position;

pub use crate::vector::Vector;

const MAX_LOGS: usize = 4096;
const MAX_RUNNING: usize = 8;
/// After this many failed fetches, which take about 20 s, the node stops waiting for a log. It still asks for it.
const STUCK_AFTER: u32 = 8;
/// After this many failed fetches, which take about a second, a log counts as failing and not just as late.
const FAILING_AFTER: u32 = 4;
/// After this many failed fetches, which take about a minute, an overloaded server no longer explains them.
const BUSY_FOR_AT_MOST: u32 = 14;
const FIRST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Debug, Default)]
struct Log {
    /// The highest message that anyone has mentioned.
    known: u64,
    running: bool,
    failures: u32,
    /// The failures since a node last sent the next message.
    unserved_failures: u32,
    retry_at: Option<Instant>,
    /// The nodes that have said that the next message is only in their snapshot.
    compacted_at: BTreeSet<NodeName>,
    /// How far each node has said, or shown, that it has this log.
    held_by: BTreeMap<Holder, u64>,
    /// The first message that is known to come from a later release.
    stops_at: Option<u64>,
    /// Why the last fetch failed.
    cause: Option<String>,
    /// Whether the next message has come, and the trust rules or the disk refused it.
    was_refused: bool,
}

/// A log of which more is known than has been applied.
pub(super) struct Backlog<'a> {
    pub author: &'a Holder,
    /// The first message that has not been applied.
    pub next: u64,
    pub is_not_understood: bool,
    pub is_failing: bool,
    pub was_refused: bool,
    pub cause: Option<&'a str>,
    held_by: &'a BTreeMap<Holder, u64>,
}

impl Backlog<'_> {
    /// The nodes that have the next message.
    pub fn holders(&self) -> impl Iterator<Item = &Holder> {
        self.held_by.iter().filter(|(_, reaches)| **reaches >= self.next).map(|(holder, _)| holder)
    }
}

/// How far each node's log has been read.
#[derive(Debug, Default)]
pub struct Logs {
    /// The logs of which more is known than has been applied, or that are being fetched.
    behind: BTreeMap<Holder, Log>,
    applied: Vector,
    floor: Vector,
    total: u64,
    digest: u64,
}

impl Logs {
    /// The length of the unbroken beginning of a log that has been applied.
    pub fn applied(&self, author: &Holder) -> u64 {
        self.applied.get(author)
    }

    /// The same for every log.
    pub fn all_applied(&self) -> &Vector {
        &self.applied
    }

    /// The positions up to which messages are no longer served, because a checkpoint or a snapshot replaces them.
    pub fn floor(&self) -> &Vector {
        &self.floor
    }

    /// How many messages have been applied, and a digest of which.
    pub fn summary(&self) -> (u64, u64) {
        (self.total, self.digest)
    }

    /// The highest message of a log that is known of. It is above [`Self::applied`] in this node's
    /// own log only if a message on its disk is damaged, which is then fetched like any other.
    pub fn known(&self, author: &Holder) -> u64 {
        self.behind.get(author).map_or(0, |log| log.known).max(self.applied(author))
    }

    /// The highest message that is known of in every log. A log may be listed twice.
    pub(super) fn all_known(&self) -> impl Iterator<Item = Position> {
        let behind =
            self.behind.iter().map(|(author, log)| Position { author: author.clone(), sequence: log.known });
        self.applied.positions().chain(behind)
    }

    /// How many messages of a log are known of and not yet applied.
    pub fn lag(&self, author: &Holder) -> u64 {
        self.known(author) - self.applied(author)
    }

    /// The logs that are behind and not stuck. The flag says whether there is reason to think that the missing
    /// messages, or a snapshot in their place, can be fetched.
    pub fn behind(&self) -> impl Iterator<Item = (&Holder, bool)> {
        let hopeful = self.behind.iter().filter(|(_, log)| log.failures < STUCK_AFTER);
        hopeful.map(|(author, log)| (author, log.failures == 0 || !log.compacted_at.is_empty()))
    }

    pub(super) fn backlogs(&self) -> impl Iterator<Item = Backlog<'_>> {
        self.behind.iter().map(|(author, log)| {
            let next = self.applied(author) + 1;
            Backlog {
                author,
                next,
                is_not_understood: log.stops_at == Some(next),
                is_failing: log.failures >= FAILING_AFTER,
                was_refused: log.was_refused,
                cause: log.cause.as_deref(),
                held_by: &log.held_by,
            }
        })
    }

    /// Whether a log is behind, and nothing yet suggests that it cannot be read.
    pub(super) fn is_being_read(&self, author: &Holder) -> bool {
        self.behind.get(author).is_some_and(|log| log.failures < FAILING_AFTER)
    }

    /// Whether a log's failures may be no more than an overload, which waiting will end.
    pub(super) fn may_be_busy(&self, author: &Holder) -> bool {
        self.behind.get(author).is_some_and(|log| !log.was_refused && log.failures < BUSY_FOR_AT_MOST)
    }

    /// Whether a message before this one is not understood.
    pub(super) fn has_stopped_before(&self, author: &Holder, sequence: u64) -> bool {
        self.behind.get(author).and_then(|log| log.stops_at).is_some_and(|stop| stop < sequence)
    }

    /// Whether fetching a log has failed many times, and at least once for each live node, with no node sending it. A
    /// log that this node could not store is not stuck, and must not be skipped.
    pub fn is_stuck(&self, author: &Holder, alive: usize) -> bool {
        self.behind
            .get(author)
            .is_some_and(|log| log.unserved_failures as usize >= alive.max(STUCK_AFTER as usize))
    }

    /// The log that the most nodes say is compacted beyond where it has been read, and those nodes.
    pub fn compacted_at(&self) -> Option<(&Holder, &BTreeSet<NodeName>)> {
        let said = self.behind.iter().map(|(author, log)| (author, &log.compacted_at));
        said.filter(|(_, at)| !at.is_empty()).max_by_key(|(_, at)| at.len())
    }

    /// Takes a report that a log reaches at least this far. Returns false if too many logs are being followed
    /// already.
    pub fn handle_known(&mut self, Position { author, sequence }: &Position) -> bool {
        let applied = self.applied(author);
        let is_followed = applied > 0 || self.behind.contains_key(author);
        let has_room = is_followed || self.applied.log_count() + self.behind.len() < MAX_LOGS;
        if has_room && *sequence > applied {
            let log = self.behind.entry(author.clone()).or_default();
            log.known = log.known.max(*sequence);
        }
        has_room
    }

    /// Takes note that `holder` has a log up to `position`.
    pub(super) fn handle_held(&mut self, holder: Holder, position: &Position) {
        if let Some(log) = self.behind.get_mut(&position.author) {
            log.held_by.insert(holder, position.sequence);
        }
    }

    /// Takes note that a message comes from a later release, so that its log cannot be read past it.
    pub(super) fn handle_not_understood(&mut self, at: &Position) {
        self.handle_known(at);
        let is_ahead = at.sequence > self.applied(&at.author);
        if let Some(log) = self.behind.get_mut(&at.author).filter(|_| is_ahead) {
            log.stops_at = Some(log.stops_at.map_or(at.sequence, |stop| stop.min(at.sequence)));
        }
    }

    /// Takes the reason that a fetch failed.
    pub(super) fn handle_failure(&mut self, author: &Holder, cause: String, was_refused: bool) {
        if let Some(log) = self.behind.get_mut(author) {
            if was_refused {
                log.unserved_failures = 0;
            }
            // A refusal of the message explains more than a later failure to fetch it, so the refusal is kept.
            if was_refused || !log.was_refused {
                (log.cause, log.was_refused) = (Some(cause), was_refused);
            }
        }
    }

    /// Takes note that a message has been applied.
    pub fn handle_applied(&mut self, author: &Holder, sequence: u64) {
        if sequence == self.applied(author) + 1 {
            self.advance(author, sequence);
        } else {
            self.handle_known(&Position { author: author.clone(), sequence });
        }
    }

    /// Takes note that a checkpoint or a snapshot replaces every message up to `floor`. The snapshot may still be
    /// loading.
    pub fn raise_floor(&mut self, floor: &Vector) {
        self.skip_to(floor);
        self.floor.raise(floor.positions());
    }

    /// Counts every message up to `applied` as applied.
    pub(super) fn skip_to(&mut self, applied: &Vector) {
        for Position { author, sequence } in applied.positions() {
            if sequence > self.applied(&author) {
                self.advance(&author, sequence);
            }
        }
    }

    /// Takes the end of a fetch that [`Self::poll_fetch`] started, with the server if it said "compacted".
    pub fn handle_fetched(&mut self, now: Instant, from: &Position, compacted_at: Option<NodeName>) {
        let applied = self.applied(&from.author);
        let Some(log) = self.behind.get_mut(&from.author) else { return };
        log.running = false;
        if applied < from.sequence {
            log.failures = log.failures.saturating_add(1);
            log.unserved_failures = log.unserved_failures.saturating_add(1);
            log.retry_at = Some(now + FIRST_PAUSE * (1 << log.failures.min(7)));
            log.compacted_at.extend(compacted_at);
        } else if applied >= log.known {
            self.behind.remove(&from.author);
        }
    }

    /// The next position to fetch, and which of the `alive` nodes to ask. The log's author is asked first, and
    /// after each failure the next node. The end must be reported to [`Self::handle_fetched`].
    pub fn poll_fetch(&mut self, now: Instant, alive: &[&NodeName]) -> Option<(Position, NodeName)> {
        if !self.can_fetch(!alive.is_empty()) {
            return None;
        }
        let due = |log: &Log| !log.running && log.retry_at.is_none_or(|at| at <= now);
        let (author, log) =
            self.behind.iter_mut().filter(|(_, log)| due(log)).min_by_key(|(_, log)| log.failures)?;
        log.running = true;
        let first = alive.iter().position(|node| **node == author.node).unwrap_or(0);
        let server = alive[(first + log.failures as usize) % alive.len()];
        Some((Position { author: author.clone(), sequence: self.applied.get(author) + 1 }, server.clone()))
    }

    /// When a failed fetch is next tried again.
    pub fn next_deadline(&self, anyone_alive: bool) -> Option<Instant> {
        let retries = self.behind.values().filter(|log| !log.running).filter_map(|log| log.retry_at);
        retries.min().filter(|_| self.can_fetch(anyone_alive))
    }

    fn can_fetch(&self, anyone_alive: bool) -> bool {
        anyone_alive && self.behind.values().filter(|log| log.running).count() < MAX_RUNNING
    }

    fn advance(&mut self, author: &Holder, sequence: u64) {
        let gained = sequence - self.applied(author);
        self.applied.raise([Position { author: author.clone(), sequence }]);
        let hash = sha256(author.to_string().as_bytes());
        let weight = u64::from_be_bytes(*hash.first_chunk().expect("a digest has 32 bytes"));
        self.total = self.total.wrapping_add(gained);
        self.digest = self.digest.wrapping_add(gained.wrapping_mul(weight));
        match self.behind.get_mut(author) {
            Some(log) if log.running || log.known > sequence => {
                let (held_by, stops_at) =
                    (std::mem::take(&mut log.held_by), log.stops_at.filter(|at| *at > sequence));
                *log = Log { known: log.known, running: log.running, held_by, stops_at, ..Log::default() };
            }
            _ => drop(self.behind.remove(author)),
        }
    }
}
