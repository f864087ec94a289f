//! Remembering across restarts whether the view is whole.
//!
//! The folder's label says `partialView` until the view is whole, and again once the node has met something
//! that it does not understand. A node that starts from such a folder must catch up with a peer before it answers.

use std::sync::Arc;
use std::time::Duration;

use hydra_protocol::Refusal;
use tokio::time::sleep;

use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::catalogue::Table;
use crate::decide::Core;
use crate::decide::doubt::Doubt;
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

    fn is_outdated(&self, core: &Core<Table>) -> bool {
        match self.is_partial {
            true => core.doubt().is_none(),
            false => matches!(core.doubt(), Some(Doubt::NotUnderstood(_))),
        }
    }

    async fn write(&self, is_partial: bool) -> Result<(), Refusal> {
        // A whole view must not look like a folder that has lost its packs, so an empty one gets an empty message.
        if !is_partial && self.decisions.lock().logs().summary().0 == 0 {
            self.journal.publish(Vec::new()).await?;
        }
        self.disk.run(move |store| store.mark_view_partial(is_partial)).await
    }
}

impl Worker for KeepLabel {
    const NAME: &'static str = "label";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        if self.is_outdated(&self.decisions.lock()) {
            match self.write(!self.is_partial).await {
                Ok(()) => self.is_partial = !self.is_partial,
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
        self.decisions
            .wait_for(PERIOD, || may_be_outdated() && self.is_outdated(&self.decisions.lock()))
            .await;
    }
}
