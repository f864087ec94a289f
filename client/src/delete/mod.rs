//! Deleting a file, one version, or everything under a prefix.
//!
//! The oldest versions go first and the current one last, so that an interrupted delete never makes
//! an old version the current one.

mod deleter;
mod prune;

use std::cmp::Reverse;
use std::collections::HashSet;

pub(crate) use deleter::Deleter;
use futures_util::{Stream, TryStreamExt};
use hydra_ndn::time::UnixTime;
use hydra_protocol::command::MAX_DELETED_VERSIONS;
use hydra_protocol::query::{Contact, FileReport, VersionInfo};
use hydra_protocol::trash::TrashedVersion;
use hydra_protocol::{FileName, Namespace, Status};
use serde::Serialize;

use crate::attempt::{Attempt, attempt_each};
use crate::history::older_are_unlisted;
use crate::{Client, Error, History};

/// How to delete.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DeleteOptions {
    /// The label of the only version to delete. If that is the current one, the previous version becomes current.
    pub version: Option<u64>,
    /// Whether to skip the trash, and also to remove what is in it.
    pub purge: bool,
    /// Whether only to report what would be deleted.
    pub dry_run: bool,
}

/// What a delete removed.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Deleted {
    /// The file whose versions were deleted.
    pub name: FileName,
    /// The labels of the deleted versions, newest first.
    pub versions: Vec<u64>,
    /// Their total size, as a quota counts it.
    pub bytes: u64,
    /// Until when an undelete can bring them back, in RFC 3339. It is `None` if they are gone for good.
    pub trash_until: Option<String>,
}

impl Client {
    /// Deletes the versions of a file that exist now. A version that is inserted during the call is kept.
    /// Only a version's publisher or an admin may delete it. If the policy has a trash, the versions go there.
    pub async fn delete(&self, name: &FileName) -> Result<Deleted, Error> {
        self.delete_with(name, &DeleteOptions::default()).await
    }

    /// Deletes one version. If it is the current one, the previous version becomes current.
    pub async fn delete_version(&self, name: &FileName, version: u64) -> Result<Deleted, Error> {
        self.delete_with(name, &DeleteOptions { version: Some(version), ..DeleteOptions::default() }).await
    }

    /// Like [`Self::delete`], with options.
    pub async fn delete_with(&self, name: &FileName, options: &DeleteOptions) -> Result<Deleted, Error> {
        if options.purge {
            // The policy says whether there can be a trash.
            self.refresh_policy().await?;
        }
        match NameDelete::run(self, name, u64::MAX, Deleter::new(self, options.purge), options).await {
            Err(failure) => Err(self.explain_missing(name, failure, "add -r to delete all of those").await),
            deleted => deleted,
        }
    }

    /// Deletes `prefix` and every name under it, several at a time, as the stream is read. One name's failure does not
    /// stop the others.
    ///
    /// A name that has a label greater than `newest` is left alone, and counts as a failure. Pass the greatest label that [`Self::usage`] gave,
    /// so that nothing is deleted that was published after the user saw the list.
    pub fn delete_under<'a>(
        &'a self,
        prefix: &Namespace,
        newest: u64,
        options: &'a DeleteOptions,
    ) -> impl Stream<Item = Result<Attempt<Deleted>, Error>> + use<'a> {
        let deleter = Deleter::new(self, options.purge);
        let names = self.usage(prefix.clone()).try_filter_map(move |stored| {
            let is_due = options.purge || stored.usage.versions > 0;
            std::future::ready(Ok(is_due.then_some(stored.name)))
        });
        attempt_each(names, move |name| async move {
            NameDelete::run(self, &name, newest, deleter, options).await
        })
    }
}

/// The delete of one name.
struct NameDelete<'a> {
    client: &'a Client,
    deleter: Deleter<'a>,
    options: &'a DeleteOptions,
    deleted: Deleted,
}

