//! Which copies this node should make.
//!
//! Every node works out the same order for a version that is short of copies. The first in it start
//! at once; the rest are the backup list, and each steps in a little later than the one before if
//! the shortage is still there.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionKey;

use super::placement;
use super::roll::{Roll, Seat};
use super::view::{CopyState, GlobalView, Version};

const MAX_RUNNING: usize = 8;
/// A claim has stalled once it has taken longer than its file would at this rate.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;
/// Versions that are looked at in one go, so that a large backlog keeps nobody waiting for long.
const MAX_REVIEWS_PER_POLL: usize = 2000;

/// A version that is short of copies, and that this node could take.
#[derive(Clone, Copy, Debug)]
struct Shortage {
    /// When the shortage began, or last gained a claim.
    since: Instant,
    claims: usize,
    failures: u32,
    queued: Option<Queued>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Queued {
    Until(Instant),
    /// The fewest live copies go first. The salt keeps two nodes from working down one list in step.
    Ready {
        copies: usize,
        salt: u64,
    },
}

/// Decides which copies this node should make.
#[derive(Debug)]
pub struct Planner {
    me: Holder,
    /// How long each place on the backup list waits for the one before.
    step: Duration,
    not_before: Instant,
    to_review: BTreeSet<VersionKey>,
    shortages: BTreeMap<VersionKey, Shortage>,
    timers: BTreeSet<(Queued, VersionKey)>,
    ready: BTreeSet<(Queued, VersionKey)>,
    running: BTreeSet<VersionKey>,
    rng: fastrand::Rng,
}

impl Planner {
    /// A planner that starts nothing before `not_before`.
    pub fn new(me: Holder, step: Duration, not_before: Instant, seed: u64) -> Self {
        Self {
            me,
            step,
            not_before,
            to_review: BTreeSet::new(),
            shortages: BTreeMap::new(),
            timers: BTreeSet::new(),
            ready: BTreeSet::new(),
            running: BTreeSet::new(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Changes how long each place on the backup list waits.
    pub fn set_step(&mut self, step: Duration) {
        self.step = step;
    }

    /// Starts nothing before `until`, because what is known is about to change.
    pub fn hold(&mut self, until: Instant) {
        self.not_before = self.not_before.max(until);
    }

    /// Takes note that something was said about a version.
    pub fn handle_change(&mut self, key: VersionKey) {
        self.to_review.insert(key);
    }

    /// Takes note that nodes came, went or changed what they will take.
    pub fn handle_roll_change(&mut self, view: &GlobalView, roll: &Roll) {
        let short = view.all().filter(|(_, version)| missing(version, roll) > 0);
        self.to_review.extend(short.map(|(name, version)| VersionKey { name: name.clone(), id: version.id }));
        self.to_review.extend(self.shortages.keys().cloned());
    }

    /// Takes the end of a copy that [`Self::poll_copy`] started.
    pub fn handle_finished(&mut self, now: Instant, key: VersionKey, stored: bool) {
        self.running.remove(&key);
        if let Some(shortage) = self.shortages.get_mut(&key).filter(|_| !stored) {
            (shortage.since, shortage.failures) = (now, shortage.failures.saturating_add(1));
        }
        self.to_review.insert(key);
    }

    /// A version to copy now. Its end must be reported to [`Self::handle_finished`].
    pub fn poll_copy(&mut self, now: Instant, view: &GlobalView, roll: &Roll) -> Option<VersionKey> {
        if now < self.not_before {
            return None;
        }
        while let Some((Queued::Until(due), _)) = self.timers.first()
            && *due <= now
        {
            self.to_review.extend(self.timers.pop_first().map(|(_, key)| key));
        }
        for _ in 0..MAX_REVIEWS_PER_POLL {
            let Some(key) = self.to_review.pop_first() else { break };
            self.review(now, key, view, roll);
        }
        if self.running.len() == MAX_RUNNING || !self.to_review.is_empty() {
            return None;
        }
        let (_, key) = self.ready.pop_first()?;
        self.running.insert(key.clone());
        Some(key)
    }

    /// When [`Self::poll_copy`] next has something to do, if nothing else happens.
    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let due = match self.timers.first() {
            _ if !self.to_review.is_empty() => Some(now),
            _ if now < self.not_before && !self.ready.is_empty() => Some(now),
            Some((Queued::Until(due), _)) => Some(*due),
            _ => None,
        };
        due.map(|due| due.max(self.not_before))
    }

    fn review(&mut self, now: Instant, key: VersionKey, view: &GlobalView, roll: &Roll) {
        if self.running.contains(&key) {
            return;
        }
        self.dequeue(&key);
        let Some(turn) = view.version(&key).and_then(|version| self.turn(&key, &version, roll)) else {
            self.shortages.remove(&key);
            return;
        };
        let fresh = Shortage { since: now, claims: turn.claims, failures: 0, queued: None };
        let shortage = self.shortages.entry(key.clone()).or_insert(fresh);
        if turn.claims > shortage.claims {
            shortage.since = now;
        }
        let backoff =
            if shortage.failures == 0 { Duration::ZERO } else { self.step * (1 << shortage.failures.min(7)) };
        let queued = match shortage.since + turn.wait.max(backoff) {
            due if due > now => Queued::Until(due),
            _ => Queued::Ready { copies: turn.live_copies, salt: self.rng.u64(..) },
        };
        (shortage.claims, shortage.queued) = (turn.claims, Some(queued));
        self.queue_for(queued).insert((queued, key));
    }

    fn dequeue(&mut self, key: &VersionKey) {
        if let Some(queued) = self.shortages.get_mut(key).and_then(|shortage| shortage.queued.take()) {
            self.queue_for(queued).remove(&(queued, key.clone()));
        }
    }

    fn queue_for(&mut self, queued: Queued) -> &mut BTreeSet<(Queued, VersionKey)> {
        match queued {
            Queued::Until(_) => &mut self.timers,
            Queued::Ready { .. } => &mut self.ready,
        }
    }

    /// How long this node should leave a version to others, or `None` if it has no part to play.
    fn turn(&self, key: &VersionKey, version: &Version<'_>, roll: &Roll) -> Option<Turn> {
        let (missing, mine) = (missing(version, roll), version.state_at(&self.me));
        let mut have_one: Vec<&Seat> = roll.live(version, CopyState::Stored).collect();
        let live_copies = have_one.len();
        if missing == 0 || live_copies == 0 || mine == Some(CopyState::Stored) {
            return None;
        }
        have_one.retain(|seat| roll.counts(&seat.holder));
        let claimants =
            roll.live(version, CopyState::Claimed).filter(|s| s.holder != self.me && roll.counts(&s.holder));
        let stored = have_one.len();
        have_one.extend(claimants);
        let claims = have_one.len() - stored;

        let mut order = placement::rank(&key.name, version.facts.size, &roll.seats, &have_one);
        // Whoever tried and failed goes last, or the same node would fail for ever.
        order.sort_by_key(|seat| version.state_at(&seat.holder) == Some(CopyState::Released));
        let place = order.iter().position(|seat| seat.holder == self.me)?;
        let transfer = Duration::from_secs((version.facts.size / SLOWEST_BYTES_PER_SECOND).min(1 << 24));
        let wait = match missing.saturating_sub(claims) {
            _ if mine == Some(CopyState::Claimed) => Duration::ZERO,
            0 => self.step * (place as u32 + 2) + transfer,
            unclaimed => self.step * (place + 1).saturating_sub(unclaimed) as u32,
        };
        Some(Turn { wait, claims, live_copies })
    }
}

struct Turn {
    wait: Duration,
    claims: usize,
    live_copies: usize,
}

fn missing(version: &Version<'_>, roll: &Roll) -> usize {
    let counted = version.holders(CopyState::Stored).filter(|holder| roll.counts(holder)).count();
    usize::from(version.facts.copies).saturating_sub(counted)
}
