//! The options of a copy or a move, and its result.

use hydra_protocol::FileName;
use hydra_protocol::manifest::Manifest;
use serde::Serialize;

/// How to copy or move.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CopyOptions {
    /// For a copy of one name, the label of the version to copy in place of the current one.
    pub version: Option<u64>,
    /// Whether to add to the new name's versions if it exists and holds other content.
    pub new_version: bool,
    /// Whether content that is not encrypted may take over from content that is.
    pub in_the_clear: bool,
    /// Whether to wait for every copy rather than for the policy's minimum.
    pub wait_all: bool,
    /// Whether only to make the checks, and report what would be done.
    pub dry_run: bool,
}

/// What a copy or a move did.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Copied {
    /// The old name.
    pub from: FileName,
    /// The new name.
    pub name: FileName,
    /// The size of the current version's content.
    pub size: u64,
    /// How many versions were carried over. A copy takes one, and a move takes them all.
    pub versions: u64,
    /// The label of the version that was current under the new name, if this took over from one.
    pub replaced: Option<u64>,
    /// Whether the new name had all of this already.
    pub unchanged: bool,
    /// The labels of the new name's old versions that were deleted because they exceeded the number to keep.
    pub pruned: Vec<u64>,
    /// Why some of those could not be deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_pruned: Option<String>,
}

impl Copied {
    pub(super) fn new(source: &Manifest, to: &FileName, versions: usize) -> Self {
        Self {
            from: source.name.clone(),
            name: to.clone(),
            size: source.content_size(),
            versions: versions as u64,
            replaced: None,
            unchanged: false,
            pruned: Vec::new(),
            not_pruned: None,
        }
    }
}
