//! Deleting versions.
//!
//! A delete of what is already deleted is recorded like any other, because this node may be the only
//! one that has the first record. It is never answered NOT_FOUND, which clients of release 0.1.0 take for OK.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::Name;
use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::Deletion;
use hydra_protocol::group::Record;
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::names::Verb;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Command, Verified, When};
use hydra_protocol::{Refusal, Status};

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::jobs::Jobs;
use super::journal::Journal;
use super::leases::GrantedLeases;
use super::peers::Peers;
use crate::decide::view::{OwnedVersion, View, ViewError};

const TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Deletes {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    journal: Journal,
    peers: Arc<Peers>,
    leases: Arc<GrantedLeases>,
    /// The key is the digest of the signed deletion.
    jobs: Jobs<[u8; 32]>,
}

impl Deletes {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        journal: Journal,
        peers: Arc<Peers>,
        leases: Arc<GrantedLeases>,
    ) -> Self {
        Self { credentials, decisions, journal, peers, leases, jobs: Jobs::default() }
    }

    /// Answers a user's Delete command.
    pub async fn delete(self: &Arc<Self>, command: &Command) -> Result<Bytes, Refusal> {
        let signed = Signed::<Deletion>::decode_value(command.arguments.clone())?;
        if signed.certificate().identity() != command.certificate.identity() {
            return Err(Status::Unauthorized.because("the deletion is signed by someone else"));
        }
        let key = sha256(&signed.data().signed_portion());
        let deletion = self.credentials.trust().deletion(signed, When::Now(UnixTime::now()))?;
        self.jobs.start(key, || self.clone().record(deletion))?.status().await
    }

    async fn record(self: Arc<Self>, deletion: Verified<Deletion>) -> Result<Bytes, Refusal> {
        if !deletion.as_admin {
            self.check_publisher(&deletion).await?;
        }
        check_leaves_no_older(self.decisions.catalogue(), &deletion)?;
        let required = usize::from(self.credentials.trust().policy().min_copies);
        let peers = self.peers.alive();
        if peers.len() + 1 < required {
            return Err(Status::NodeDisconnect.because(format_args!(
            "{} of the nodes can be reached and {required} must record a delete; see \"hydra query nodes\"",
            peers.len() + 1
        )));
        }
        let position = self.journal.publish(vec![Record::Delete(deletion.signed().clone())]).await?;
        // Every live node is waited for, so that none still offers the file once the user has heard OK.
        let told = join_all(
            peers.iter().map(|peer| self.peers.ask::<()>(peer, Verb::CatchUp, position.to_value(), TIMEOUT)),
        )
        .await;
        let recorded = 1 + told.iter().flatten().count();
        if recorded < required {
            return Err(Status::NodeDisconnect.because(format_args!(
            "only {recorded} of the {required} nodes that are required recorded the delete; it spreads when they return"
        )));
        }
        let informed = peers.into_iter().zip(told).filter_map(|(peer, answer)| answer.ok().map(|()| peer));
        self.leases.make_visible(vec![position], &informed.collect::<Vec<_>>()).await;
        tracing::info!(file = %deletion.name, by = %deletion.signed().certificate().identity(), "deleted");
        Ok(Bytes::new())
    }

    /// A user's deletion has no effect on another's version, so OK would be untrue.
    async fn check_publisher(&self, deletion: &Verified<Deletion>) -> Result<(), Refusal> {
        let publisher = |id: &VersionId| {
            let entry =
                self.decisions.catalogue().entry(&VersionKey { name: deletion.name.clone(), id: *id })?;
            Ok(entry.and_then(|entry| Some(entry.facts.as_ref()?.publisher.clone())))
        };
        let publishers =
            || deletion.versions.iter().map(publisher).collect::<Result<Option<Vec<Name>>, ViewError>>();
        // The client may have learned of a version from a node that is a little ahead of this one.
        self.decisions.wait_for(TIMEOUT, || publishers() != Ok(None)).await;
        let publishers = publishers()?.ok_or_else(|| {
            Status::BadRequest.because("this node does not know every version that it names; try again")
        })?;
        let signer = deletion.signed().certificate().identity();
        match publishers.iter().find(|publisher| **publisher != signer) {
            None => Ok(()),
            Some(other) => {
                let who = self.credentials.names().label(other);
                Err(Status::Unauthorized
                    .because(format_args!("{who} published it, and only they or an admin may delete it")))
            }
        }
    }
}

/// Refuses a deletion that would make an old version the current one. A deletion that names the current version
/// and others is meant to remove the whole name, but a client of release 0.1.0 does not see the versions that
/// one report leaves out.
fn check_leaves_no_older(view: &impl View, deletion: &Deletion) -> Result<(), Refusal> {
    let owned = view.versions(&deletion.name)?;
    let versions: Vec<_> = owned.iter().map(OwnedVersion::as_version).collect();
    let is_named = |id| deletion.versions.contains(id);
    let Some(current) =
        versions.first().filter(|current| deletion.versions.len() > 1 && is_named(&current.id))
    else {
        return Ok(());
    };
    let older = versions.iter().filter(|version| version.facts.generation < current.facts.generation);
    match older.filter(|version| !is_named(&version.id)).count() {
        0 => Ok(()),
        left => Err(Status::BadRequest.because(format_args!(
            "it has {left} older versions that this delete did not see, so the current one stays; run it again"
        ))),
    }
}
