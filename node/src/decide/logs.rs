//! Which group messages this node lacks, and whom to ask for them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hydra_protocol::NodeName;
use hydra_protocol::group::Holder;
use hydra_protocol::peer::Position;

const MAX_LOGS: usize = 4096;
const MAX_RUNNING: usize = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, Default)]
struct Log {
    /// Every message up to here has been applied.
    applied: u64,
    /// The highest that anyone has mentioned.
    known: u64,
    running: bool,
    failures: u32,
    retry_at: Option<Instant>,
}

impl Log {
    fn wants_fetch(&self) -> bool {
        self.applied < self.known && !self.running
    }
}

/// How far each node's log has been read.
#[derive(Debug, Default)]
pub struct Logs(BTreeMap<Holder, Log>);

impl Logs {
    /// The length of the unbroken beginning of a log that has been applied.
    pub fn applied(&self, author: &Holder) -> u64 {
        self.0.get(author).map_or(0, |log| log.applied)
    }

    /// The highest message of a log that is known of. It is above [`Self::applied`] in this node's
    /// own log only if a message on its disk is damaged, which is then fetched like any other.
    pub fn known(&self, author: &Holder) -> u64 {
        self.0.get(author).map_or(0, |log| log.known)
    }

    /// How many messages of a log are known of and not yet applied.
    pub fn lag(&self, author: &Holder) -> u64 {
        self.0.get(author).map_or(0, |log| log.known.saturating_sub(log.applied))
    }

    /// Takes word that a log reaches at least this far. Returns false if there is no room to follow it.
    pub fn handle_known(&mut self, Position { author, sequence }: &Position) -> bool {
        let has_room = self.0.len() < MAX_LOGS || self.0.contains_key(author);
        if has_room && *sequence > 0 {
            let log = self.0.entry(author.clone()).or_default();
            log.known = log.known.max(*sequence);
        }
        has_room
    }

    /// Takes note that a message has been applied.
    pub fn handle_applied(&mut self, author: &Holder, sequence: u64) {
        let log = self.0.entry(author.clone()).or_default();
        log.known = log.known.max(sequence);
        log.applied += u64::from(sequence == log.applied + 1);
    }

    /// Takes the end of a fetch that [`Self::poll_fetch`] started.
    pub fn handle_fetched(&mut self, now: Instant, author: &Holder, made_progress: bool) {
        let Some(log) = self.0.get_mut(author) else { return };
        log.running = false;
        log.failures = if made_progress { 0 } else { log.failures.saturating_add(1) };
        log.retry_at = (!made_progress).then(|| now + FIRST_PAUSE * (1 << log.failures.min(7)));
    }

    /// Where to read on, and from which of the `alive` nodes: the author first, then each in turn.
    /// The end must be reported to [`Self::handle_fetched`].
    pub fn poll_fetch(&mut self, now: Instant, alive: &[&NodeName]) -> Option<(Position, NodeName)> {
        if !self.can_fetch(!alive.is_empty()) {
            return None;
        }
        let due = |log: &Log| log.wants_fetch() && log.retry_at.is_none_or(|at| at <= now);
        let (author, log) =
            self.0.iter_mut().filter(|(_, log)| due(log)).min_by_key(|(_, log)| log.failures)?;
        log.running = true;
        let first = alive.iter().position(|node| **node == author.node).unwrap_or(0);
        let server = alive[(first + log.failures as usize) % alive.len()];
        Some((Position { author: author.clone(), sequence: log.applied + 1 }, server.clone()))
    }

    /// When a failed fetch is next tried again.
    pub fn next_deadline(&self, anyone_alive: bool) -> Option<Instant> {
        let retries = self.0.values().filter(|log| log.wants_fetch()).filter_map(|log| log.retry_at);
        retries.min().filter(|_| self.can_fetch(anyone_alive))
    }

    fn can_fetch(&self, anyone_alive: bool) -> bool {
        anyone_alive && self.0.values().filter(|log| log.running).count() < MAX_RUNNING
    }
}
