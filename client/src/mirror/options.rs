//! The options of a mirror, and what it reports.

use hydra_protocol::FileName;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::Secret;
use serde::Serialize;

use crate::{Fetched, PlannedChange, Progress};

/// How to mirror.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MirrorOptions {
    /// The secret for the user's own encrypted files. Other encrypted files are listed but not fetched.
    pub secret: Option<Secret>,
    /// Whether to replace or remove a copy that was changed locally. The first pass then reads every copy.
    pub force: bool,
    /// Whether to remove the copies of names that have been deleted. If that is most of the copies,
    /// most of the federation's nodes must confirm it, and at least two.
    pub delete: bool,
    /// Whether to remove most of the copies without that confirmation. They are still kept if any node lists
    /// one of their names.
    pub allow_mass_delete: bool,
    /// Whether to change nothing on disk, and to report each change as [`MirrorEvent::Planned`] instead.
    pub dry_run: bool,
    /// Where each pass reports its progress. It counts a name as one file, even if it is a directory.
    pub progress: Progress,
}

/// Something that a pass did or found.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
#[non_exhaustive]
pub enum MirrorEvent {
    /// The mirror lacks this version. A pass reports all of these before it fetches any content.
    Post(FileInfo),
    /// A version's content is now in the mirror.
    Fetched(Fetched),
    /// The copy of a deleted name was removed.
    Removed {
        /// The name that was deleted from the federation.
        name: FileName,
    },
    /// A version is encrypted, and the mirror's secret does not open it.
    Sealed {
        /// The name of the encrypted file.
        name: FileName,
    },
    /// One name could not be updated, or its copy was changed locally. The next pass tries again.
    Failed {
        /// The name that could not be updated.
        name: FileName,
        /// The error's message.
        error: String,
    },
    /// A dry run would change a name's copy.
    #[non_exhaustive]
    Planned {
        /// The name whose copy would change.
        name: FileName,
        /// What would happen, and to which path.
        #[serde(flatten)]
        change: PlannedChange,
    },
}
