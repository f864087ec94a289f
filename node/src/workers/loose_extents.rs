//! Giving up the extents of deleted versions, and those of uploads that were never finished.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::worker::{Worker, WorkerStatus};
use crate::services::decisions::Decisions;
use crate::services::journal::Journal;
use crate::services::settings::Settings;
use crate::services::space::Space;

const PERIOD: Duration = Duration::from_millis(500);

pub(super) struct ReleaseLooseExtents {
    pub settings: Arc<Settings>,
    pub decisions: Arc<Decisions>,
    pub space: Arc<Space>,
    pub journal: Journal,
}

impl Worker for ReleaseLooseExtents {
    const NAME: &'static str = "extents";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let decisions = self.decisions.clone();
        move || {
            let uploads = decisions.lock().unfinished_uploads();
            WorkerStatus::idle(format!("keeps the extents of {uploads} unfinished uploads"))
        }
    }

    async fn work(&mut self) {
        loop {
            let now = Instant::now();
            let keep = if self.space.is_wanted(now) {
                Duration::ZERO
            } else {
                self.settings.upkeep().keep_abandoned.0
            };
            let releases = self.decisions.lock().poll_loose_extents(now, keep);
            if releases.is_empty() {
                return;
            }
            let logged =
                join_all(releases.into_iter().map(|release| self.journal.publish(vec![release]))).await;
            self.decisions.lock().handle_releases_ended();
            if logged.iter().any(Result::is_err) {
                return;
            }
            tracing::info!(extents = logged.len(), "gave up extents that belong to no version");
        }
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(PERIOD).await;
    }
}
