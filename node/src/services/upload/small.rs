//! A coordinator's part in a small insert, whose one command carries the manifest and the bytes.
//!
//! The steps are those of any upload, but setting room aside and staging the chunks take a single request to each
//! holder. That request stays apart from the one that stores the version. Otherwise an insert that is refused because
//! too few nodes answer would already have been published by those that did.

use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::{Committed, UploadId};
use hydra_protocol::features::SMALL_INSERTS;
use hydra_protocol::manifest::VersionId;
use hydra_protocol::names::AddedVerb;
use hydra_protocol::put::Put;
use hydra_protocol::trust::{Command, When};
use hydra_protocol::{Refusal, Status};

use super::commit::{Committer, Staged};
use super::participants::{Participants, QUICK_TIMEOUT};
use super::placement::{place, release};
use crate::decide::upload::{HolderSearch, required_copies};
use crate::services::activity::{Activity, Kind};
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::jobs::{Jobs, MAX_WAIT};
use crate::services::read_leases::HeldLeases;

pub(crate) struct SmallInserts {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    participants: Arc<Participants>,
    committer: Committer,
    leases: Arc<HeldLeases>,
    activity: Activity,
    /// The key includes the version, so that nobody can join another user's job by choosing its id.
    jobs: Jobs<(UploadId, VersionId)>,
    /// An earlier process may have forgotten any version that was published before this.
    started: UnixTime,
}

impl SmallInserts {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        participants: Arc<Participants>,
        committer: Committer,
        leases: Arc<HeldLeases>,
        activity: Activity,
    ) -> Self {
        let (jobs, started) = (Jobs::default(), UnixTime::now());
        Self { credentials, decisions, participants, committer, leases, activity, jobs, started }
    }

    /// Answers a user's Put command, once enough holders have synced the version.
    pub async fn put(self: &Arc<Self>, command: &Command) -> Result<Bytes, Refusal> {
        if !self.decisions.lock().may_use(SMALL_INSERTS) {
            return Err(Status::NoCommand.because("not every node supports small inserts; open an upload"));
        }
        let (put, trust) = (Put::decode_value(command.arguments.clone())?, self.credentials.trust());
        let manifest = trust.manifest(put.manifest.clone(), When::Now(UnixTime::now()))?;
        if put.manifest.certificate().identity() != command.certificate.identity() {
            return Err(Status::Unauthorized.because("the manifest is signed by someone else"));
        }
        // Anyone who has recorded a Put can send it to another node, and that must not bring a deleted file back.
        // The publisher's own client goes on with an upload, whose commands are each for one node.
        if manifest.created < self.started || self.decisions.lock().may_have_forgotten(manifest.created) {
            return Err(Status::NoCommand
                .because("the version may have been deleted since it was signed; open an upload"));
        }
        // Each holder checks this too, but would only make the coordinator try the next node.
        put.checked_chunks()?;
        let (key, required) = (put.manifest.key(), required_copies(trust.policy(), &put.as_insert())?);
        if trust.policy().quotas.iter().any(|quota| quota.namespace.contains(&key.name)) {
            // The quota must count the inserts that this node has just acknowledged.
            self.leases.wait_for_known_writes(MAX_WAIT).await?;
        }
        self.decisions.lock().check_may_insert(&key, manifest.generation, manifest.size)?;
        let encoded = command.arguments.clone();
        self.jobs.start((put.upload, key.id), || self.clone().store(put, encoded, required))?.status().await
    }

    async fn store(self: Arc<Self>, put: Put, encoded: Bytes, required: usize) -> Result<Bytes, Refusal> {
        let (insert, participants, encoded) = (put.as_insert(), &self.participants, &encoded);
        let prepare = |node| async move {
            participants.ask(&node, AddedVerb::Prepare, encoded.clone(), QUICK_TIMEOUT).await.map(drop)
        };
        let search = HolderSearch::new(&self.decisions.summary().members, &insert, required);
        let placed = place(participants, search, put.upload, prepare).await?;
        let (transfer, size) =
            (self.activity.begin(Kind::Insert, &insert.name, insert.size), put.manifest.body().size);
        transfer.advance(size);
        let staged = Staged {
            upload: put.upload,
            copy_of: None,
            placed: placed.clone(),
            sources: Vec::new(),
            required,
        };
        match self.committer.commit(&put.manifest, staged).await {
            Ok(holders) => {
                transfer.succeed();
                self.activity.events().small_inserts.inc();
                tracing::info!(file = %insert.name, size, by = %put.manifest.certificate().identity(), "inserted");
                Ok(Committed { holders }.to_value())
            }
            Err(refusal) => {
                release(participants, put.upload, placed);
                // A holder was lost on the way. NO_COMMAND has the client open an upload, which finds another.
                let is_lost = refusal.status == Status::NodeDisconnect;
                Err(if is_lost { Status::NoCommand.because(refusal.reason) } else { refusal })
            }
        }
    }
}
