//! Keeping empty versions from pushing out the versions that have content.
//!
//! A program that fails leaves an empty stream, file or folder, and the insert that follows cannot tell that from
//! success. So an empty version never causes content to be pruned, and it is the first to be pruned itself.

use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::{FileReport, MAX_REPORTED_VERSIONS, VersionInfo};

use super::options::Inserted;
use crate::{Client, Error};

/// The most manifests that one insert looks up to find out whether their versions are empty.
const MAX_LOOKUPS: usize = 64;
/// An empty folder or an empty encrypted file is stored in fewer bytes than this.
const MAX_EMPTY_STREAM_BYTES: u64 = 256;

/// What becomes of the older versions when one is added.
pub(super) enum Retention {
    /// The new version is empty and the older ones are not, so they all stay.
    KeepAll,
    /// Prune by this report on the name, whose versions are listed with the most valuable first.
    Prune(Box<FileReport>),
}

impl Client {
    /// Decides for a version that follows `previous`. `keep` is the number of versions that it asks to keep.
    pub(super) async fn retention(
        &self,
        previous: &FileReport,
        is_empty: bool,
        keep: Option<u32>,
    ) -> Result<Retention, Error> {
        let current = previous.manifest.body();
        if is_empty && current.content_size() > 0 {
            return Ok(Retention::KeepAll);
        }
        let (mut report, mut lookups) = (previous.clone(), 0..MAX_LOOKUPS);
        // A full list is continued from its last version, so it must stay in order.
        if !is_empty && report.versions.len() >= MAX_REPORTED_VERSIONS {
            return Ok(Retention::Prune(report.into()));
        }
        let due = self.versions_beyond_keep(Some(previous), keep).await?;
        if is_empty {
            for label in due {
                let is_plain_and_empty =
                    report.versions.iter().any(|info| (info.version, info.size) == (label, 0));
                if !(is_plain_and_empty
                    || (lookups.next().is_some() && self.is_empty(current, label).await?))
                {
                    return Ok(Retention::KeepAll);
                }
            }
        } else if !due.is_empty() && due.len() < report.versions.len() {
            let mut empty = Vec::new();
            for info @ VersionInfo { version, size, .. } in std::mem::take(&mut report.versions) {
                let may_be_empty = current.layout.is_some() && size <= MAX_EMPTY_STREAM_BYTES;
                match size == 0
                    || (may_be_empty && lookups.next().is_some() && self.is_empty(current, version).await?)
                {
                    true => empty.push(info),
                    false => report.versions.push(info),
                }
            }
            report.versions.extend(empty);
        }
        Ok(Retention::Prune(report.into()))
    }

    /// The labels of the versions that would be pruned if one with the content of `next` were added after `previous`.
    pub(crate) async fn versions_to_prune(
        &self,
        next: &Manifest,
        previous: Option<&FileReport>,
        keep: Option<u32>,
    ) -> Result<Vec<u64>, Error> {
        let Some(previous) = previous else { return Ok(Vec::new()) };
        match self.retention(previous, next.content_size() == 0, keep).await? {
            Retention::KeepAll => Ok(Vec::new()),
            Retention::Prune(report) => self.versions_beyond_keep(Some(&report), keep).await,
        }
    }

    async fn is_empty(&self, current: &Manifest, label: u64) -> Result<bool, Error> {
        match self.look_up(&current.name, Some(label)).await {
            Err(deleted) if deleted.is_not_found() => Ok(true),
            found => Ok(found?.1.content_size() == 0),
        }
    }

    /// Deletes the versions that are no longer kept now that `newest` is published, and completes the result.
    pub(super) async fn prune_after(
        &self,
        mut inserted: Inserted,
        sent_bytes: u64,
        newest: &Manifest,
        previous: Option<&FileReport>,
    ) -> Inserted {
        inserted.sent_bytes = sent_bytes;
        inserted.saved_bytes = inserted.saved_bytes.saturating_sub(sent_bytes);
        let Some(previous) = previous else { return inserted };
        let outcome = match self.retention(previous, newest.content_size() == 0, newest.keep).await {
            Ok(Retention::KeepAll) => return Inserted { emptied: true, ..inserted },
            Ok(Retention::Prune(report)) => self.prune(newest, Some(&report), &mut inserted.pruned).await,
            Err(cause) => Err(cause),
        };
        Inserted { not_pruned: outcome.err().map(|cause| cause.to_string()), ..inserted }
    }
}
