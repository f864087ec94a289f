//! Mending damage. The store sets a damaged record aside when any read meets it. This worker then finds the
//! versions that lack something, and fetches it from the other nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_protocol::Refusal;
use hydra_protocol::catalogue::SnapshotRequest;

use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::decide::view::View;
use crate::services::Services;
use crate::services::compaction::Compaction;
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::integrity::{Damaged, Integrity};
use crate::services::peers::Peers;
use crate::services::replicas::Replicas;
use crate::services::snapshots::Snapshots;

const POLL: Duration = Duration::from_millis(250);

pub(super) struct Mend {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    peers: Arc<Peers>,
    integrity: Arc<Integrity>,
    compaction: Arc<Compaction>,
    snapshots: Arc<Snapshots>,
    replicas: Arc<Replicas>,
    /// The store's count of damage when the last pass began. Another pass is due once it has risen.
    damage_seen: u64,
    /// How many passes in a row left something unmended.
    failures: u32,
    retry_at: Instant,
    /// A pass is followed by a rest that is as long, because a failing disk keeps finding damage and must still serve.
    rest: Duration,
    status: StatusCell,
}

#[derive(Default)]
struct PassResult {
    mended: u64,
    unmended: u64,
}

impl Worker for Mend {
    const NAME: &'static str = "mend";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        let damage = self.disk.store().damage_count();
        let is_due = damage != self.damage_seen || (self.failures > 0 && Instant::now() >= self.retry_at);
        if !is_due || !self.decisions.has_started() {
            return;
        }
        let began = Instant::now();
        self.compaction.check_checkpoint().await;
        let PassResult { mended, unmended } = self.mend_all().await;
        self.integrity.set_unmended(unmended);
        self.damage_seen = damage;
        self.failures = if unmended == 0 { 0 } else { self.failures + 1 };
        self.retry_at = Instant::now() + self.credentials.heartbeat() * (1 << self.failures.min(7));
        self.status
            .set(WorkerStatus::idle(format!("the last pass mended {mended} and could not mend {unmended}")));
        if unmended == 0 {
            let _logged = self.disk.run(move |store| store.report_mended(damage)).await;
        }
        self.rest = began.elapsed();
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(POLL + std::mem::take(&mut self.rest)).await;
    }
}

impl Mend {
    pub fn new(services: &Services) -> Self {
        Self {
            credentials: services.credentials.clone(),
            decisions: services.decisions.clone(),
            disk: services.disk.clone(),
            peers: services.peers.clone(),
            integrity: services.integrity.clone(),
            compaction: services.compaction.clone(),
            snapshots: services.snapshots.clone(),
            replicas: services.replicas.clone(),
            damage_seen: 0,
            failures: 0,
            retry_at: Instant::now(),
            rest: Duration::ZERO,
            status: StatusCell::new("no damage found"),
        }
    }

    async fn mend_all(&self) -> PassResult {
        let (mut after, mut result) = (None, PassResult::default());
        loop {
            let doing = format!("looking for copies that lack something; mended {}", result.mended);
            self.status.set(WorkerStatus::busy(doing));
            let integrity = self.integrity.clone();
            let found = self.disk.run(move |_| integrity.find_damaged(after)).await;
            result.unmended += u64::from(found.is_err());
            let Ok(Some(damaged)) = found else { return result };
            match self.mend_one(&damaged).await {
                Ok(()) => {
                    tracing::info!(file = %damaged.key.name, "mended a copy");
                    result.mended += 1;
                }
                Err(cause) => {
                    tracing::error!(file = %damaged.key.name, %cause, "cannot mend a copy");
                    result.unmended += 1;
                }
            }
            after = Some(damaged.key);
        }
    }

    async fn mend_one(&self, Damaged { key, previous }: &Damaged) -> Result<(), Refusal> {
        let request = SnapshotRequest { opening: false, after: previous.clone() };
        for peer in self.peers.alive() {
            let Some(entry) = self.decisions.catalogue().entry(key)? else { return Ok(()) };
            let integrity = self.integrity.clone();
            if self.disk.run(move |_| integrity.has_statements(&entry)).await? {
                break;
            }
            // If this fails, the next peer is asked.
            let _ = self.snapshots.fetch_statements(request.clone(), peer).await;
        }
        self.replicas.mend(key).await
    }
}
