//! Making this node a holder of a version or an extent: at the end of an upload, to repair a shortage, or to mend damage.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hydra_ndn::tlv::Value;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::UploadId;
use hydra_protocol::group::{Holder, Insertion};
use hydra_protocol::manifest::{Manifest, VersionId, VersionKey};
use hydra_protocol::peer::Position;
use hydra_protocol::trust::{Verified, When};
use hydra_protocol::{NodeName, Refusal};

use super::activity::{Activity, Kind};
use super::credentials::Credentials;
use super::decisions::Decisions;
use super::disk::Disk;
use super::fetch::{ChunkFetcher, Purpose};
use super::jobs::Jobs;
use super::journal::Journal;
use super::space::{Space, StagedVersion};
use crate::decide::view::{EntryState, View};
use crate::store::Store;

pub(crate) struct Replicas {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    journal: Journal,
    space: Arc<Space>,
    fetcher: ChunkFetcher,
    activity: Activity,
    /// An upload and a repair of one version are the same job, so they never work on it at once.
    jobs: Jobs<VersionId>,
}

impl Replicas {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
        journal: Journal,
        space: Arc<Space>,
        fetcher: ChunkFetcher,
        activity: Activity,
    ) -> Self {
        Self { credentials, decisions, disk, journal, space, fetcher, activity, jobs: Jobs::default() }
    }

    /// Takes all chunks of the small version `id`, which is about to be stored.
    pub fn stage(&self, id: VersionId, chunks: &[Chunk]) -> StagedVersion {
        StagedVersion {
            id,
            chunks: chunks.iter().map(Chunk::detach).collect(),
            _expected: self.journal.expect_records(),
        }
    }

    /// Stores a version whose upload the holders `placed` took. The answer is the encoded [`Position`] of the
    /// announcement in this node's log, or FETCHING if the work takes longer.
    pub async fn store_upload(
        self: &Arc<Self>,
        upload: UploadId,
        manifest: Verified<Manifest>,
        placed: Vec<Holder>,
        sources: Vec<NodeName>,
    ) -> Result<Bytes, Refusal> {
        let key = manifest.signed().key();
        let job = self.jobs.start(key.id, || {
            let (replicas, ending) = (self.clone(), self.decisions.begin_upload_end(key.clone()));
            async move {
                let stored = match replicas.space.staged_chunks(upload, key.id) {
                    Some(chunks) => {
                        replicas
                            .store_staged(
                                &key,
                                Insertion { manifest: manifest.signed().clone(), placed },
                                chunks,
                            )
                            .await
                    }
                    None => {
                        let copy_of = replicas.space.source_of(upload);
                        replicas.store(&manifest, Purpose::Upload { placed, sources, copy_of }).await
                    }
                };
                drop(ending);
                stored.map(|position| position.to_value())
            }
        });
        job?.status().await
    }

    /// Makes a copy of a version that is short of copies, and reports to the core how that went.
    pub async fn repair(self: &Arc<Self>, key: VersionKey) {
        let is_stored = match self.jobs.start(key.id, || self.clone().claim_and_store(key.clone())) {
            Ok(job) => job.finish().await.is_ok(),
            Err(_) => false,
        };
        self.decisions.update(|core, now| core.handle_task_finished(now, key, is_stored));
    }

    /// Fetches the chunks that are missing from this node's copy of a version, if it has one, and syncs them.
    pub async fn mend(&self, key: &VersionKey) -> Result<(), Refusal> {
        let manifest = self.verified_manifest(key).await?;
        if self.decisions.catalogue().entry(key)?.is_some_and(|entry| entry.is_kept_by(self.decisions.me())) {
            let transfer = Arc::new(self.activity.begin(Kind::Repair, &key.file(), None));
            let writer = Arc::new(self.disk.store().writer());
            self.fetcher.fetch_lacking(&manifest, writer, Purpose::Repair(transfer.clone())).await?;
            transfer.succeed();
        }
        self.disk.run(Store::sync).await
    }

    async fn claim_and_store(self: Arc<Self>, key: VersionKey) -> Result<Bytes, Refusal> {
        let started = Instant::now();
        let stored = async {
            let manifest = self.verified_manifest(&key).await?;
            let size = manifest.signed().stored_size();
            let _room = self.space.set_aside(size)?;
            let claim = self.decisions.lock().record_of_claim(&key);
            if let Some(claim) = claim {
                self.journal.publish(vec![claim]).await?;
            }
            let transfer = Arc::new(self.activity.begin(Kind::Repair, &key.file(), Some(size)));
            self.store(&manifest, Purpose::Repair(transfer.clone())).await.inspect(|_| transfer.succeed())
        };
        match stored.await {
            Ok(position) => {
                tracing::info!(file = %key.file(), took = ?started.elapsed(), "made a copy");
                Ok(position.to_value())
            }
            Err(cause) => {
                tracing::warn!(file = %key.file(), %cause, "cannot make a copy");
                let release = self.decisions.lock().record_of_failed_copy(&key);
                if let Some(release) = release {
                    self.journal.publish(vec![release]).await?;
                }
                Err(cause)
            }
        }
    }

    /// Fetches whatever the store lacks of a version, then syncs it and announces it.
    /// Returns where in this node's log the announcement is.
    async fn store(&self, manifest: &Verified<Manifest>, purpose: Purpose) -> Result<Position, Refusal> {
        let key = manifest.signed().key();
        if let Some(position) = self.decisions.lock().announced_at(&key) {
            return Ok(position);
        }
        let writer = Arc::new(self.disk.store().writer());
        let stored = async {
            self.fetcher.fetch_lacking(manifest, writer.clone(), purpose.clone()).await?;
            let insertion = match purpose {
                Purpose::Upload { placed, .. } => {
                    Some(Insertion { manifest: manifest.signed().clone(), placed })
                }
                Purpose::Repair(_) => None,
            };
            let records = self.decisions.lock().records_of_store(&key, insertion)?;
            self.journal.publish(records).await
        };
        let stored = stored.await;
        stored.inspect_err(|_| self.space.abandon(key.file(), writer))
    }

    /// Like [`Self::store`], for a version whose `chunks` are all in memory.
    async fn store_staged(
        &self,
        key: &VersionKey,
        insertion: Insertion,
        chunks: Vec<Chunk>,
    ) -> Result<Position, Refusal> {
        let records = {
            let core = self.decisions.lock();
            if let Some(position) = core.announced_at(key) {
                return Ok(position);
            }
            core.records_of_store(key, Some(insertion))?
        };
        self.journal.publish_after(chunks, records).await
    }

    async fn verified_manifest(&self, key: &VersionKey) -> Result<Verified<Manifest>, Refusal> {
        self.credentials.trust().version_or_extent(self.disk.manifest(key.id).await?, When::Ever)
    }
}
