//! Deleting a file, deleting one version, and pruning old versions.
//!
//! The oldest versions go first and the current one last, so that an interrupted delete never makes
//! an old version the current one.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::time::Duration;

use futures_util::future::join_all;
use hydra_ndn::time::UnixTime;
use hydra_protocol::command::{Deletion, MAX_DELETED_VERSIONS};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::query::{Contact, FileReport, MAX_REPORTED_VERSIONS, VersionInfo};
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, Status};
use serde::Serialize;

use crate::client::REQUEST_TIMEOUT;
use crate::{Client, Error, History};

/// A node of release 0.1.0 syncs the messages that it has read once a second, and cannot be asked to sync
/// sooner. This is twice that period.
const BACKGROUND_SYNC_TIME: Duration = Duration::from_secs(2);
const HOLDER_TIMEOUT: Duration = Duration::from_secs(3);

/// What a delete removed.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Deleted {
    /// The file whose versions were deleted.
    pub name: FileName,
    /// The labels of the deleted versions, newest first.
    pub versions: Vec<u64>,
}

impl Client {
    /// Deletes the versions of a file that exist now. A version that is inserted during the call is kept.
    /// Only a version's publisher or an admin may delete it.
    pub async fn delete(&self, name: &FileName) -> Result<Deleted, Error> {
        self.identity()?;
        let (mut report, _) = self.look_up(name, None).await?;
        // A new version's label is higher than every label that its publisher saw, so a label above this one
        // marks a later insert.
        let newest = report.versions.iter().map(|info| info.version).max();
        let mut deleted = HashSet::new();
        loop {
            let History { versions, is_whole } = self.history_of(&report).await?;
            let inserted_since = versions.iter().take_while(|info| Some(info.version) > newest).count();
            // If the list is incomplete, the current version is kept for now. Deleting the others makes room
            // in the list for older versions.
            let due = versions.get(inserted_since + usize::from(!is_whole)..).unwrap_or_default();
            let before = deleted.len();
            for batch in due.rchunks(MAX_DELETED_VERSIONS) {
                self.delete_batch(&report, batch).await?;
                deleted.extend(batch.iter().map(|info| (info.version, info.id)));
            }
            if is_whole {
                let mut versions: Vec<_> = deleted.into_iter().map(|(label, _)| label).collect();
                versions.sort_by_key(|label| Reverse(*label));
                return Ok(Deleted { name: name.clone(), versions });
            }
            if deleted.len() == before {
                return Err(older_are_unlisted());
            }
            report = self.look_up(name, None).await?.0;
        }
    }

    /// Deletes one version. If it is the current one, the previous version becomes current.
    pub async fn delete_version(&self, name: &FileName, version: u64) -> Result<Deleted, Error> {
        self.identity()?;
        let (report, manifest) = self.look_up(name, Some(version)).await?;
        let info =
            VersionInfo { id: manifest.signed().key().id, version, size: manifest.size, conflict: false };
        self.delete_batch(&report, &[info]).await?;
        Ok(Deleted { name: name.clone(), versions: vec![version] })
    }

    /// Deletes the versions before `newest` that exceed the number to keep, and adds their labels to
    /// `pruned`. `previous` is the report on the name from before `newest` was published.
    ///
    /// The publisher has to do this, because no node can sign a deletion for a user.
    pub(crate) async fn prune(
        &self,
        newest: &Manifest,
        previous: Option<&FileReport>,
        pruned: &mut Vec<u64>,
    ) -> Result<(), Error> {
        let trust = self.trust();
        let is_pinned = trust.policy().pins.iter().any(|pin| pin.contains(&newest.name));
        let keep = newest.keep.or(trust.policy().keep_versions.filter(|_| !is_pinned));
        let kept_before = keep.and_then(|keep| keep.checked_sub(1));
        let Some((kept_before, mut report)) = kept_before.zip(previous.cloned()) else { return Ok(()) };
        let (mut tried, mut outcome) = (HashSet::new(), Ok(()));
        loop {
            let History { versions, is_whole } = self.history_of(&report).await?;
            let earlier = versions.into_iter().skip_while(|info| info.version >= newest.version);
            let mut due: Vec<_> =
                earlier.skip(kept_before as usize).filter(|info| tried.insert(info.id)).collect();
            due.reverse();
            for batch in due.chunks(MAX_DELETED_VERSIONS) {
                match self.delete_own(&report, batch, pruned).await {
                    Err(refusal) if refusal.status() == Some(Status::Unauthorized) => outcome = Err(refusal),
                    other => other?,
                }
            }
            match (is_whole, due.is_empty()) {
                (true, _) => return outcome,
                (false, true) => return outcome.and(Err(older_are_unlisted())),
                (false, false) => report = self.look_up(&newest.name, None).await?.0,
            }
        }
    }