impl<'a> NameDelete<'a> {
    /// It refuses a name that has a label greater than `newest`.
    async fn run(
        client: &'a Client,
        name: &FileName,
        newest: u64,
        deleter: Deleter<'a>,
        options: &'a DeleteOptions,
    ) -> Result<Deleted, Error> {
        client.identity()?;
        let deleted = Deleted { name: name.clone(), versions: Vec::new(), bytes: 0, trash_until: None };
        let mut this = Self { client, deleter, options, deleted };
        let missing = match client.look_up(name, options.version).await {
            Ok((report, _)) if report.versions.iter().any(|info| info.version > newest) => {
                let why = "it was published after the names were counted, and is left alone";
                return Err(Error::Refused(Status::BadRequest.because(why)));
            }
            Ok((report, _)) => this.delete_published(report).await.map(|()| None)?,
            Err(missing) if missing.is_not_found() && options.purge => Some(missing),
            Err(failure) => return Err(failure),
        };
        if options.purge {
            this.purge_trash().await?;
        }
        this.deleted.versions.sort_by_key(|label| Reverse(*label));
        missing.filter(|_| this.deleted.versions.is_empty()).map_or(Ok(this.deleted), Err)
    }

    async fn delete_published(&mut self, mut report: FileReport) -> Result<(), Error> {
        if self.options.dry_run {
            self.client.check_may_delete(&self.deleted.name, &report.manifest.certificate().identity())?;
        }
        if let Some(version) = self.options.version {
            if report.versions.len() > 1 {
                self.deleter = self.deleter.leaving_name();
            }
            let (id, size) = (report.manifest.key().id, report.manifest.body().size);
            return self
                .delete_batch(&[VersionInfo { id, version, size, conflict: false }], &report.holders)
                .await;
        }
        // A new version's label is higher than every label that its publisher saw, so a label above this one
        // marks a later insert.
        let newest = report.versions.iter().map(|info| info.version).max();
        let mut tried = HashSet::new();
        loop {
            let History { versions, is_whole } = self.client.history_of(&report).await?;
            let inserted_since = versions.iter().take_while(|info| Some(info.version) > newest).count();
            // If the list is incomplete, the current version is kept for now. Deleting the others makes room
            // in the list for older versions.
            let due = versions.into_iter().skip(inserted_since + usize::from(!is_whole));
            let due: Vec<_> = due.filter(|info| tried.insert(info.id)).collect();
            for batch in due.rchunks(MAX_DELETED_VERSIONS) {
                self.delete_batch(batch, &report.holders).await?;
            }
            match (is_whole, due.is_empty()) {
                (true, _) => return Ok(()),
                (false, true) => return Err(older_are_unlisted()),
                (false, false) => report = self.client.look_up(&self.deleted.name, None).await?.0,
            }
        }
    }

    async fn purge_trash(&mut self) -> Result<(), Error> {
        let mut trashed = self.client.trash_of(&self.deleted.name).await?;
        trashed.retain(|trashed| self.options.version.is_none_or(|wanted| wanted == trashed.version));
        let check =
            |trashed: &TrashedVersion| self.client.check_may_delete(&trashed.name, &trashed.publisher);
        // An earlier user of the name may have left versions in the trash. That matters only if there is nothing else.
        let (own, others): (Vec<_>, Vec<_>) = trashed.into_iter().partition(|trashed| check(trashed).is_ok());
        if own.is_empty() && self.deleted.versions.is_empty() {
            others.iter().try_for_each(check)?;
        }
        let due: Vec<_> = own
            .iter()
            .map(|trashed| VersionInfo {
                id: trashed.id,
                version: trashed.version,
                size: trashed.size,
                conflict: false,
            })
            .collect();
        for batch in due.chunks(MAX_DELETED_VERSIONS) {
            self.delete_batch(batch, &[]).await?;
        }
        Ok(())
    }

    async fn delete_batch(&mut self, batch: &[VersionInfo], holders: &[Contact]) -> Result<(), Error> {
        let ids: Vec<_> = batch.iter().map(|info| info.id).collect();
        let trash_until = match self.options.dry_run {
            true => self
                .client
                .trust()
                .trash_for()
                .filter(|_| !self.options.purge)
                .map(|period| UnixTime::now() + period),
            false => self.deleter.send(&self.deleted.name, ids, holders).await?,
        };
        self.deleted.trash_until =
            self.deleted.trash_until.take().or(trash_until.map(|until| until.to_string()));
        self.deleted.versions.extend(batch.iter().map(|info| info.version));
        self.deleted.bytes = batch.iter().fold(self.deleted.bytes, |sum, info| sum.saturating_add(info.size));
        Ok(())
    }
}
