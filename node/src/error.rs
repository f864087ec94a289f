//! Why a node cannot run.

use std::fmt::Display;
use std::io;

use hydra_protocol::Refusal;
use hydra_protocol::identity::IdentityError;

/// Why a node cannot run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A file, a folder or an address cannot be used.
    #[error("{what}: {cause}")]
    Io {
        /// The file, folder or address.
        what: String,
        /// What the operating system said.
        cause: io::Error,
    },
    /// The anchor, the key or the certificate cannot be read.
    #[error(transparent)]
    Identity(#[from] IdentityError),
    /// The node has no certificate, and its invitation cannot be used.
    #[error("{0:#}")]
    Enrolment(anyhow::Error),
    /// The anchor, the key and the certificate do not fit together, or do not fit the policy.
    #[error("{}", .0.reason)]
    Untrusted(#[from] Refusal),
    /// One of the node's tasks panicked. The node stops, because it would not work properly without that task.
    #[error("a task of the node failed: {0}")]
    Crashed(#[from] tokio::task::JoinError),
    /// A setting from outside the node's file is wrong.
    #[error("{setting}: {problem}")]
    Setting {
        /// The name of its environment variable.
        setting: &'static str,
        /// What is wrong with it.
        problem: String,
    },
}

impl StartError {
    pub(crate) fn io(what: impl Display) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Io { what: what.to_string(), cause }
    }
}
