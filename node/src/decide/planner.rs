//! The queue of copies that this node should make or drop, and when it starts on each.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hydra_protocol::manifest::VersionKey;

use super::assignment::{PlanContext, Task};
use super::view::{EntryState, Start, View, ViewError};

const MAX_RUNNING: usize = 8;
/// How many versions one poll looks at, so that a large backlog does not hold the lock for long.
const MAX_REVIEWS_PER_POLL: usize = 2000;
/// With more tasks than this, the less urgent half is dropped. A later scan finds them again.
const MAX_PENDING: usize = 32_768;

#[derive(Clone, Copy, Debug)]
struct Pending {
    task: Task,
    /// When the task was first found, or when another node last claimed the version.
    since: Instant,
    wait: Duration,
    claims: usize,
    failures: u32,
    queued: Queued,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Queued {
    Until(Instant),
    /// The salt is random, so that two nodes do not take the same tasks in the same order.
    Ready {
        task: Task,
        salt: u64,
    },
}

/// A pass over the whole view.
#[derive(Debug)]
enum Scan {
    None,
    /// Some tasks were dropped because the queue was full. A scan begins at this time, or sooner if the queue
    /// empties.
    Postponed(Instant),
    After(Option<VersionKey>),
}

/// Decides which copies this node should make or drop.
#[derive(Debug)]
pub struct Planner {
    not_before: Instant,
    scan: Scan,
    overflowed: bool,
    to_review: BTreeSet<VersionKey>,
    pending: BTreeMap<VersionKey, Pending>,
    timers: BTreeSet<(Queued, VersionKey)>,
    ready: BTreeSet<(Queued, VersionKey)>,
    running: BTreeMap<VersionKey, Task>,
    rng: fastrand::Rng,
}

impl Planner {
    /// A planner that starts nothing before `not_before`.
    pub(super) fn new(not_before: Instant, seed: u64) -> Self {
        let (to_review, pending, timers, ready, running) = Default::default();
        let (scan, rng) = (Scan::None, fastrand::Rng::with_seed(seed));
        Self { not_before, scan, overflowed: false, to_review, pending, timers, ready, running, rng }
    }

    /// The tasks that are under way.
    pub fn running(&self) -> &BTreeMap<VersionKey, Task> {
        &self.running
    }

    /// The tasks that are under way or waiting.
    pub fn tasks(&self) -> impl Iterator<Item = Task> {
        self.pending.values().map(|pending| pending.task)
    }

    /// Whether every version has been looked at since it last changed.
    pub(super) fn has_seen_all(&self) -> bool {
        matches!(self.scan, Scan::None) && self.to_review.is_empty()
    }

    /// Starts nothing before `until`, because what is known is about to change.
    pub(super) fn hold(&mut self, until: Instant) {
        self.not_before = self.not_before.max(until);
    }

    /// Takes note that something was said about a version.
    pub(super) fn handle_change(&mut self, key: VersionKey) {
        self.to_review.insert(key);
        if self.to_review.len() > MAX_PENDING * 2 {
            self.to_review.clear();
            self.review_all();
        }
    }

    /// Looks again at every pending task. It also scans the view, unless the totals show that no version needs
    /// work.
    pub(super) fn review_all(&mut self) {
        self.to_review.extend(self.pending.keys().cloned());
        (self.scan, self.overflowed) = (Scan::After(None), false);
    }

    /// Takes the end of a task that [`Self::poll_task`] started.
    pub(super) fn handle_finished(&mut self, now: Instant, key: VersionKey, succeeded: bool) {
        self.running.remove(&key);
        if let Some(pending) = self.pending.get_mut(&key).filter(|_| !succeeded) {
            (pending.since, pending.failures) = (now, pending.failures.saturating_add(1));
        }
        self.to_review.insert(key);
    }

    /// A task to start now. Its end must be reported to [`Self::handle_finished`].
    pub(super) fn poll_task(
        &mut self,
        now: Instant,
        view: &impl View,
        context: &PlanContext<'_>,
    ) -> Result<Option<(VersionKey, Task)>, ViewError> {
        if now < self.not_before {
            return Ok(None);
        }
        while let Some((Queued::Until(due), _)) = self.timers.first()
            && *due <= now
        {
            self.to_review.extend(self.timers.pop_first().map(|(_, key)| key));
        }
        self.scan_on(now, view, context)?;
        for _ in 0..MAX_REVIEWS_PER_POLL {
            let Some(key) = self.to_review.pop_first() else { break };
            self.review(now, key, view, context)?;
        }
        if self.pending.len() > MAX_PENDING {
            self.shed();
        }
        let is_looking = !self.to_review.is_empty() || matches!(self.scan, Scan::After(_));
        // While versions are still being looked at, a more urgent task may turn up. So nothing starts unless many
        // tasks are ready already.
        if self.running.len() == MAX_RUNNING || (is_looking && self.ready.len() < MAX_REVIEWS_PER_POLL) {
            return Ok(None);
        }
        let Some((Queued::Ready { task, .. }, key)) = self.ready.pop_first() else { return Ok(None) };
        self.running.insert(key.clone(), task);
        Ok(Some((key, task)))
    }

