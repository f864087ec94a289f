//! Dropping a copy that is one too many, and confirming a copy so that another node may drop its own.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::tlv::Value;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::names::Verb;
use hydra_protocol::{Refusal, Status};

use super::decisions::Decisions;
use super::disk::Disk;
use super::jobs::Jobs;
use super::journal::Journal;
use super::peers::Peers;
use crate::decide::trim::TrimStep;
use crate::store::Store;

const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Trimmer {
    decisions: Arc<Decisions>,
    disk: Disk,
    journal: Journal,
    peers: Arc<Peers>,
    /// Looking up every chunk of a large version takes longer than an Interest lasts.
    checks: Jobs<VersionId>,
}

impl Trimmer {
    pub fn new(decisions: Arc<Decisions>, disk: Disk, journal: Journal, peers: Arc<Peers>) -> Self {
        Self { decisions, disk, journal, peers, checks: Jobs::default() }
    }

    /// Drops this node's copy if enough of `witnesses` confirm theirs, and reports to the core how that went.
    pub async fn trim(&self, key: VersionKey, witnesses: Vec<Holder>) {
        let asked = witnesses
            .iter()
            .map(|other| self.peers.ask::<()>(&other.node, Verb::Confirm, key.to_value(), TIMEOUT));
        let confirmed = join_all(asked).await.iter().flatten().count();
        let mut step = self.decisions.lock().trim_step_after_confirmations(&key, confirmed);
        let is_dropped = loop {
            match step {
                TrimStep::Log { record, pause } => {
                    if !pause.is_zero() {
                        tokio::time::sleep(pause).await;
                    }
                    let is_logged = self.journal.publish(vec![*record.clone()]).await.is_ok();
                    step = self.decisions.lock().trim_step_after_write(&key, &record, is_logged);
                }
                TrimStep::Finish { is_dropped } => break is_dropped,
            }
        };
        if is_dropped {
            tracing::info!(file = %key.file(), "dropped an extra copy");
        }
        self.decisions.update(|core, now| core.handle_task_finished(now, key, is_dropped));
    }

    /// Answers OK only if this node holds the version now, and has just found all of its chunks in the index.
    pub async fn confirm(&self, key: VersionKey) -> Result<(), Refusal> {
        let check = |has_chunks: bool| {
            let is_sound = has_chunks && self.disk.store().failure().is_none();
            self.decisions.lock().check_may_confirm(&key, is_sound)
        };
        check(true)?;
        let (id, is_extent, disk) = (key.id, key.name.is_of_extent(), self.disk.clone());
        let look_up = || async move {
            if is_extent {
                disk.run(Store::sync).await?;
            }
            let has_chunks = disk.run(move |store| store.has_version(id)).await?;
            has_chunks.then(Bytes::new).ok_or_else(|| Status::NotFound.because("a chunk is missing"))
        };
        match self.checks.start(id, look_up)?.status().await {
            Ok(_) => check(true),
            Err(Refusal { status: Status::NotFound, .. }) => check(false),
            Err(other) => Err(other),
        }
    }
}
