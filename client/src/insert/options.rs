//! The options of an insert, and its result.

use hydra_protocol::FileName;
use hydra_protocol::chunker::Chunker;
use hydra_protocol::manifest::{MAX_COPIES, MAX_MEDIA_TYPE_BYTES, MAX_SUBJECT_BYTES, Manifest};
use hydra_protocol::query::FileInfo;
use hydra_protocol::signed::Signed;
use hydra_protocol::tree::{Capability, Secret};
use serde::Serialize;

use super::survey::Omissions;
use crate::{Error, Progress};

/// How to insert.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct InsertOptions {
    /// How many copies to keep, from 1 to 9. `None` means the policy's number.
    pub copies: Option<u8>,
    /// Whether to wait for every copy rather than for the policy's minimum.
    pub wait_all: bool,
    /// Whether to add a version if the name exists.
    pub new_version: bool,
    /// How many versions to keep from now on. 0 means all of them. `None` means the number in the previous
    /// version, or else the policy's number.
    pub keep: Option<u32>,
    /// A media type such as `text/csv`. If this is `None`, it is guessed from the file's name.
    pub media_type: Option<String>,
    /// A one-line description, of at most 512 bytes.
    pub subject: Option<String>,
    /// The file from which this one was derived.
    pub parent: Option<FileName>,
    /// The secret with which to encrypt the version. Versions share chunks only if they use the same secret.
    pub secret: Option<Secret>,
    /// Whether a version that is not encrypted may follow one that is.
    pub in_the_clear: bool,
    /// Whether `secret` may differ from the secret of the previous version.
    pub new_secret: bool,
    /// How to cut the file into chunks. By default a version is cut like the previous one, so that they share
    /// chunks, and the first version of a tar is cut at 32 KiB.
    pub chunker: Chunker,
    /// Whether to publish what the symbolic links in a directory lead to, in place of the links.
    pub follow_links: bool,
    /// Patterns for what to leave out of a directory, as in `rsync --exclude`. A pattern matches the end of a path,
    /// unless it begins with a slash. One that ends with a slash matches only folders.
    pub exclude: Vec<String>,
    /// Whether each holder must store all of the version, however large. It is otherwise spread over the nodes.
    pub whole: bool,
    /// Where to report progress.
    pub progress: Progress,
    /// The version whose content is published again, by a rollback or a copy. Its times are carried over.
    pub(crate) copy_of: Option<Signed<Manifest>>,
}

/// What an insert published.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Inserted {
    /// The version, with the nodes that had synced it when the insert returned.
    #[serde(flatten)]
    pub file: FileInfo,
    /// The bytes that were sent. Chunks that the holders already had are not sent.
    pub sent_bytes: u64,
    /// The bytes that did not have to be sent, because the holders already had them.
    pub saved_bytes: u64,
    /// Whether the version is spread over the nodes. Its `holders` are then those of one part, and every other part has
    /// at least as many.
    pub is_spread: bool,
    /// Whether the name already held exactly these bytes, so that no version was added.
    pub unchanged: bool,
    /// For an encrypted version, the capability with which anyone can read it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capability: Option<Capability>,
    /// The labels of the old versions that were deleted because they exceeded the number to keep.
    pub pruned: Vec<u64>,
    /// Why some old versions could not be deleted. The insert of the next version tries again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_pruned: Option<String>,
    /// Whether this version is empty, and follows one that is not. The program that wrote it may have failed, so no
    /// old version was deleted.
    pub emptied: bool,
    /// What a directory had besides the content that was published.
    #[serde(flatten)]
    pub omissions: Omissions,
}

impl InsertOptions {
    pub(super) fn check(&self) -> Result<(), Error> {
        let over = |text: &Option<String>, limit| text.as_ref().is_some_and(|text| text.len() > limit);
        let problem = match () {
            () if self.copies.is_some_and(|copies| !(1..=MAX_COPIES).contains(&copies)) => {
                format!("the number of copies must be from 1 to {MAX_COPIES}")
            }
            () if over(&self.subject, MAX_SUBJECT_BYTES) => {
                format!("the subject is over {MAX_SUBJECT_BYTES} bytes")
            }
            () if over(&self.media_type, MAX_MEDIA_TYPE_BYTES) => {
                format!("the media type is over {MAX_MEDIA_TYPE_BYTES} bytes")
            }
            () => return Ok(()),
        };
        Err(Error::BadOption(problem))
    }
}
