//! The errors of the client. Their messages are written for the person who runs the command.

mod destination;
mod source;

use std::io;
use std::path::{Path, PathBuf};

pub use destination::DestinationError;
use hydra_ndn::Name;
use hydra_ndn::face::DialError;
use hydra_ndn::mgmt::ManagementError;
use hydra_protocol::identity::IdentityError;
use hydra_protocol::rollout::FeatureState;
use hydra_protocol::tree::{MAX_DEPTH, TreeError};
use hydra_protocol::{Refusal, Status};
use hydra_transport::{CallError, DownloadError, Unavailable};
pub use source::SourceError;

use crate::config::ByteSize;
use crate::discovery::DiscoveryError;
use crate::noc::NocError;

/// Why an operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No forwarder accepted the connection.
    #[error("no forwarder can be reached ({0}); start one with \"hydra local up\", or name one with --face")]
    NoForwarder(DialError),
    /// The settings name no forwarder, and none was found.
    #[error("no forwarder is set or runs here, and {0}; start a node, or name a forwarder with --face")]
    NotFound(#[from] DiscoveryError),
    /// A forwarder is there, but no node answers behind it.
    #[error(
        "no Hydra node answers under {prefix} ({cause}); check the prefix, and that the nodes are running"
    )]
    NoNode {
        /// The federation's prefix.
        prefix: Name,
        /// Why the last attempt failed.
        cause: String,
    },
    /// The forwarder would not route the configured prefix to this client.
    #[error("cannot register the routable prefix: {0}")]
    Registration(#[from] ManagementError),
    /// A node stopped answering.
    #[error("{0}")]
    Unreachable(String),
    /// A node refused, with one of the protocol's status codes.
    #[error(transparent)]
    Refused(Refusal),
    /// An answer did not pass the trust rules.
    #[error("the answer cannot be trusted: {}", .0.reason)]
    Untrusted(Refusal),
    /// The NOC could not be reached, or refused.
    #[error(transparent)]
    Noc(#[from] NocError),
    /// The anchor, the key or the certificate cannot be read.
    #[error(transparent)]
    Identity(#[from] IdentityError),
    /// The operation needs a key, and the settings name none.
    #[error("this needs an identity to sign with, and the client settings name none; run \"hydra enroll\"")]
    NoIdentity,
    /// The operation needs a feature that is off, or that some node lacks.
    #[error("the feature {0}; see \"hydra query nodes\"")]
    FeatureOff(FeatureState),
    /// An option is out of range.
    #[error("{0}")]
    BadOption(String),
    /// The name already exists with different content.
    #[error("the name exists and holds other content; add --new-version to replace it, or pick another name")]
    Exists,
    /// The file was written to during the insert.
    #[error("{} changed while it was being read, so nothing was published; insert it again when it is at rest", .0.display())]
    Changed(PathBuf),
    /// Fetching would overwrite something.
    #[error("{} exists; add --force to replace it", .0.display())]
    DestinationExists(PathBuf),
    /// Fetching a directory would replace a folder that is not empty.
    #[error("{} exists; add --force to replace it and delete all else in it, or end it with / to fetch into it", .0.display())]
    FolderExists(PathBuf),
    /// The destination folder does not look like a copy of the directory, so it is not replaced even with
    /// `force`.
    #[error(
        "{} does not look like a copy of this directory, which has no {other}, so it is not replaced; \
         move that away, or end the folder with / to fetch into it",
        path.display()
    )]
    NotACopy {
        /// The destination folder.
        path: PathBuf,
        /// A name that is in the folder but not in the directory.
        other: String,
    },
    /// A file in a mirror's folder was created or changed by something other than the mirror.
    #[error("{} was changed or made here, and is left as it is; move it away, or add --force", .0.display())]
    ChangedLocally(PathBuf),
    /// One node's listing would have made a mirror remove most of its copies, and the other nodes did not
    /// confirm it. The mirror removed nothing, but it still fetched what it lacked.
    #[error(
        "nothing was removed: the names of {gone} of the mirror's {copies} copies are not listed, but {why}"
    )]
    #[non_exhaustive]
    RemovalNotConfirmed {
        /// How many copies would have been removed.
        gone: usize,
        /// How many copies the mirror has.
        copies: usize,
        /// Which confirmation is missing, and what the user can do.
        why: String,
    },
    /// The operation needs a file. The text says what was found instead.
    #[error("it is {0}, and not a file")]
    NotAFile(String),
    /// A directory holds something that is neither a file, a folder nor a link.
    #[error("{} is a {kind}; only files, folders and symbolic links can be published, so move it out of the directory", path.display())]
    SpecialFile {
        /// The local path of the special file.
        path: PathBuf,
        /// Its kind, such as "socket" or "named pipe".
        kind: &'static str,
    },
    /// A directory is nested beyond the limit.
    #[error("the folders under {} are nested more than {MAX_DEPTH} deep", .0.display())]
    TooDeep(PathBuf),
    /// The current version is encrypted, and the new one would not be.
    #[error(
        "the current version is encrypted; add --encrypt, or --no-encrypt to publish this one in the clear"
    )]
    WasEncrypted,
    /// The new version would be encrypted with a different secret from the current one.
    #[error(
        "the current version is encrypted with another secret; name that one with --secret-file, or add --new-secret"
    )]
    OtherSecret,
    /// A directory or an encrypted file cannot be read.
    #[error(transparent)]
    Tree(#[from] TreeError),
    /// The destination's file system does not have enough free space.
    #[error("no space left for {}: it needs {needed} and {free} is free", path.display())]
    NoSpace {
        /// The path that was being fetched to.
        path: PathBuf,
        /// The bytes that are still to be written.
        needed: ByteSize,
        /// The free space on the file system.
        free: ByteSize,
    },
    /// No holder supplied a chunk.
    #[error("{0}; see \"hydra query nodes\"")]
    Unavailable(#[from] Unavailable),
    /// A local path cannot take what was fetched.
    #[error(transparent)]
    Destination(#[from] DestinationError),
    /// Local files cannot be published.
    #[error(transparent)]
    Source(#[from] SourceError),
    /// A local file could not be read or written.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// The verb for the message, such as "read" or "write".
        action: &'static str,
        /// The file or folder that the action failed on.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
}

impl Error {
    /// The protocol's status code, if a node refused.
    pub fn status(&self) -> Option<Status> {
        match self {
            Self::Refused(refusal) | Self::Noc(NocError::Refused(refusal)) => Some(refusal.status),
            _ => None,
        }
    }

    /// Whether there is no such name, version or path.
    pub fn is_not_found(&self) -> bool {
        self.status() == Some(Status::NotFound)
    }

    /// Whether the federation could not be reached at all. The same operation may work later.
    pub fn is_offline(&self) -> bool {
        matches!(self, Self::NoForwarder(_) | Self::NoNode { .. } | Self::Unreachable(_))
    }

    pub(crate) fn io(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause }
    }

    pub(crate) fn of_download(destination: &Path) -> impl Fn(DownloadError) -> Self {
        move |cause| match cause {
            DownloadError::Unavailable(cause) => Self::Unavailable(cause),
            DownloadError::BadIndex(cause) => Self::Untrusted(Status::BadRequest.because(cause)),
            DownloadError::Sink(cause) => Self::io("write", destination)(cause),
        }
    }
}

impl From<CallError> for Error {
    fn from(cause: CallError) -> Self {
        match cause {
            CallError::Refused(refusal) => Self::Refused(refusal),
            CallError::Untrusted(refusal) => Self::Untrusted(refusal),
            CallError::Unreachable { .. } => Self::Unreachable(cause.to_string()),
        }
    }
}