    /// When [`Self::poll_task`] next has something to do, if nothing else happens.
    pub(super) fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let timer = match self.timers.first() {
            _ if !self.to_review.is_empty() || (now < self.not_before && !self.ready.is_empty()) => Some(now),
            Some((Queued::Until(due), _)) => Some(*due),
            _ => None,
        };
        let scan = match self.scan {
            Scan::None => None,
            Scan::Postponed(due) => Some(due),
            Scan::After(_) => Some(now),
        };
        timer.into_iter().chain(scan).min().map(|due| due.max(self.not_before))
    }

    fn scan_on(
        &mut self,
        now: Instant,
        view: &impl View,
        context: &PlanContext<'_>,
    ) -> Result<(), ViewError> {
        let later = now + context.step * 16;
        match &self.scan {
            Scan::None if self.overflowed => self.scan = Scan::Postponed(later),
            Scan::Postponed(due) if *due <= now || self.pending.len() < MAX_PENDING / 8 => self.review_all(),
            Scan::After(after) => {
                let entries: Vec<_> = match context.versions_to_review(&view.summary()) {
                    Some(_) if self.to_review.len() >= MAX_REVIEWS_PER_POLL => return Ok(()),
                    Some(selection) => view
                        .scan(selection, Start::after(after.as_ref()))
                        .take(MAX_REVIEWS_PER_POLL)
                        .collect::<Result<_, _>>()?,
                    None => Vec::new(),
                };
                self.scan = match entries.get(MAX_REVIEWS_PER_POLL - 1) {
                    Some(last) => Scan::After(Some(last.key.clone())),
                    None if self.overflowed => Scan::Postponed(later),
                    None => Scan::None,
                };
                let with_work = entries.iter().filter(|entry| {
                    entry
                        .version()
                        .is_some_and(|version| context.assignment(&entry.key.name, &version).is_some())
                });
                self.to_review.extend(with_work.map(|entry| entry.key.clone()));
            }
            _ => {}
        }
        Ok(())
    }

    fn review(
        &mut self,
        now: Instant,
        key: VersionKey,
        view: &impl View,
        context: &PlanContext<'_>,
    ) -> Result<(), ViewError> {
        if self.running.contains_key(&key) {
            return Ok(());
        }
        let (version, earlier) = (view.version(&key)?, self.remove(&key));
        let Some(assignment) =
            version.and_then(|version| context.assignment(&key.name, &version.as_version()))
        else {
            return Ok(());
        };
        let earlier =
            earlier.filter(|earlier| (earlier.task == Task::Trim) == (assignment.task == Task::Trim));
        let since = earlier
            .filter(|earlier| assignment.claims <= earlier.claims)
            .map_or(now, |earlier| earlier.since);
        let failures = earlier.map_or(0, |earlier| earlier.failures);
        let backoff = if failures == 0 { Duration::ZERO } else { context.step * (1 << failures.min(7)) };
        let wait = assignment.wait.max(backoff);
        let queued = match since + wait {
            due if due > now => Queued::Until(due),
            _ => Queued::Ready { task: assignment.task, salt: self.rng.u64(..) },
        };
        let pending =
            Pending { task: assignment.task, since, wait, claims: assignment.claims, failures, queued };
        self.pending.insert(key.clone(), pending);
        self.queue_for(queued).insert((queued, key));
        Ok(())
    }

    fn shed(&mut self) {
        let waiting = self.pending.iter().filter(|(key, _)| !self.running.contains_key(key));
        let mut by_urgency: Vec<_> =
            waiting.map(|(key, p)| (p.failures, p.task, p.wait, key.clone())).collect();
        by_urgency.sort();
        by_urgency[MAX_PENDING / 2..].iter().for_each(|(.., key)| _ = self.remove(key));
        self.overflowed = true;
    }

    fn remove(&mut self, key: &VersionKey) -> Option<Pending> {
        let pending = self.pending.remove(key)?;
        self.queue_for(pending.queued).remove(&(pending.queued, key.clone()));
        Some(pending)
    }

    fn queue_for(&mut self, queued: Queued) -> &mut BTreeSet<(Queued, VersionKey)> {
        match queued {
            Queued::Until(_) => &mut self.timers,
            Queued::Ready { .. } => &mut self.ready,
        }
    }
}
