//! Directories and encrypted files, laid out as one stream of bytes under an ordinary index.
//!
//! The stream is the *body*, which is every file's pieces in the order of a walk, then the *table*,
//! which is the pages that describe them, children first, and last the top page. So nodes copy and
//! scrub a tree as they do any file, without keys, and any subtree is one range of each.
//!
//! An [`Item`] states lengths and never an offset: a place is the sum of the lengths before it. So
//! a change leaves every page beside it as it was, and no page can be reached twice.

mod build;
mod capability;
mod item;
mod read;
mod seal;

pub use build::{Builder, Folder, Packed};
pub use capability::{BadCapability, Capability};
use hydra_ndn::tlv::DecodeError;
pub use item::{Item, Kind, Member};
pub use read::{Cursor, Stream, top};
pub use seal::{BadSecret, Key, Secret};

use crate::{Refusal, Status};

/// The layout that this release writes, and the only one that it reads.
const FORMAT: u8 = 1;
/// The most folders that lie inside one another.
pub const MAX_DEPTH: usize = 200;

hydra_ndn::tlv_struct! {
    /// What a manifest says of a stream that is more than a file's own bytes.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Layout {
        /// The version of this layout.
        128 => pub format: u8,
        /// Whether the top is a directory.
        129 => pub is_directory: bool,
        /// Whether every piece and page is encrypted.
        130 => pub is_sealed: bool,
        /// What the files add up to.
        131 => pub size: u64,
        /// Where the table begins.
        132 => pub body_len: u64,
        /// The length of the top page, which ends the stream.
        133 => pub top_len: u32,
    }
}

impl Layout {
    pub(crate) fn fits(&self, stream_len: u64) -> bool {
        self.size <= self.body_len
            && self.body_len.checked_add(self.top_len.into()).is_some_and(|len| len <= stream_len)
    }
}

/// Why a tree cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TreeError {
    /// The publisher signed something that makes no sense.
    #[error("the published tree is malformed: {0}")]
    Malformed(#[from] DecodeError),
    /// It was written by a later release.
    #[error("it is in format {0}, which this release cannot read; upgrade hydra")]
    LaterFormat(u8),
    /// It is encrypted, and no key was given.
    #[error("it is encrypted; reading it takes its capability, or the secret that sealed it")]
    Sealed,
    /// The key does not fit.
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
