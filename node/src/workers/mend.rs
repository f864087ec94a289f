//! Mending damage. The store sets a damaged record aside when any read meets it. This worker then finds the
//! versions that lack something, and fetches it from the other nodes.
//!
//! It looks first at the versions that the store can name. It searches the whole view only for damage that those do
//! not account for, so that each new fault costs about as much as the version that it is in.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_protocol::Refusal;
use hydra_protocol::catalogue::SnapshotRequest;
use hydra_protocol::manifest::{VersionId, VersionKey};

use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::decide::view::View;
use crate::services::Services;
use crate::services::compaction::Compaction;
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::integrity::Integrity;
use crate::services::peers::Peers;
use crate::services::replicas::Replicas;
use crate::services::snapshots::Snapshots;
use crate::store::{Leads, Store};

const POLL: Duration = Duration::from_millis(250);
/// With more unmended versions than this, each retry searches the whole view.
const MAX_LISTED: usize = 4096;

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
    unmended: Unmended,
    /// How many versions the last pass mended.
    mended: u64,
    /// How many tries in a row left something unmended.
    failures: u32,
    retry_at: Instant,
    /// A pass is followed by a rest that is as long, because a failing disk keeps finding damage and must still serve.
    rest: Duration,
    status: StatusCell,
}

#[derive(Default)]
struct Unmended {
    listed: BTreeSet<VersionKey>,
    /// The versions that the list has no room for, and the searches that failed.
    unlisted: u64,
}

impl Unmended {
    fn add(&mut self, key: VersionKey) {
        if self.listed.len() < MAX_LISTED {
            self.listed.insert(key);
        } else {
            self.unlisted += 1;
        }
    }

    fn count(&self) -> u64 {
        self.listed.len() as u64 + self.unlisted
    }
}

impl Worker for Mend {
    const NAME: &'static str = "mend";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        let damage = self.disk.store().damage_count();
        let is_retry = self.failures > 0 && Instant::now() >= self.retry_at;
        if !(damage != self.damage_seen || is_retry) || !self.decisions.has_started() {
            return;
        }
        let began = Instant::now();
        (self.damage_seen, self.mended) = (damage, 0);
        if !self.follow_leads(is_retry).await {
            self.compaction.check_checkpoint().await;
            self.search().await;
        }
        let (mended, unmended) = (self.mended, self.unmended.count());
        self.integrity.set_unmended(unmended);
        if unmended == 0 {
            self.failures = 0;
        } else if is_retry || self.failures == 0 {
            self.failures += 1;
            self.retry_at = Instant::now() + self.credentials.heartbeat() * (1 << self.failures.min(7));
        }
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
            unmended: Unmended::default(),
            mended: 0,
            failures: 0,
            retry_at: Instant::now(),
            rest: Duration::ZERO,
            status: StatusCell::new("no damage found"),
        }
    }

    /// Mends the versions that are known to be damaged. Returns false if others may be damaged too.
    async fn follow_leads(&mut self, is_retry: bool) -> bool {
        let Ok(mut leads) = self.disk.run(Store::take_leads).await else { return false };
        if leads.is_incomplete || (is_retry && self.unmended.unlisted > 0) {
            return false;
        }
        let mut versions = std::mem::take(&mut leads.versions);
        if is_retry {
            versions.append(&mut self.unmended.listed);
        }
        for key in versions {
            self.unmended.listed.remove(&key);
            let (integrity, asked) = (self.integrity.clone(), key.clone());
            if self.disk.run(move |_| integrity.is_damaged(&asked)).await != Ok(false) {
                self.mend_and_record(key).await;
            }
        }
        !self.may_have_other_damage(leads).await
    }

    async fn may_have_other_damage(&self, leads: Leads) -> bool {
        self.disk.run(move |store| store.may_have_other_damage(&leads)).await.unwrap_or(true)
    }

    /// Checks every version of the view, and mends those that lack something.
    async fn search(&mut self) {
        self.unmended = Unmended::default();
        let mut after = None;
        loop {
            let doing = format!("looking for copies that lack something; mended {}", self.mended);
            self.status.set(WorkerStatus::busy(doing));
            let integrity = self.integrity.clone();
            let found = self.disk.run(move |_| integrity.find_damaged(after)).await;
            self.unmended.unlisted += u64::from(found.is_err());
            let Ok(Some(key)) = found else { return };
            self.mend_and_record(key.clone()).await;
            after = Some(key);
        }
    }

    async fn mend_and_record(&mut self, key: VersionKey) {
        self.status.set(WorkerStatus::busy(format!("mending a copy; mended {}", self.mended)));
        match self.mend_one(&key).await {
            Ok(()) => {
                tracing::info!(file = %key.name, "mended a copy");
                self.mended += 1;
            }
            Err(cause) => {
                tracing::error!(file = %key.name, %cause, "cannot mend a copy");
                self.unmended.add(key);
            }
        }
    }

    async fn mend_one(&self, key: &VersionKey) -> Result<(), Refusal> {
        let request = SnapshotRequest { opening: false, after: just_before(key) };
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

/// A page of a snapshot that is asked for after this key begins with `key`. It is `None` for an id of only zeros.
fn just_before(key: &VersionKey) -> Option<VersionKey> {
    let mut id = key.id.0;
    let last = id.iter().rposition(|byte| *byte > 0)?;
    id[last] -= 1;
    id[last + 1..].fill(u8::MAX);
    Some(VersionKey { name: key.name.clone(), id: VersionId(id) })
}
