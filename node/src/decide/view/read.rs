//! Reading the view, wherever it is kept.

use std::cmp::Reverse;
use std::sync::Arc;
use std::{io, iter};

use hydra_protocol::catalogue::{CopyState, VersionEntry};
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::{FileName, Namespace, Refusal, Status};

use super::summary::Summary;
use super::version::{EntryState, OwnedVersion};

/// Why the view cannot be read. After one such error, every later read of that view fails too.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the catalogue cannot be read: {0}")]
pub struct ViewError(pub Arc<str>);

/// The status makes a client try another node.
impl From<ViewError> for Refusal {
    fn from(error: ViewError) -> Self {
        Status::NodeDisconnect.because(error)
    }
}

impl From<ViewError> for io::Error {
    fn from(error: ViewError) -> Self {
        Self::other(error)
    }
}

/// Which entries a scan returns. The catalogue has an index for each selection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selection {
    All,
    /// The entries that are deleted or whose insert has not arrived, and the loose extents.
    Tombstones,
    /// The versions that some node has claimed, or that have more or fewer stored copies than they want.
    /// Whether the holders are alive plays no part.
    Unsettled,
    /// The versions in the trash.
    Trash,
}

impl Selection {
    pub fn includes(self, entry: &VersionEntry) -> bool {
        match self {
            Self::All => true,
            Self::Tombstones => entry.version().is_none(),
            Self::Trash => entry.version().is_some_and(|version| version.is_in_trash()),
            Self::Unsettled => entry.version().is_some_and(|version| {
                version.holders(CopyState::Claimed).next().is_some()
                    || version.holders(CopyState::Stored).count() != usize::from(version.facts.copies)
            }),
        }
    }
}

/// Where a scan begins.
#[derive(Clone, Copy, Debug, Default)]
pub struct Start<'a> {
    /// Names that sort before this text are left out.
    pub name: &'a str,
    /// If given, the versions of `name` itself are left out up to and including this one.
    pub after: Option<VersionId>,
}

impl<'a> Start<'a> {
    /// After `key`, or at the beginning.
    pub fn after(key: Option<&'a VersionKey>) -> Self {
        key.map(|key| Self { name: key.name.as_str(), after: Some(key.id) }).unwrap_or_default()
    }

    /// At the first name that may be under `prefix` and that comes after `after`.
    pub fn of_listing(prefix: &'a Namespace, after: Option<&'a FileName>) -> Self {
        match after.map(FileName::as_str).filter(|after| *after >= prefix.as_str()) {
            Some(name) => Self { name, after: Some(VersionId([u8::MAX; 32])) },
            None => Self { name: prefix.as_str(), after: None },
        }
    }
}

/// A view that can be read. Everything that it returns is owned.
pub trait View {
    /// All that is known of one key.
    fn entry(&self, key: &VersionKey) -> Result<Option<Arc<VersionEntry>>, ViewError>;

    /// All that is known of one name, in the order of the ids.
    fn entries_of(&self, name: &FileName) -> Result<Vec<Arc<VersionEntry>>, ViewError>;

    /// The selected entries, in the order of their keys. The view may change during a scan, but the entries
    /// of any one name are all from the same moment. A scan ends after an error.
    fn scan(
        &self,
        selection: Selection,
        start: Start<'_>,
    ) -> impl Iterator<Item = Result<Arc<VersionEntry>, ViewError>>;

    /// The totals as they are now. Do not keep them: a change has to copy them while they are shared.
    fn summary(&self) -> Arc<Summary>;

    /// The error that a read has met, if any has.
    fn failure(&self) -> Option<ViewError>;

    /// One version, if it exists. Unlike the methods that take a name, this also finds one in the trash.
    fn version(&self, key: &VersionKey) -> Result<Option<OwnedVersion>, ViewError> {
        Ok(self.entry(key)?.and_then(OwnedVersion::new))
    }

    /// A file's versions, the current one first.
    fn versions(&self, name: &FileName) -> Result<Vec<OwnedVersion>, ViewError> {
        let mut versions: Vec<_> =
            self.entries_of(name)?.into_iter().filter_map(OwnedVersion::published).collect();
        versions.sort_by_key(|version| Reverse(version.as_version().precedence()));
        Ok(versions)
    }

    /// Whether a version has been deleted, and not yet forgotten.
    fn is_deleted(&self, key: &VersionKey) -> Result<bool, ViewError> {
        Ok(self.entry(key)?.is_some_and(|entry| entry.is_deleted()))
    }

    /// The selected entries under `prefix`, from `start` on.
    fn scan_under<'a>(
        &'a self,
        selection: Selection,
        prefix: &'a Namespace,
        start: Start<'a>,
    ) -> impl Iterator<Item = Result<Arc<VersionEntry>, ViewError>> {
        let is_past = |entry: &Arc<VersionEntry>| !entry.key.name.as_str().starts_with(prefix.as_str());
        self.scan(selection, start)
            .take_while(move |entry| !entry.as_ref().is_ok_and(is_past))
            .filter(|entry| entry.as_ref().map_or(true, |entry| prefix.contains(&entry.key.name)))
    }

    /// Every version of every file under `prefix` whose name comes after `after`, in the order of their keys.
    fn versions_under<'a>(
        &'a self,
        prefix: &'a Namespace,
        after: Option<&'a FileName>,
    ) -> impl Iterator<Item = Result<OwnedVersion, ViewError>> {
        self.scan_under(Selection::All, prefix, Start::of_listing(prefix, after))
            .filter_map(|entry| entry.map(OwnedVersion::published).transpose())
    }

    /// The current version of each file under `prefix` whose name comes after `after`, in order.
    fn list<'a>(
        &'a self,
        prefix: &'a Namespace,
        after: Option<&'a FileName>,
    ) -> impl Iterator<Item = Result<OwnedVersion, ViewError>> {
        let mut versions = self.versions_under(prefix, after).peekable();
        iter::from_fn(move || {
            let mut current = versions.next()?;
            // An error takes the place of the file, since the version that could not be read may be its newest.
            while let Ok(best) = &current
                && let Some(next) = versions
                    .next_if(|next| !next.as_ref().is_ok_and(|next| next.key().name != best.key().name))
            {
                if !next
                    .as_ref()
                    .is_ok_and(|next| next.as_version().precedence() < best.as_version().precedence())
                {
                    current = next;
                }
            }
            Some(current)
        })
    }
}
