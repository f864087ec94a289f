//! The end of an upload at its coordinator: lock the name, and have the holders store the version.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::UploadId;
use hydra_protocol::copy::{CopyLock, Source};
use hydra_protocol::extent::StoreAdditions;
use hydra_protocol::group::{Holder, Insertion};
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::names::{AddedVerb, AnyVerb, Verb};
use hydra_protocol::peer::{Position, StoreRequest};
use hydra_protocol::signed::Signed;
use hydra_protocol::{Extended, NodeName, Refusal, Status};
use tokio_util::task::AbortOnDropHandle;

use super::holds::Holds;
use super::participants::{HOLDER_TIMEOUT, Participants};
use crate::decide::commit::{Commit, Step};
use crate::decide::name_locks::RENEWAL_PERIOD;
use crate::decide::spread::ExtentCheck;
use crate::services::decisions::{Decisions, UploadEnding};
use crate::services::read_leases::GrantedLeases;

const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Committer {
    decisions: Arc<Decisions>,
    participants: Arc<Participants>,
    leases: Arc<GrantedLeases>,
    holds: Holds,
}

/// An upload whose chunks are with its holders.
pub(super) struct Staged {
    pub upload: UploadId,
    pub copy_of: Option<Source>,
    /// The holders, the best first.
    pub placed: Vec<Holder>,
    /// Other nodes that have some of the chunks.
    pub sources: Vec<NodeName>,
    /// How many holders must sync the manifest before the user hears OK.
    pub required: usize,
}

/// The holders that have synced a manifest, and where in their logs they have said so.
struct Stored {
    holders: Vec<NodeName>,
    announced: Vec<Position>,
}

impl Committer {
    pub fn new(
        decisions: Arc<Decisions>,
        participants: Arc<Participants>,
        leases: Arc<GrantedLeases>,
    ) -> Self {
        let holds = Holds::new(decisions.clone(), participants.clone());
        Self { decisions, participants, leases, holds }
    }

    /// Returns the nodes that have synced the version, or its weakest part, once enough have. By then every node of
    /// this site shows it. An extent is shown to nobody.
    pub(super) async fn commit(
        &self,
        manifest: &Signed<Manifest>,
        staged: Staged,
    ) -> Result<Vec<NodeName>, Refusal> {
        if let Some(extents) = ExtentCheck::new(manifest) {
            return self.commit_spread(manifest, &extents, staged).await;
        }
        let Stored { holders, announced } = self.store(manifest, staged).await?;
        if manifest.role() == Role::Whole {
            self.leases.make_visible(announced, &holders).await;
        }
        Ok(holders)
    }

    async fn commit_spread(
        &self,
        manifest: &Signed<Manifest>,
        extents: &ExtentCheck,
        staged: Staged,
    ) -> Result<Vec<NodeName>, Refusal> {
        let required = staged.required;
        self.holds.before_publishing(extents).await?;
        let Stored { mut announced, .. } = self.store(manifest, staged).await?;
        let held = self.holds.after_publishing(extents, announced.first().cloned(), required).await?;
        announced.extend(held.positions);
        self.leases.make_visible(announced, &[]).await;
        Ok(held.weakest)
    }

    /// Locks the name, unless the manifest is an extent's, and has the holders store it.
    async fn store(&self, manifest: &Signed<Manifest>, staged: Staged) -> Result<Stored, Refusal> {
        let Staged { upload, copy_of, placed, sources, required } = staged;
        let ending = Arc::new(self.decisions.begin_upload_end(manifest.key()));
        let (mut commit, mut step) = match manifest.role() {
            Role::Extent { .. } => Commit::of_extent(placed, required),
            _ => self.decisions.lock().begin_commit(&manifest.body().name, placed, required),
        };
        let mut added = StoreAdditions::default();
        added.sources = sources;
        let (mut answers, mut renewal, mut announced) = (FuturesUnordered::new(), None, Vec::new());
        let (lock_verb, lock_request): (AnyVerb, _) = match copy_of {
            Some(source) => {
                (AddedVerb::LockCopy.into(), CopyLock { manifest: manifest.clone(), source }.to_value())
            }
            None => (Verb::Seal.into(), manifest.to_value()),
        };
        let holders = loop {
            if let (None, Some(keeper)) = (&renewal, commit.keeper()) {
                let renewing =
                    renew_lock(self.participants.clone(), keeper.clone(), lock_verb, lock_request.clone());
                renewal = Some(AbortOnDropHandle::new(tokio::spawn(renewing)));
            }
            step = match step {
                Step::Seal(keeper) => {
                    let locked =
                        self.participants.ask(&keeper, lock_verb, lock_request.clone(), HOLDER_TIMEOUT);
                    commit.handle_locked(locked.await.map(drop))
                }
                Step::Store(placed) => {
                    let insertion = Insertion { manifest: manifest.clone(), placed: placed.clone() };
                    let request = Extended { base: StoreRequest { upload, insertion }, added: added.clone() }
                        .to_value();
                    // Each is a task of its own, so that the last copies are still made after the user is answered.
                    let start = |holder: Holder| {
                        tokio::spawn(self.clone().store_at(holder.node, request.clone(), ending.clone()))
                    };
                    answers.extend(placed.into_iter().map(start));
                    Step::Wait
                }
                Step::Wait => {
                    let answer = answers.next().await.and_then(Result::ok);
                    let (holder, stored) =
                        answer.ok_or_else(|| Status::NodeDisconnect.because("the node is stopping"))?;
                    commit.handle_stored(holder, stored.map(|position| announced.push(position)))
                }
                Step::Answer(holders) => break holders?,
            };
        };
        if let Some((keeper, position)) = commit.keeper_to_tell().cloned().zip(announced.first()) {
            self.participants.tell(keeper, Verb::CatchUp, position.to_value(), CATCH_UP_TIMEOUT);
        }
        Ok(Stored { holders, announced })
    }

    /// Returns the holder, and where in its log it announced its copy.
    async fn store_at(
        self,
        holder: NodeName,
        request: Bytes,
        _ending: Arc<UploadEnding>,
    ) -> (NodeName, Result<Position, Refusal>) {
        let answer = self.participants.ask(&holder, Verb::Store, request, HOLDER_TIMEOUT).await;
        (holder, answer.and_then(|position| Ok(Position::decode_value(position)?)))
    }
}

/// Keeps the name locked for as long as the holders take, which for a large file is longer than the lease.
async fn renew_lock(participants: Arc<Participants>, keeper: NodeName, verb: AnyVerb, request: Bytes) {
    loop {
        tokio::time::sleep(RENEWAL_PERIOD).await;
        let _ = participants.ask(&keeper, verb, request.clone(), Duration::ZERO).await;
    }
}
