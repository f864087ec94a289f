//! Announcing the copies that a folder had before it became a new incarnation, as after a restore from a backup.
//!
//! No space is reclaimed until this has succeeded. It waits for the view to be current, so that what has been
//! deleted since the backup is not announced.

use std::sync::Arc;

use futures_util::future::try_join_all;
use hydra_protocol::Refusal;
use hydra_protocol::group::Record;
use hydra_protocol::manifest::VersionKey;

use super::worker::{Worker, WorkerStatus};
use crate::decide::view::{EntryState, Selection, Start, View};
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::journal::Journal;
use crate::services::readiness::Readiness;
use crate::store::Store;

const BATCH: usize = 256;

pub(super) struct Adopt {
    pub credentials: Arc<Credentials>,
    pub decisions: Arc<Decisions>,
    pub disk: Disk,
    pub journal: Journal,
    pub readiness: Arc<Readiness>,
}

impl Worker for Adopt {
    const NAME: &'static str = "adopt";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let disk = self.disk.clone();
        move || match disk.store().has_unannounced_copies() {
            true => WorkerStatus::busy("announcing the copies that were in the restored folder"),
            false => WorkerStatus::idle("every copy in the folder is announced"),
        }
    }

    async fn work(&mut self) {
        if self.disk.store().has_unannounced_copies()
            && self.readiness.check().is_ok()
            && self.announce_all().await.is_ok()
        {
            tracing::info!("announced the copies that were in the folder");
        }
    }

    async fn wait_for_work(&mut self) {
        match self.disk.store().has_unannounced_copies() {
            true => tokio::time::sleep(self.credentials.heartbeat() / 4).await,
            false => std::future::pending().await,
        }
    }
}

impl Adopt {
    async fn announce_all(&self) -> Result<(), Refusal> {
        let mut after = None;
        loop {
            let entries = self
                .decisions
                .catalogue()
                .scan(Selection::All, Start::after(after.as_ref()))
                .take(BATCH)
                .collect::<Result<Vec<_>, _>>()?;
            let Some(last) = entries.last().map(|entry| entry.key.clone()) else {
                return self.disk.run(Store::mark_announced).await;
            };
            let unannounced = entries
                .iter()
                .filter(|entry| entry.version().is_some() && !entry.is_kept_by(self.decisions.me()));
            let keys: Vec<_> = unannounced.map(|entry| entry.key.clone()).collect();
            let announce =
                async |key: VersionKey| match self.disk.run(move |store| store.has_version(key.id)).await? {
                    true => self.journal.publish(vec![Record::Store(key)]).await.map(drop),
                    false => Ok(()),
                };
            try_join_all(keys.into_iter().map(announce)).await?;
            after = Some(last);
        }
    }
}
