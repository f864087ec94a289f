//! Making the copies that the core has assigned to this node, for a repair or a rebalance.

use std::sync::Arc;

use hydra_ndn::time::UnixTime;
use hydra_protocol::group::Record;
use hydra_protocol::manifest::VersionKey;

use super::queue::ActionQueue;
use super::worker::{Worker, WorkerStatus};
use crate::catalogue::Table;
use crate::decide::Core;
use crate::decide::assignment::Task;
use crate::services::decisions::Decisions;
use crate::services::journal::Journal;
use crate::services::replicas::Replicas;

pub(super) enum RepairAction {
    Copy(VersionKey),
    /// Log that this node has done its part in the rebalance that was asked for at this time.
    EndRebalance(UnixTime),
}

pub(super) struct Repair {
    pub decisions: Arc<Decisions>,
    pub replicas: Arc<Replicas>,
    pub journal: Journal,
    pub queue: ActionQueue<RepairAction>,
}

impl Worker for Repair {
    const NAME: &'static str = "repair";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let decisions = self.decisions.clone();
        move || describe(&decisions.lock())
    }

    async fn work(&mut self) {
        self.queue.start_each(|action| {
            let (replicas, journal) = (self.replicas.clone(), self.journal.clone());
            async move {
                match action {
                    RepairAction::Copy(key) => replicas.repair(key).await,
                    // If this fails, the core asks for it again.
                    RepairAction::EndRebalance(asked) => {
                        drop(journal.publish(vec![Record::Rebalanced(asked)]).await)
                    }
                }
            }
        });
    }

    async fn wait_for_work(&mut self) {
        self.queue.wait().await;
    }
}

fn describe(core: &Core<Table>) -> WorkerStatus {
    let planned = core.planner().tasks().filter(|task| *task != Task::Trim).count();
    let running: Vec<_> = core.planner().running().iter().filter(|(_, task)| **task != Task::Trim).collect();
    let doing = match running.first() {
        Some((key, _)) => format!("copying {} and {} more; {planned} to do", key.file(), running.len() - 1),
        None if planned > 0 => format!("{planned} waiting for their turn or for a retry"),
        None => "nothing to copy".into(),
    };
    match core.rebalance() {
        Some(_) => WorkerStatus::busy(doing).shown_as("rebalance"),
        None if planned > 0 => WorkerStatus::busy(doing),
        None => WorkerStatus::idle(doing),
    }
}
