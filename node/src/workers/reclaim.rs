//! Deciding when to give disk space back, and having the store do it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_client::config::ByteSize;
use hydra_protocol::catalogue::VersionEntry;

use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::catalogue::Table;
use crate::decide::history::RestartPoint;
use crate::decide::reclaim::needed_entries;
use crate::decide::view::View;
use crate::services::Services;
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::space::Space;
use crate::store::Needs;

const POLL: Duration = Duration::from_millis(250);
/// A pass is followed by a rest this many times as long, unless room is short.
const REST_FACTOR: u32 = 20;
/// The longest rest while room is short.
const SHORT_REST: Duration = Duration::from_secs(1);
/// With this many new copies, counting them waits only as long as it last took, so that it keeps up with inserts.
const MANY_CHANGES: usize = 4096;

pub(super) struct Reclaim {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    space: Arc<Space>,
    /// The counts when the last pass began. Another pass is due once they have changed.
    garbage_seen: GarbageCounts,
    /// When a pass is due even without new garbage, because the last one had to leave some.
    retry_at: Option<Instant>,
    /// How many passes in a row had to leave garbage.
    unfinished_passes: u32,
    was_short: bool,
    last_pass: Timing,
    /// The last time that new copies were counted outside a pass.
    last_count: Timing,
    freed_bytes: u64,
    status: StatusCell,
}

struct Timing {
    ended: Instant,
    took: Duration,
}

impl Timing {
    fn since(began: Instant) -> Self {
        Self { ended: Instant::now(), took: began.elapsed() }
    }
}

/// Each of these rises whenever something on the disk may have become garbage.
#[derive(Clone, Copy, PartialEq)]
struct GarbageCounts {
    in_view: u64,
    failed_transfers: u64,
}

impl GarbageCounts {
    fn now(decisions: &Decisions, space: &Space) -> Self {
        Self { in_view: decisions.lock().garbage_epoch(), failed_transfers: space.abandonments() }
    }
}

impl Worker for Reclaim {
    const NAME: &'static str = "reclaim";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        // Taken first, so that the checks below are about this table unless it has failed.
        let needs =
            ViewNeeds { table: self.decisions.catalogue().table(), decisions: self.decisions.clone() };
        let is_short = self.space.is_short();
        let rest = if is_short { self.short_rest() } else { self.usual_rest(&self.last_pass) };
        let (is_rested, is_count_due) = (self.last_pass.ended.elapsed() >= rest, self.is_count_due());
        if !(is_rested || is_count_due) || !self.may_reclaim() {
            return;
        }
        if is_rested && self.begin_pass_if_due(is_short) {
            self.pass(needs, is_short).await;
        } else if is_count_due {
            let began = Instant::now();
            let _logged = self.disk.run(move |store| store.count_changes(&needs)).await;
            self.last_count = Timing::since(began);
        }
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(POLL).await;
    }
}

impl Reclaim {
    pub fn new(services: &Services) -> Self {
        Self {
            credentials: services.credentials.clone(),
            decisions: services.decisions.clone(),
            disk: services.disk.clone(),
            space: services.space.clone(),
            garbage_seen: GarbageCounts::now(&services.decisions, &services.space),
            // Nothing protects the chunks of uploads that a restart cut off, so the first pass gives them the usual
            // time to be resumed.
            retry_at: Some(Instant::now() + services.settings.upkeep().keep_abandoned.0),
            unfinished_passes: 0,
            was_short: false,
            last_pass: Timing::since(Instant::now()),
            last_count: Timing::since(Instant::now()),
            freed_bytes: 0,
            status: StatusCell::new("nothing to give back"),
        }
    }

    fn may_reclaim(&self) -> bool {
        self.decisions.lock().may_reclaim(self.disk.store().has_unannounced_copies())
    }

    fn usual_rest(&self, last: &Timing) -> Duration {
        (last.took * REST_FACTOR).max(self.credentials.heartbeat())
    }

    fn short_rest(&self) -> Duration {
        SHORT_REST.min(self.credentials.heartbeat())
    }

    fn is_count_due(&self) -> bool {
        let rested = self.last_count.ended.elapsed();
        match self.disk.store().uncounted_changes() {
            0 => false,
            MANY_CHANGES.. => rested >= self.last_count.took,
            _ => rested >= self.usual_rest(&self.last_count),
        }
    }

    /// Returns whether a pass is due. If so, the caller must run one.
    fn begin_pass_if_due(&mut self, is_short: bool) -> bool {
        if is_short {
            self.space.drop_abandoned();
        }
        let garbage = GarbageCounts::now(&self.decisions, &self.space);
        let has_new_garbage = std::mem::replace(&mut self.garbage_seen, garbage) != garbage;
        let is_newly_short = !std::mem::replace(&mut self.was_short, is_short) && is_short;
        has_new_garbage || is_newly_short || self.retry_at.is_some_and(|at| Instant::now() >= at)
    }

    async fn pass(&mut self, needs: ViewNeeds, is_short: bool) {
        self.status.set(WorkerStatus::busy("looking for garbage"));
        let began = Instant::now();
        let outcome = self.disk.run(move |store| store.reclaim_changes(&needs, is_short)).await;
        self.last_pass = Timing::since(began);

        let is_deferred = outcome.as_ref().is_ok_and(|outcome| outcome.is_deferred);
        let is_finished = !is_deferred && outcome.as_ref().is_ok_and(|outcome| !outcome.awaits_mending);
        self.unfinished_passes = if is_finished { 0 } else { self.unfinished_passes + 1 };
        // Nothing reports the end of the transfer that has kept the garbage, and a full node cannot wait long for it.
        let pause = match is_short && is_deferred {
            true => self.short_rest().max(self.last_pass.took),
            false => self.credentials.heartbeat() * (1 << self.unfinished_passes.min(7)),
        };
        self.retry_at = (!is_finished).then_some(self.last_pass.ended + pause);

        self.freed_bytes += outcome.as_ref().map_or(0, |outcome| outcome.freed);
        let given_back = format!("{} given back since the node started", ByteSize(self.freed_bytes));
        self.status.set(WorkerStatus::idle(match outcome {
            Ok(outcome) if outcome.is_blind => {
                format!("{given_back}; older packs stay until a damaged copy is mended or deleted")
            }
            Ok(outcome) if outcome.awaits_mending => format!("{given_back}; packs with damage in them stay"),
            Ok(_) => given_back,
            Err(refusal) => refusal.reason,
        }));
    }
}

/// Tells the store what the global view still needs.
struct ViewNeeds {
    /// One table for the whole pass. If it fails, the pass fails, even if another table has replaced it.
    table: Table,
    decisions: Arc<Decisions>,
}

impl Needs for ViewNeeds {
    fn entries(&self) -> impl Iterator<Item = (VersionEntry, bool)> {
        needed_entries(&self.table, self.decisions.me())
    }

    fn check_entries_were_complete(&self) -> io::Result<()> {
        self.table.failure().map_or(Ok(()), |failure| Err(failure.into()))
    }

    fn kept(&self) -> Option<RestartPoint> {
        let point = self.decisions.lock().settled_restart_point().cloned();
        point.filter(|_| self.table.failure().is_none())
    }
}
