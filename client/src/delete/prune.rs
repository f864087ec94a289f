//! Deleting the versions beyond those that a name keeps.
//!
//! The publisher has to do this, because no node can sign a deletion for a user.

use std::collections::HashSet;

use hydra_protocol::command::MAX_DELETED_VERSIONS;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::{FileReport, VersionInfo};
use hydra_protocol::{FileName, Status};

use super::deleter::Deleter;
use crate::history::older_are_unlisted;
use crate::{Client, Error, History};

impl Client {
    /// The labels of the versions that [`Self::prune`] would delete if one more were added after `previous`. `keep` is
    /// the number that the insert asks for, if it asks for one.
    pub(crate) async fn versions_beyond_keep(
        &self,
        previous: Option<&FileReport>,
        keep: Option<u32>,
    ) -> Result<Vec<u64>, Error> {
        let Some(report) = previous else { return Ok(Vec::new()) };
        let current = report.manifest.body();
        let Some(kept) = self.earlier_versions_kept(&current.name, keep.or(current.keep)) else {
            return Ok(Vec::new());
        };
        Ok(self.history_of(report).await?.versions.iter().skip(kept).rev().map(|info| info.version).collect())
    }

    /// Deletes the versions before `newest` that exceed the number to keep, and adds their labels to
    /// `pruned`. `previous` is the report on the name from before `newest` was published.
    pub(crate) async fn prune(
        &self,
        newest: &Manifest,
        previous: Option<&FileReport>,
        pruned: &mut Vec<u64>,
    ) -> Result<(), Error> {
        let kept_before = self.earlier_versions_kept(&newest.name, newest.keep);
        let Some((kept_before, mut report)) = kept_before.zip(previous.cloned()) else { return Ok(()) };
        let (deleter, mut tried, mut outcome) =
            (Deleter::new(self, false).leaving_name(), HashSet::new(), Ok(()));
        loop {
            let History { versions, is_whole } = self.history_of(&report).await?;
            let earlier = versions.into_iter().skip_while(|info| info.version >= newest.version);
            let mut due: Vec<_> = earlier.skip(kept_before).filter(|info| tried.insert(info.id)).collect();
            due.reverse();
            for batch in due.chunks(MAX_DELETED_VERSIONS) {
                match delete_own(deleter, &report, batch, pruned).await {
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

    /// How many versions are kept beside the newest, or `None` if all are.
    pub(crate) fn earlier_versions_kept(&self, name: &FileName, keep: Option<u32>) -> Option<usize> {
        let trust = self.trust();
        let is_pinned = trust.policy().pins.iter().any(|pin| pin.contains(name));
        let keep = keep.or(trust.policy().keep_versions.filter(|_| !is_pinned))?;
        (keep as usize).checked_sub(1)
    }
}

/// Deletes the versions in `batch` that the user may delete. A node refuses a whole batch if one version
/// belongs to another publisher, so the versions are then tried one at a time.
async fn delete_own(
    deleter: Deleter<'_>,
    report: &FileReport,
    batch: &[VersionInfo],
    deleted: &mut Vec<u64>,
) -> Result<(), Error> {
    let is_unauthorized = |cause: &Error| cause.status() == Some(Status::Unauthorized);
    let delete = |versions: &[VersionInfo]| {
        let ids: Vec<_> = versions.iter().map(|info| info.id).collect();
        deleter.send(&report.manifest.body().name, ids, &report.holders)
    };
    match delete(batch).await {
        Err(refusal) if is_unauthorized(&refusal) && batch.len() > 1 => {}
        whole => return whole.map(|_| deleted.extend(batch.iter().map(|info| info.version))),
    }
    let mut outcome = Ok(());
    for info in batch {
        match delete(std::slice::from_ref(info)).await {
            Ok(_) => deleted.push(info.version),
            Err(refusal) if is_unauthorized(&refusal) => outcome = Err(refusal),
            Err(failure) => return Err(failure),
        }
    }
    outcome
}
