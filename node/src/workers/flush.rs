//! Syncing the packs in the background, so that the disk works while the network does.

use std::time::Duration;

use tokio::time::timeout;

use super::worker::{Worker, WorkerStatus};
use crate::services::disk::Disk;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Flush {
    pub disk: Disk,
}

impl Worker for Flush {
    const NAME: &'static str = "flush";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let disk = self.disk.clone();
        move || match disk.store().failure() {
            None => WorkerStatus::idle("every sync of the disk has succeeded"),
            Some(cause) => WorkerStatus::idle(format!("stopped, because a sync failed: {cause}")),
        }
    }

    async fn work(&mut self) {
        if self.disk.store().failure().is_none() {
            let _logged = self.disk.run(|store| store.sync().and_then(|()| store.flush_index())).await;
        }
    }

    async fn wait_for_work(&mut self) {
        let _ = timeout(PERIOD, self.disk.store().sync_wanted()).await;
    }
}