    async fn history_of(&self, report: &FileReport) -> Result<History, Error> {
        self.history_from(Service::Lookup(report.manifest.body().name.clone()), report.versions.clone()).await
    }

    /// Deletes the versions in `batch` that the user may delete. A node refuses a whole batch if one version
    /// belongs to another publisher, so the versions are then tried one at a time.
    async fn delete_own(
        &self,
        report: &FileReport,
        batch: &[VersionInfo],
        deleted: &mut Vec<u64>,
    ) -> Result<(), Error> {
        let is_unauthorized = |cause: &Error| cause.status() == Some(Status::Unauthorized);
        match self.delete_batch(report, batch).await {
            Err(refusal) if is_unauthorized(&refusal) && batch.len() > 1 => {}
            whole => return whole.map(|()| deleted.extend(batch.iter().map(|info| info.version))),
        }
        let mut outcome = Ok(());
        for info in batch {
            match self.delete_batch(report, std::slice::from_ref(info)).await {
                Ok(()) => deleted.push(info.version),
                Err(refusal) if is_unauthorized(&refusal) => outcome = Err(refusal),
                failure => return failure,
            }
        }
        outcome
    }

    /// Deletes some versions of the file that `report` describes, with one signed deletion.
    async fn delete_batch(&self, report: &FileReport, batch: &[VersionInfo]) -> Result<(), Error> {
        let (identity, trust, now) = (self.identity()?, self.trust(), When::Now(UnixTime::now()));
        let name = &report.manifest.body().name;
        let as_admin =
            trust.principal(identity.certificate(), now).is_ok_and(|me| trust.may_delete_any(&me, name, now));
        let versions = batch.iter().map(|version| version.id).collect();
        let deletion = Deletion { name: name.clone(), versions, created: UnixTime::now(), as_admin };
        let deletion = deletion.sign(self.names(), &identity);
        match self.command::<()>(None, Verb::Delete, &deletion, REQUEST_TIMEOUT).await {
            Err(gone) if gone.is_not_found() => self.confirm_deleted(&deletion, report.holders.clone()).await,
            result => result.map(drop),
        }
    }

    /// Checks that a delete is safely stored after a node answered NOT_FOUND to it.
    ///
    /// A node of release 0.1.0 gives that answer to a delete that it already has, for example when its first
    /// reply was lost. It may be the only node that has the delete.
    ///
    /// So this sends the deletion to the holders, which did know the file. One OK from a holder is enough.
    /// Otherwise enough holders must answer NOT_FOUND twice, with time to sync in between.
    async fn confirm_deleted(
        &self,
        deletion: &Signed<Deletion>,
        mut holders: Vec<Contact>,
    ) -> Result<(), Error> {
        let required = usize::from(self.trust().policy().min_copies);
        for pause in [Duration::ZERO, BACKGROUND_SYNC_TIME] {
            tokio::time::sleep(pause).await;
            let peers: Vec<_> = holders.iter().map(|holder| self.network().peer(holder)).collect();
            let asked = peers
                .iter()
                .map(|peer| self.command::<()>(Some(peer), Verb::Delete, deletion, HOLDER_TIMEOUT));
            let answers = join_all(asked).await;
            if answers.iter().any(Result::is_ok) {
                return Ok(());
            }
            let mut answers = answers.iter();
            holders.retain(|_| {
                answers.next().is_some_and(|answer| answer.as_ref().is_err_and(Error::is_not_found))
            });
            if holders.len() < required {
                return Err(Error::Refused(Status::NodeDisconnect.because(format_args!(
                    "only {} of the {required} nodes that are required confirm the delete; \
                     see \"hydra query nodes\", and check with \"hydra log\" once they are back",
                    holders.len()
                ))));
            }
        }
        Ok(())
    }
}

fn older_are_unlisted() -> Error {
    Error::Refused(Status::ResourceLimit.because(format_args!(
        "the node lists only the newest {MAX_REPORTED_VERSIONS} versions, and there may be older ones; \
         use an upgraded node"
    )))
}
