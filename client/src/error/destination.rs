//! What can be wrong with the place that a fetch or a mirror writes to.

use std::path::PathBuf;

/// Why a local path cannot take what was fetched.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DestinationError {
    /// The file system takes two different names for the same one. Nothing was overwritten.
    #[error(
        "{} collides with {}, because this file system does not tell the two names apart (it ignores letter \
         case or the Unicode form); fetch one of them by itself to another path, or use another file system",
        path.display(),
        other.display()
    )]
    #[non_exhaustive]
    Collision {
        /// The path that was to be written.
        path: PathBuf,
        /// The path that is already there.
        other: PathBuf,
    },
    /// Another fetch to the same path came first, on a file system whose locks did not keep the two apart.
    #[error("another fetch to {} ran at the same time, so this one has changed nothing there", .0.display())]
    Overtaken(PathBuf),
    /// A folder is needed where there is something else.
    #[error("{} is not a folder; move it away, or pick another folder", .0.display())]
    NotAFolder(PathBuf),
}
