//! What can go wrong, in words for a person.

use std::io;
use std::path::{Path, PathBuf};

use hydra_ndn::Name;
use hydra_ndn::face::DialError;
use hydra_ndn::mgmt::ManagementError;
use hydra_protocol::identity::IdentityError;
use hydra_protocol::rollout::FeatureState;
use hydra_protocol::tree::{MAX_DEPTH, TreeError};
use hydra_protocol::{Refusal, Status};
use hydra_transport::{CallError, DownloadError, Unavailable};

use crate::config::ByteSize;
use crate::discovery::DiscoveryError;
use crate::noc::NocError;

/// Why an operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No forwarder took the connection.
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
        /// What happened to the last try.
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
    /// The name is taken by other content.
    #[error("the name exists and holds other content; add --new-version to replace it, or pick another name")]
    Exists,
    /// The file was written to during the insert.
    #[error("{} changed while it was being read, so nothing was published; insert it again when it is at rest", .0.display())]
    Changed(PathBuf),
    /// Fetching would overwrite something.
    #[error("{} exists; add --force to replace it", .0.display())]
    DestinationExists(PathBuf),
    /// A directory would take the place of a folder that has something in it.
    #[error("{} exists; add --force to replace it and delete all else in it, or end it with / to fetch into it", .0.display())]
    FolderExists(PathBuf),
    /// Even when forced, a directory replaces only what looks like a copy of it.
    #[error(
        "{} does not look like a copy of this directory, which has no {other}, so it is not replaced; \
         move that away, or end the folder with / to fetch into it",
        path.display()
    )]
    NotACopy {
        /// The folder.
        path: PathBuf,
        /// A name in it that is not the directory's.
        other: String,
    },
    /// A mirror has something that it did not put there.
    #[error("{} was changed or made here, and is left as it is; move it away, or add --force", .0.display())]
    ChangedLocally(PathBuf),
    /// A mirror would have removed most of its copies on one node's word, and removed none.
    /// It has fetched what it lacked all the same.
    #[error(
        "nothing was removed: the names of {gone} of the mirror's {copies} copies are not listed, but {why}"
    )]
    #[non_exhaustive]
    RemovalNotConfirmed {
        /// How many copies would have gone.
        gone: usize,
        /// How many there were.
        copies: usize,
        /// What is missing, and what to do.
        why: String,
    },
    /// A file was wanted, and this says what was found.
    #[error("it is {0}, and not a file")]
    NotAFile(String),
    /// A directory holds something that is neither a file, a folder nor a link.
    #[error("{} is a {kind}; only files, folders and symbolic links can be published, so move it out of the directory", path.display())]
    SpecialFile {
        /// Where it is.
        path: PathBuf,
        /// What it is.
        kind: &'static str,
    },
    /// A directory is nested beyond the limit.
    #[error("the folders under {} are nested more than {MAX_DEPTH} deep", .0.display())]
    TooDeep(PathBuf),
    /// A new version would publish in the clear what has been encrypted so far.
    #[error(
        "the current version is encrypted; add --encrypt, or --no-encrypt to publish this one in the clear"
    )]
    WasEncrypted,
    /// A new version would be encrypted with another secret than the one before.
    #[error(
        "the current version is encrypted with another secret; name that one with --secret-file, or add --new-secret"
    )]
    OtherSecret,
    /// A directory or an encrypted file cannot be read.
    #[error(transparent)]
    Tree(#[from] TreeError),
    /// The destination's file system is too small.
    #[error("no space left for {}: it needs {needed} and {free} is free", path.display())]
    NoSpace {
        /// The destination.
        path: PathBuf,
        /// What is still to be written.
        needed: ByteSize,
        /// What the file system has.
        free: ByteSize,
    },
    /// No holder supplied a chunk.
    #[error("{0}; see \"hydra query nodes\"")]
    Unavailable(#[from] Unavailable),
    /// A local file could not be read or written.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// What was being done.
        action: &'static str,
        /// To which file.
        path: PathBuf,
        /// What the operating system said.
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

    /// Whether the federation could not be reached at all, so that the same may work later.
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
