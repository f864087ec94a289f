//! Going through the versions that a folder holds, for either kind of export.

use std::path::PathBuf;

use anyhow::Result;
use futures_util::future::BoxFuture;
use hydra_client::ChunkSource;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::group::GroupMessage;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::{FileName, Namespace};
use hydra_transport::Unavailable;
use serde::Serialize;

use super::{Casualty, OfflineFolder};
use crate::decide::view::{CopyState, View, ViewMut};

/// What [`export`](super::export()) wrote, and what it could not.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Exported {
    /// How many versions were written.
    pub files: u64,
    /// What they add up to.
    pub bytes: u64,
    /// How many versions the folder knows of and has no copy of.
    pub elsewhere: u64,
    /// Whether the files had to be found by their manifests alone, so that some deleted ones may be among them.
    pub catalogue_is_damaged: bool,
    /// The copies that could not be written.
    pub failed: Vec<Casualty>,
}

/// A version of which the folder has a copy, and where it goes.
pub(super) struct HeldVersion {
    pub key: VersionKey,
    /// A relative path with no `.` or `..` in it.
    pub path: PathBuf,
    /// Whether the path has the version's label after the name.
    pub is_labelled: bool,
    /// Whether the labelled path is also some other file's name, or a folder above one.
    pub is_taken: bool,
}

/// Has `write` export each version under `prefix` that the folder holds, and return its size.
/// An inner error fails that version alone, and an outer one ends the export.
pub(super) fn each_held_version(
    offline: &OfflineFolder,
    prefix: &Namespace,
    mut write: impl FnMut(HeldVersion) -> Result<Result<u64>>,
) -> Result<Exported> {
    let mut exported = Exported { catalogue_is_damaged: offline.has_gaps()?, ..Exported::default() };
    let mut view = offline.core.view().clone();
    if exported.catalogue_is_damaged {
        for record in offline.store.statements() {
            let (author, records) = (offline.store.holder().clone(), vec![record?]);
            view.apply(&GroupMessage { author, sequence: 0, policy_version: 0, records })?;
        }
    }
    let has_files = |prefix: &Namespace, after: Option<&FileName>| {
        view.list(prefix, after).next().transpose().map(|file| file.is_some())
    };
    for version in view.versions_under(prefix, None) {
        let version = version?;
        let (key, name) = (version.key().clone(), &version.key().name);
        let is_kept = version.as_version().state_at(offline.store.holder()) == Some(CopyState::Stored);
        // A copy that was dropped or never announced may be whole all the same.
        if !is_kept && !offline.store.has_version(key.id)? {
            exported.elsewhere += 1;
            continue;
        }
        let as_folder: Namespace = name.as_str().parse()?;
        let is_plain = view.versions(name)?.first() == Some(&version) && !has_files(&as_folder, Some(name))?;
        let path = if is_plain {
            name.as_str().into()
        } else {
            format!("{}.v{}", name.as_str(), version.facts().version)
        };
        let is_taken = !is_plain && path.parse().map_or(Ok(false), |labelled| has_files(&labelled, None))?;
        let path = path.trim_start_matches('/').into();
        match write(HeldVersion { key: key.clone(), path, is_labelled: !is_plain, is_taken })? {
            Ok(size) => (exported.files, exported.bytes) = (exported.files + 1, exported.bytes + size),
            Err(cause) => exported.failed.push(Casualty { name: key.name, problem: format!("{cause:#}") }),
        }
    }
    Ok(exported)
}

impl ChunkSource for OfflineFolder {
    fn chunk(&self, wanted: ChunkRef) -> BoxFuture<'_, Result<Chunk, Unavailable>> {
        let damaged =
            |cause: anyhow::Error| Unavailable::at(self.store.holder().node.clone(), cause.to_string());
        Box::pin(std::future::ready(self.intact(wanted).map_err(damaged)))
    }
}
