//! Directories and encrypted files, laid out as one stream of bytes under an ordinary index.
//!
//! The stream has two parts. The *body* holds the pieces of every file, in depth-first order. The *table*
//! holds the pages that describe them, with each page after those below it and the top page last. Nodes can
//! therefore copy and scrub a tree like any other file, without keys. Any subtree is one range of the body
//! and one range of the table.
//!
//! An [`Item`] records lengths and never an offset. Its offset is the sum of the lengths before it. A change
//! therefore leaves the neighbouring pages as they were, and no page can be reached by two paths.

mod build;
mod capability;
mod item;
mod lookalike;
mod read;
mod resolve;
mod seal;
#[cfg(test)]
mod tests;

pub use build::{Builder, Folder, Packed};
pub use capability::{BadCapability, Capability};
use hydra_ndn::tlv::DecodeError;
pub use item::{Dated, Item, Kind, Member};
pub use read::{Cursor, Stream, top};
pub use resolve::{BrokenLink, LinkProblem, MAX_LINK_HOPS, Resolved, Unresolved};
pub use seal::{BadSecret, Key, Secret};

pub use crate::manifest::Layout;
pub use crate::manifest::Times;
use crate::{Refusal, Status};

/// The layout that this release writes, and the only one that it reads.
const FORMAT: u8 = 1;
/// The deepest nesting of folders that is allowed.
pub const MAX_DEPTH: usize = 200;

/// Why a tree cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TreeError {
    /// The publisher signed a tree that breaks the format's rules.
    #[error("the published tree is malformed: {0}")]
    Malformed(#[from] DecodeError),
    /// The tree was written by a later release, in this format.
    #[error("it is in format {0}, which this release cannot read; upgrade hydra")]
    LaterFormat(u8),
    /// The tree is encrypted, and no key was given.
    #[error("it is encrypted; reading it takes its capability, or the secret that sealed it")]
    Sealed,
    /// The key that was given does not decrypt the tree.
    #[error("it is encrypted, and the capability or secret that was given does not open it")]
    WrongKey,
}

impl From<TreeError> for Refusal {
    fn from(cause: TreeError) -> Self {
        match cause {
            TreeError::Sealed | TreeError::WrongKey => Status::Unauthorized.because(cause),
            _ => Status::BadRequest.because(cause),
        }
    }
}

fn malformed(problem: &'static str) -> TreeError {
    DecodeError::Invalid(problem).into()
}
