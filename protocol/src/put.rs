//! Publishing a small version with one command, which carries the manifest and the bytes.

use bytes::Bytes;
use hydra_ndn::tlv::DecodeError;

use crate::chunk::{Chunk, ChunkRef};
use crate::command::{Insert, UploadId};
use crate::index::{Visit, Walk};
use crate::manifest::{Manifest, Role};
use crate::signed::Signed;

/// The most bytes in an encoded [`Put`]. With the longest names and a certificate, it then still fits one Interest.
pub const MAX_PUT_BYTES: usize = 7000;

hydra_ndn::tlv_struct! {
    /// A whole upload. The reply is a [`Committed`](crate::command::Committed). Sending it again does no harm.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct Put {
        /// Random bytes that the client chooses, by which a repeated command is recognised.
        128 => pub upload: UploadId,
        /// The publisher's manifest. The same user must sign the command.
        6 => pub manifest: Signed<Manifest>,
        /// Every chunk of the version, index pages included, in any order.
        129 => pub chunks: Vec<Bytes>,
        /// Whether the reply waits for every copy, and not only for the policy's minimum.
        130 => pub wait_all: bool,
    }
}

impl Put {
    /// `chunks` must include the index pages.
    pub fn new(upload: UploadId, manifest: Signed<Manifest>, chunks: &[Chunk], wait_all: bool) -> Self {
        Self {
            upload,
            manifest,
            chunks: chunks.iter().map(|chunk| chunk.bytes().clone()).collect(),
            wait_all,
        }
    }

    /// The [`Insert`] that would have opened this upload.
    pub fn as_insert(&self) -> Insert {
        let Manifest { name, generation, size, copies, .. } = self.manifest.body();
        Insert {
            upload: self.upload,
            name: name.clone(),
            generation: *generation,
            size: Some(*size),
            copies: *copies,
            wait_all: self.wait_all,
            source: None,
            hint: None,
        }
    }

    /// Hashes the chunks, and returns those that the manifest's index refers to. It fails if one is missing.
    /// The manifest's signature is not checked here.
    pub fn checked_chunks(&self) -> Result<Vec<Chunk>, DecodeError> {
        if self.manifest.role() != Role::Whole {
            return Err(DecodeError::Invalid("one command can carry only a whole version"));
        }
        let sent_bytes: usize = self.chunks.iter().map(Bytes::len).sum();
        // An index can refer to one chunk many times, so the size also bounds the walk.
        if sent_bytes > MAX_PUT_BYTES || self.manifest.body().size > sent_bytes as u64 {
            return Err(DecodeError::Invalid("the version is too large for one command"));
        }
        let sent: Vec<_> = self.chunks.iter().cloned().map(Chunk::new).collect();
        let find = |wanted: ChunkRef| {
            let found = sent.iter().find(|chunk| chunk.reference() == wanted);
            found.cloned().ok_or(DecodeError::Invalid("a chunk of the version was not sent"))
        };
        let (mut walk, mut needed) = (Walk::new(self.manifest.body().root_entry()), Vec::new());
        while let Some(visit) = walk.next() {
            needed.push(match visit {
                Visit::Content(chunk) => find(chunk)?,
                Visit::Page(entry) => {
                    let page = find(entry.chunk)?;
                    walk.enter(entry, page.bytes())?;
                    page
                }
            });
        }
        Ok(needed)
    }
}
