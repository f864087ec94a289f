//! Asking the known nodes for their heartbeats.

use std::sync::Arc;

use hydra_protocol::NodeName;

use super::queue::ActionQueue;
use super::worker::{Worker, WorkerStatus};
use crate::services::decisions::Decisions;
use crate::services::heartbeats::Heartbeats;

pub(super) struct Probes {
    pub decisions: Arc<Decisions>,
    pub heartbeats: Arc<Heartbeats>,
    pub queue: ActionQueue<NodeName>,
}

impl Worker for Probes {
    const NAME: &'static str = "heartbeats";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let decisions = self.decisions.clone();
        move || {
            let core = decisions.lock();
            let (alive, known) = (core.membership().alive().count(), core.membership().members().count());
            WorkerStatus::idle(format!("{alive} of {known} other nodes answer"))
        }
    }

    async fn work(&mut self) {
        self.queue.start_each(|peer| {
            let heartbeats = self.heartbeats.clone();
            async move { heartbeats.probe(peer).await }
        });
    }

    async fn wait_for_work(&mut self) {
        self.queue.wait().await;
    }
}
