//! Dropping a copy that is one too many, and confirming a copy so that another node may drop its own.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::tlv::Value;
use hydra_protocol::group::{Holder, Record};
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::names::Verb;
use hydra_protocol::{Refusal, Status};

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::disk::Disk;
use super::jobs::Jobs;
use super::journal::Journal;
use super::peers::Peers;

const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Trimmer {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    journal: Journal,
    peers: Arc<Peers>,
    /// Looking up every chunk of a large version takes longer than an Interest lasts.
    checks: Jobs<VersionId>,
}

impl Trimmer {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
        journal: Journal,
        peers: Arc<Peers>,
    ) -> Self {
        Self { credentials, decisions, disk, journal, peers, checks: Jobs::default() }
    }

    /// Drops this node's copy if enough of `witnesses` confirm theirs, and reports to the core how that went.
    pub async fn trim(&self, key: VersionKey, witnesses: Vec<Holder>) {
        let asked = witnesses
            .iter()
            .map(|other| self.peers.ask::<()>(&other.node, Verb::Confirm, key.to_value(), TIMEOUT));
        let confirmed = join_all(asked).await.iter().flatten().count();
        let record = self.decisions.lock().record_of_trim(&key, confirmed);
        let mut is_dropped = false;
        if let Some(record) = record {
            is_dropped = self.journal.publish(vec![record]).await.is_ok();
            // A write that failed may still be found after a restart. So a Store must overrule it before this
            // node confirms the copy again. By then the confirmations are too old to try the Release once more.
            while !is_dropped && self.journal.publish(vec![Record::Store(key.clone())]).await.is_err() {
                tokio::time::sleep(self.credentials.heartbeat()).await;
            }
        }
        if is_dropped {
            tracing::info!(file = %key.name, "dropped an extra copy");
        }
        self.decisions.update(|core, now| core.handle_task_finished(now, key, is_dropped));
    }

    /// Answers OK only if this node holds the version now, and has just found all of its chunks in the index.
    pub async fn confirm(&self, key: VersionKey) -> Result<(), Refusal> {
        let me = &self.decisions.me().node;
        let unsure = || Status::NotFound.because(format_args!("{me} cannot vouch for its copy"));
        let (id, disk, refusal) = (key.id, self.disk.clone(), unsure());
        let check = || async move {
            disk.run(move |store| store.has_version(id)).await?.then(Bytes::new).ok_or(refusal)
        };
        let is_kept = || self.decisions.lock().may_confirm(&key) && self.disk.store().failure().is_none();
        if is_kept() {
            self.checks.start(id, check)?.status().await?;
        }
        is_kept().then_some(()).ok_or_else(unsure)
    }
}
