//! The two steps of compacting the logs that need I/O: progress reports and checkpoints.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::tlv::Value;
use hydra_protocol::names::Verb;
use hydra_protocol::peer::{Progress, ProgressCaveats};
use hydra_protocol::{Extended, NodeName, Refusal, Status};

use super::decisions::Decisions;
use super::disk::Disk;
use super::peers::Peers;
use crate::store::Store;

pub(crate) struct Compaction {
    decisions: Arc<Decisions>,
    disk: Disk,
    peers: Arc<Peers>,
}

impl Compaction {
    pub fn new(decisions: Arc<Decisions>, disk: Disk, peers: Arc<Peers>) -> Self {
        Self { decisions, disk, peers }
    }

    /// Asks a member, which may be this node, how far it has synced the logs, and tells the core.
    pub async fn ask_progress(&self, member: NodeName) {
        let progress = match member == self.decisions.me().node {
            true => self.progress().await,
            false => self.peers.ask(&member, Verb::Progress, ().to_value(), Duration::ZERO).await,
        };
        self.decisions.update(|core, now| match &progress {
            Ok(Extended { base, added }) => core.handle_progress_with(now, &member, Some(base), added),
            Err(_) => core.handle_progress(now, &member, None),
        });
    }

    /// How far this node has applied the logs. It syncs them before it returns.
    pub async fn progress(&self) -> Result<Extended<Progress, ProgressCaveats>, Refusal> {
        let me = &self.decisions.me().node;
        let busy = || Status::TrafficOverload.because(format_args!("the view of {me} is about to change"));
        let progress = {
            let core = self.decisions.lock();
            Extended { base: core.progress().ok_or_else(busy)?, added: core.progress_caveats() }
        };
        self.disk.run(Store::sync).await.map(|()| progress)
    }

    /// Writes the view to the packs, and tells the core whether it is synced.
    pub async fn write_checkpoint(&self) {
        let (decisions, writer) = (self.decisions.clone(), self.disk.store().writer());
        let written = self.disk.run(move |store| {
            loop {
                let next = decisions.lock().next_checkpoint_page(usize::MAX);
                let (key, page) = next.ok_or_else(|| io::Error::other("no checkpoint is under way"))?;
                writer.put_page(key, &page).inspect_err(|_| _ = store.drop_checkpoint(key.series))?;
                if page.last {
                    return store.sync();
                }
            }
        });
        let is_synced = written.await.inspect(|()| tracing::info!("compacted the logs")).is_ok();
        self.decisions.update(|core, now| core.handle_checkpoint_finished(now, is_synced));
    }

    /// Has a new checkpoint written if a page of the current one is damaged.
    pub async fn check_checkpoint(&self) {
        let series = self.decisions.lock().restart_point().series;
        if self.disk.run(move |store| store.has_checkpoint(series)).await == Ok(false) {
            self.decisions.update(|core, _| core.handle_checkpoint_damaged());
        }
    }
}
