//! The options and the result of a fetch.

use std::path::PathBuf;

use hydra_protocol::names::long;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::{Kind, Secret};
use serde::Serialize;

use crate::{Opened, Progress};

/// How to fetch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FetchOptions {
    /// The label of the version to fetch. `None` means the current version.
    pub version: Option<u64>,
    /// The secret with which the version was encrypted, if it is encrypted.
    pub secret: Option<Secret>,
    /// Whether to replace what is at the destination. Chunks that the destination already has are reused.
    pub force: bool,
    /// Where to report progress.
    pub progress: Progress,
    /// Whether a fetch that fails removes what it has written. By default it keeps that, and the next fetch to the
    /// same path resumes from there.
    pub discard_on_failure: bool,
}

/// The result of a fetch.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Fetched {
    /// The version. The size and the digest describe only the part that was fetched.
    #[serde(flatten)]
    pub file: FileInfo,
    /// The path within the version that was fetched, or `None` if the whole version was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inside: Option<String>,
    /// The local path of the result, or `None` if it went into a writer.
    #[serde(skip)]
    pub path: Option<PathBuf>,
    /// The bytes that came over the network. This is less than the size if an earlier fetch or an older copy
    /// supplied some chunks.
    pub received_bytes: u64,
}

impl Fetched {
    pub(super) fn new(opened: &Opened, received_bytes: u64) -> Self {
        let (item, inside) =
            (opened.item(), (!opened.path().is_empty()).then(|| long::display(opened.path())));
        let directory = item.kind == Kind::Directory;
        let file = FileInfo { size: item.size, sha256: item.digest, directory, ..opened.file().clone() };
        Self { file, inside, path: None, received_bytes }
    }
}
