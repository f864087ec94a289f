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
    last_pass_ended: Instant,
    last_pass_took: Duration,
    freed_bytes: u64,
    status: StatusCell,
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
        let table = self.decisions.catalogue().table();
        let is_short = self.space.is_short();
        let rest = if is_short { self.last_pass_took } else { self.last_pass_took * REST_FACTOR };
        if self.last_pass_ended.elapsed() < rest.max(self.credentials.heartbeat()) || !self.may_reclaim() {
            return;
        }
        if is_short {
            self.space.drop_abandoned();
        }
        let garbage = GarbageCounts::now(&self.decisions, &self.space);
        let is_newly_short = !std::mem::replace(&mut self.was_short, is_short) && is_short;
        if garbage != self.garbage_seen
            || is_newly_short
            || self.retry_at.is_some_and(|at| Instant::now() >= at)
        {
            self.garbage_seen = garbage;
            self.pass(table, is_short).await;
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
            last_pass_ended: Instant::now(),
            last_pass_took: Duration::ZERO,
            freed_bytes: 0,
            status: StatusCell::new("nothing to give back"),
        }
    }

    fn may_reclaim(&self) -> bool {
        self.decisions.lock().may_reclaim(self.disk.store().has_unannounced_copies())
    }

    async fn pass(&mut self, table: Table, is_short: bool) {
        self.status.set(WorkerStatus::busy("looking for garbage"));
        let needs = ViewNeeds { table, decisions: self.decisions.clone() };
        let began = Instant::now();
        let outcome = self.disk.run(move |store| store.reclaim(&needs, is_short)).await;
        (self.last_pass_ended, self.last_pass_took) = (Instant::now(), began.elapsed());

        let is_finished =
            outcome.as_ref().is_ok_and(|outcome| !outcome.is_deferred && !outcome.awaits_mending);
        self.unfinished_passes = if is_finished { 0 } else { self.unfinished_passes + 1 };
        let pause = self.credentials.heartbeat() * (1 << self.unfinished_passes.min(7));
        self.retry_at = (!is_finished).then_some(self.last_pass_ended + pause);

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
