//! Keeping the global view current: Sync Interests, logs, snapshots and compaction.

use std::sync::Arc;

use hydra_ndn::sync::StateVector;
use hydra_protocol::NodeName;
use hydra_protocol::catalogue::SnapshotRequest;
use hydra_protocol::peer::Position;

use super::queue::ActionQueue;
use super::worker::{Worker, WorkerStatus};
use crate::catalogue::Table;
use crate::decide::Core;
use crate::decide::history::Activity;
use crate::decide::view::View;
use crate::services::compaction::Compaction;
use crate::services::decisions::Decisions;
use crate::services::logs::LogSync;
use crate::services::snapshots::Snapshots;
use crate::services::sync_interests::SyncInterests;

/// See the [`Action`](crate::decide::Action) of the same name.
pub(super) enum SyncAction {
    Announce(StateVector),
    FetchLog(Position, NodeName),
    AskProgress(NodeName),
    FetchSnapshot(SnapshotRequest, NodeName),
    Checkpoint,
}

pub(super) struct ViewSync {
    pub decisions: Arc<Decisions>,
    pub interests: Arc<SyncInterests>,
    pub logs: Arc<LogSync>,
    pub snapshots: Arc<Snapshots>,
    pub compaction: Arc<Compaction>,
    pub queue: ActionQueue<SyncAction>,
}

impl Worker for ViewSync {
    const NAME: &'static str = "sync";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let decisions = self.decisions.clone();
        move || describe(&decisions.lock())
    }

    async fn work(&mut self) {
        self.queue.start_each(|action| {
            let (interests, logs) = (self.interests.clone(), self.logs.clone());
            let (snapshots, compaction) = (self.snapshots.clone(), self.compaction.clone());
            async move {
                match action {
                    SyncAction::Announce(vector) => interests.send(&vector),
                    SyncAction::FetchLog(from, server) => logs.fetch(from, server).await,
                    SyncAction::AskProgress(member) => compaction.ask_progress(member).await,
                    SyncAction::FetchSnapshot(request, server) => snapshots.fetch(request, server).await,
                    SyncAction::Checkpoint => compaction.write_checkpoint().await,
                }
            }
        });
    }

    async fn wait_for_work(&mut self) {
        self.queue.wait().await;
    }
}

fn describe(core: &Core<Table>) -> WorkerStatus {
    match core.activity() {
        Activity::Loading => WorkerStatus::busy(format!(
            "loading a snapshot; {} versions so far",
            core.view().summary().total.versions
        )),
        _ if core.not_understood().is_some() => {
            WorkerStatus::idle("stopped at what this release does not understand")
        }
        _ if core.lag() > 1 || core.doubt().is_some() => {
            WorkerStatus::busy(format!("at least {} messages behind", core.lag()))
        }
        Activity::Checkpointing => WorkerStatus::busy("writing a checkpoint"),
        Activity::Awaiting(nodes) => {
            let nodes: Vec<_> = nodes.iter().map(ToString::to_string).collect();
            WorkerStatus::busy(format!("compacting the logs; waiting for {}", nodes.join(", ")))
        }
        Activity::Idle(records) => {
            WorkerStatus::idle(format!("up to date; {records} records since the last compaction"))
        }
    }
}
