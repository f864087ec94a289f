//! Deleting a file, one version of it, or the versions beyond those that are kept.

use hydra_ndn::time::UnixTime;
use hydra_protocol::command::{Deletion, MAX_DELETED_VERSIONS};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::Verb;
use hydra_protocol::query::VersionInfo;
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, Status};
use serde::Serialize;

use crate::client::PATIENCE;
use crate::{Client, Error};

/// What a delete removed.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Deleted {
    /// The file.
    pub name: FileName,
    /// The labels of its versions.
    pub versions: Vec<u64>,
}

impl Client {
    /// Deletes the versions of a file that exist now. One that is inserted meanwhile stays.
    /// Only a version's publisher or an admin may delete it.
    pub async fn delete(&self, name: &FileName) -> Result<Deleted, Error> {
        self.delete_some(name, None).await
    }

    /// Deletes one version. If it is the current one, the one before becomes current.
    pub async fn delete_version(&self, name: &FileName, version: u64) -> Result<Deleted, Error> {
        self.delete_some(name, Some(version)).await
    }

    async fn delete_some(&self, name: &FileName, only: Option<u64>) -> Result<Deleted, Error> {
        self.identity()?;
        let (mut report, manifest) = self.look_up(name, only).await?;
        let id = manifest.signed().key().id;
        if let Some(version) = only {
            report.versions = vec![VersionInfo { id, version, size: manifest.size, conflict: false }];
        }
        // Oldest first, so that an interrupted delete never makes an old version the current one.
        for batch in report.versions.rchunks(MAX_DELETED_VERSIONS) {
            self.delete_batch(name, batch).await?;
        }
        Ok(Deleted {
            name: name.clone(),
            versions: report.versions.iter().map(|info| info.version).collect(),
        })
    }

    /// Deletes those of the versions before `newest` that are not kept, and adds their labels to `pruned`.
    ///
    /// It is the publisher who does this, because no node can sign a deletion.
    pub(crate) async fn prune(
        &self,
        newest: &Manifest,
        earlier: &[VersionInfo],
        pruned: &mut Vec<u64>,
    ) -> Result<(), Error> {
        let trust = self.trust();
        let is_pinned = trust.policy().pins.iter().any(|pin| pin.contains(&newest.name));
        let keep = newest.keep.or(trust.policy().keep_versions.filter(|_| !is_pinned));
        let Some(kept_before) = keep.and_then(|keep| keep.checked_sub(1)) else { return Ok(()) };
        let mut outcome = Ok(());
        // One at a time, since some may be another publisher's.
        for old in earlier.iter().skip(kept_before as usize).rev() {
            match self.delete_batch(&newest.name, std::slice::from_ref(old)).await {
                Ok(()) => pruned.push(old.version),
                Err(refusal) if refusal.status() == Some(Status::Unauthorized) => outcome = Err(refusal),
                failure => return failure,
            }
        }
        outcome
    }

    async fn delete_batch(&self, name: &FileName, batch: &[VersionInfo]) -> Result<(), Error> {
        let (identity, trust, now) = (self.identity()?, self.trust(), When::Now(UnixTime::now()));
        let as_admin =
            trust.principal(identity.certificate(), now).is_ok_and(|me| trust.may_delete_any(&me, name, now));
        let versions = batch.iter().map(|version| version.id).collect();
        let deletion = Deletion { name: name.clone(), versions, created: UnixTime::now(), as_admin };
        match self.command::<()>(None, Verb::Delete, &deletion.sign(self.names(), &identity), PATIENCE).await
        {
            // They were there a moment ago: an earlier try, whose answer was lost, removed them.
            Err(gone) if gone.is_not_found() => Ok(()),
            result => result.map(drop),
        }
    }
}
