//! Keeping the folder's label up to date, so that a restart knows whether the view is whole.

use std::sync::Arc;
use std::time::Duration;

use hydra_protocol::Refusal;
use tokio::time::sleep;

use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::decide::readiness::LabelChange;
use crate::services::Services;
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::journal::Journal;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct KeepLabel {
    decisions: Arc<Decisions>,
    disk: Disk,
    journal: Journal,
    /// What the label says now.
    is_partial: bool,
    status: StatusCell,
}

impl KeepLabel {
    pub fn new(services: &Services, is_partial: bool) -> Self {
        let (decisions, disk, journal) =
            (services.decisions.clone(), services.disk.clone(), services.journal.clone());
        Self { decisions, disk, journal, is_partial, status: StatusCell::new("starting") }
    }

    fn due_change(&self) -> Option<LabelChange> {
        self.decisions.lock().label_change(self.is_partial)
    }

    async fn write(&self, change: LabelChange) -> Result<(), Refusal> {
        if change.needs_message {
            self.journal.publish(Vec::new()).await?;
        }
        self.disk.run(move |store| store.mark_view_partial(change.is_partial)).await
    }
}

impl Worker for KeepLabel {
    const NAME: &'static str = "label";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        if let Some(change) = self.due_change() {
            match self.write(change).await {
                Ok(()) => self.is_partial = change.is_partial,
                Err(_logged) => sleep(PERIOD).await,
            }
        }
        self.status.set(WorkerStatus::idle(match self.is_partial {
            true => "the folder is labelled as lacking part of the view",
            false => "the folder is labelled as having the whole view",
        }));
    }

    async fn wait_for_work(&mut self) {
        // While the label says that the view is whole, only a doubt can outdate it, and that needs no lock to see.
        let may_be_outdated = || self.is_partial || self.decisions.summary().view_problem.is_some();
        self.decisions.wait_for(PERIOD, || may_be_outdated() && self.due_change().is_some()).await;
    }
}
