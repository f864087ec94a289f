//! Going through the versions that some folders hold, for either kind of export.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use hydra_client::{OpenOptions, Opened};
use hydra_protocol::index::Walk;
use hydra_protocol::{FileName, Namespace};
use serde::Serialize;

use super::Casualty;
use super::folders::{Folders, VersionSource};
use super::gaps::{self, Incomplete};
use crate::decide::view::{CopyState, OwnedVersion, View};

/// Of the versions that only other nodes hold, no more than this many are listed.
const MAX_LISTED_ELSEWHERE: u64 = 10_000;

/// What [`export`](super::export()) wrote, and what it could not.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Exported {
    /// How many versions were written.
    pub files: u64,
    /// What they add up to.
    pub bytes: u64,
    /// How many versions the folders know of and hold no part of.
    pub elsewhere: u64,
    /// Whether the files had to be found by their manifests alone, so that some deleted ones may be among them.
    pub catalogue_is_damaged: bool,
    /// The versions that the folders hold, in whole or in part, and that could not be written.
    pub failed: Vec<Casualty>,
    /// For each of those that lacks bytes, which bytes they are and who held them.
    pub incomplete: Vec<Incomplete>,
    /// The same for the first 10,000 of the versions that `elsewhere` counts.
    pub only_elsewhere: Vec<Incomplete>,
}

/// A version of which the folders have every chunk, and where it goes.
pub(super) struct HeldVersion {
    source: Arc<VersionSource>,
    /// A relative path with no `.` or `..` in it.
    pub path: PathBuf,
    /// Whether the path has the version's label after the name.
    pub is_labelled: bool,
    /// Whether the labelled path is also some other file's name, or a folder above one.
    pub is_taken: bool,
}

impl HeldVersion {
    fn new(view: &impl View, version: &OwnedVersion, source: VersionSource) -> Result<Self> {
        let has_files = |prefix: &Namespace, after: Option<&FileName>| {
            view.list(prefix, after).next().transpose().map(|file| file.is_some())
        };
        let name = &version.key().name;
        let as_folder: Namespace = name.as_str().parse()?;
        let is_plain = view.versions(name)?.first() == Some(version) && !has_files(&as_folder, Some(name))?;
        let path = if is_plain {
            name.as_str().into()
        } else {
            format!("{}.v{}", name.as_str(), version.facts().version)
        };
        let is_taken = !is_plain && path.parse().map_or(Ok(false), |labelled| has_files(&labelled, None))?;
        let path = path.trim_start_matches('/').into();
        Ok(Self { source: Arc::new(source), path, is_labelled: !is_plain, is_taken })
    }

    pub fn name(&self) -> &FileName {
        &self.source.manifest.name
    }

    pub async fn open(&self, options: &OpenOptions) -> Result<Opened, hydra_client::Error> {
        Opened::from_source(self.source.manifest.clone(), self.source.clone(), options).await
    }
}

/// Has `write` export each version under `prefix` that the folders hold, and return its size.
/// An inner error fails that version alone, and an outer one ends the export.
pub(super) fn each_held_version(
    folders: &Arc<Folders>,
    prefix: &Namespace,
    mut write: impl FnMut(HeldVersion) -> Result<Result<u64>>,
) -> Result<Exported> {
    let mut exported = Exported { catalogue_is_damaged: folders.has_gaps, ..Exported::default() };
    for version in folders.view.versions_under(prefix, None) {
        let version = version?;
        let source = VersionSource::new(folders, &version);
        let lacking = find_lacking(&folders.view, &version, source.as_ref().ok())?;
        let outcome = match source {
            // A copy that was dropped or never announced may be whole all the same.
            Ok(source) if lacking.gaps.is_empty() => {
                write(HeldVersion::new(&folders.view, &version, source)?)?
            }
            _ if !hold_a_part(folders, &version)? => {
                exported.elsewhere += 1;
                exported
                    .only_elsewhere
                    .extend((exported.elsewhere <= MAX_LISTED_ELSEWHERE).then_some(lacking));
                continue;
            }
            source => {
                let cause = source.err().unwrap_or_else(|| anyhow::Error::msg(lacking.describe()));
                exported.incomplete.push(lacking);
                Err(cause)
            }
        };
        match outcome {
            Ok(size) => (exported.files, exported.bytes) = (exported.files + 1, exported.bytes + size),
            Err(cause) => exported
                .failed
                .push(Casualty { name: version.key().name.clone(), problem: format!("{cause:#}") }),
        }
    }
    Ok(exported)
}

/// Whether the logs say that one of the folders has the version's content, or an extent of it.
fn hold_a_part(folders: &Folders, version: &OwnedVersion) -> Result<bool> {
    let Some(extents) = version.extents() else {
        return Ok(version.as_version().holders(CopyState::Stored).any(|holder| folders.include(holder)));
    };
    for extent in extents.read(&folders.view, 0) {
        if extent?.holders().any(|holder| folders.include(holder)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// It reads index pages, and no content. With no `source`, the whole version is lacking.
fn find_lacking(
    view: &impl View,
    version: &OwnedVersion,
    source: Option<&VersionSource>,
) -> Result<Incomplete> {
    let facts = version.facts();
    let mut lacking = Incomplete::new(version.key().name.clone(), facts.version, facts.size);
    let mut add = |range: Range<u64>| {
        let extents = version.extents();
        let extent =
            extents.as_ref().and_then(|extents| extents.read(view, range.start).next()).transpose()?;
        match extent.filter(|extent| extent.range.start <= range.start && range.end <= extent.range.end) {
            Some(extent) => lacking.add(range, extent.holders()),
            None => lacking.add(range, version.as_version().holders(CopyState::Stored)),
        }
        Ok(())
    };
    match source {
        Some(source) => {
            let walk = Walk::new(source.manifest.root_entry());
            gaps::find(walk, |page| source.intact(page), |chunk| source.has(chunk), add)?;
        }
        None => add(0..facts.size)?,
    }
    Ok(lacking)
}
