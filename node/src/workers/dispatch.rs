//! Taking the core's actions as they fall due, and handing each to the worker that carries it out.

use std::sync::Arc;
use std::time::Instant;

use hydra_protocol::NodeName;
use tokio::sync::mpsc::UnboundedSender;

use super::repair::RepairAction;
use super::sync::SyncAction;
use super::trim::TrimAction;
use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::decide::Action;
use crate::services::decisions::{Changes, Decisions};

/// The queues of the workers that carry actions out.
pub(super) struct Queues {
    pub heartbeats: UnboundedSender<NodeName>,
    pub sync: UnboundedSender<SyncAction>,
    pub repair: UnboundedSender<RepairAction>,
    pub trim: UnboundedSender<TrimAction>,
}

impl Queues {
    /// A queue closes only when the node stops, so a failure to send is ignored.
    fn send(&self, action: Action) {
        match action {
            Action::Probe(peer) => drop(self.heartbeats.send(peer)),
            Action::Announce(vector) => drop(self.sync.send(SyncAction::Announce(vector))),
            Action::FetchLog(from, peer) => drop(self.sync.send(SyncAction::FetchLog(from, peer))),
            Action::AskProgress(member) => drop(self.sync.send(SyncAction::AskProgress(member))),
            Action::FetchSnapshot(page, peer) => drop(self.sync.send(SyncAction::FetchSnapshot(page, peer))),
            Action::Checkpoint => drop(self.sync.send(SyncAction::Checkpoint)),
            Action::Copy(key) => drop(self.repair.send(RepairAction::Copy(key))),
            Action::EndRebalance(asked) => drop(self.repair.send(RepairAction::EndRebalance(asked))),
            Action::Trim(key, witnesses) => drop(self.trim.send(TrimAction { key, witnesses })),
        }
    }
}

pub(super) struct Dispatch {
    decisions: Arc<Decisions>,
    changes: Changes,
    queues: Queues,
    next_deadline: Instant,
    dispatched: u64,
    status: StatusCell,
}

impl Dispatch {
    pub fn new(decisions: Arc<Decisions>, queues: Queues) -> Self {
        let (changes, status) = (decisions.changes(), StatusCell::new("starting"));
        Self { decisions, changes, queues, next_deadline: Instant::now(), dispatched: 0, status }
    }
}

impl Worker for Dispatch {
    const NAME: &'static str = "dispatch";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        let due;
        (due, self.next_deadline) = self.decisions.poll_actions();
        if due.is_empty() {
            return;
        }
        self.dispatched += due.len() as u64;
        self.status.set(WorkerStatus::idle(format!("{} actions handed out", self.dispatched)));
        due.into_iter().for_each(|action| self.queues.send(action));
    }

    async fn wait_for_work(&mut self) {
        let _ = tokio::time::timeout_at(self.next_deadline.into(), self.changes.changed()).await;
    }
}
