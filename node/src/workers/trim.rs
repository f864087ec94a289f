//! Dropping the copies that the core has found to be extra.

use std::sync::Arc;

use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionKey;

use super::queue::ActionQueue;
use super::worker::{Worker, WorkerStatus};
use crate::decide::assignment::Task;
use crate::services::decisions::Decisions;
use crate::services::trim::Trimmer;

pub(super) struct TrimAction {
    pub key: VersionKey,
    /// The holders that must confirm their copies first.
    pub witnesses: Vec<Holder>,
}

pub(super) struct Trim {
    pub decisions: Arc<Decisions>,
    pub trimmer: Arc<Trimmer>,
    pub queue: ActionQueue<TrimAction>,
}

impl Worker for Trim {
    const NAME: &'static str = "trim";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let decisions = self.decisions.clone();
        move || match decisions.lock().planner().tasks().filter(|task| *task == Task::Trim).count() {
            0 => WorkerStatus::idle("no extra copies"),
            extra => WorkerStatus::busy(format!("{extra} extra copies to drop")),
        }
    }

    async fn work(&mut self) {
        self.queue.start_each(|TrimAction { key, witnesses }| {
            let trimmer = self.trimmer.clone();
            async move { trimmer.trim(key, witnesses).await }
        });
    }

    async fn wait_for_work(&mut self) {
        self.queue.wait().await;
    }
}
