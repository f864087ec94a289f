//! Writing the catalogue's changes to disk in the background, and rebuilding it if it fails.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::catalogue;
use crate::decide::view::View;
use crate::services::Services;
use crate::services::credentials::Credentials;
use crate::services::decisions::{Decisions, new_core};
use crate::services::disk::Disk;
use crate::store::Store;

/// After a crash, the messages of at most this long are applied again.
const PERIOD: Duration = Duration::from_secs(5);
/// How often to look whether a failed catalogue can be rebuilt yet.
const POLL: Duration = Duration::from_millis(100);

pub(super) struct SaveCatalogue {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    /// A disk that keeps failing is not made to rebuild the catalogue without a rest.
    no_rebuild_before: Instant,
    status: StatusCell,
}

impl Worker for SaveCatalogue {
    const NAME: &'static str = "catalogue";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        if self.decisions.catalogue().failure().is_none() {
            return self.save().await;
        }
        // This is an update so that the front ends learn of the doubt.
        let may_rebuild = self.decisions.update(|core, _| core.is_ready_for_new_view());
        if may_rebuild && Instant::now() >= self.no_rebuild_before {
            self.rebuild().await;
            self.no_rebuild_before = Instant::now() + PERIOD;
        }
    }

    async fn wait_for_work(&mut self) {
        let table = self.decisions.catalogue().table();
        match table.failure() {
            Some(_) => sleep(POLL).await,
            None => drop(timeout(PERIOD, table.flush_wanted()).await),
        }
    }
}

impl SaveCatalogue {
    pub fn new(services: &Services) -> Self {
        Self {
            credentials: services.credentials.clone(),
            decisions: services.decisions.clone(),
            disk: services.disk.clone(),
            no_rebuild_before: Instant::now(),
            status: StatusCell::new("starting"),
        }
    }

    async fn save(&self) {
        let decisions = self.decisions.clone();
        let saved = self.disk.run(move |_| Ok(decisions.save_catalogue())).await;
        self.status.set(match saved {
            Ok(Ok(())) => WorkerStatus::idle("saved to the disk"),
            Ok(Err(cause)) => WorkerStatus::busy(format!("cannot be saved: {cause}")),
            Err(refusal) => WorkerStatus::busy(refusal.reason),
        });
    }

    async fn rebuild(&self) {
        self.status.set(WorkerStatus::busy("rebuilding it from the packs"));
        let (store, trust) = (self.disk.store().clone(), self.credentials.trust());
        let rebuild = move |_: &Store| {
            // Only synced messages are read back. If the sync fails, the others are fetched or reported as lacking.
            let _reported_by_the_store = store.sync();
            catalogue::rebuild(&store, |table| new_core(&trust, store.holder(), table))
        };
        match self.disk.run(rebuild).await {
            Ok(rebuilt) => {
                self.decisions.replace_catalogue(rebuilt);
                tracing::info!("rebuilt the catalogue");
                self.status.set(WorkerStatus::idle("rebuilt from the packs"));
            }
            Err(refusal) => self.status.set(WorkerStatus::busy(refusal.reason)),
        }
    }
}
