//! The commands that users send to a node.
//!
//! An upload is an [`Insert`], any number of [`Offer`]s and a [`Commit`]. Each is a signed Interest
//! that may be sent again, newly signed, until it is answered with a final status.

use hydra_ndn::Name;

use crate::chunk::ChunkRef;
pub use crate::deletion::{Deletion, DeletionAdditions, DeletionReceipt, MAX_DELETED_VERSIONS};
use crate::manifest::Manifest;
pub use crate::names::UploadId;
use crate::query::Contact;
use crate::signed::Signed;
use crate::{FileName, NodeName};

/// The most chunks in an offer. The limit lets the user's signed offer reach a holder inside one Interest.
pub const MAX_OFFER_CHUNKS: usize = 96;
/// The largest total size of an offer's chunks.
pub const MAX_OFFER_BYTES: usize = 4 << 20;
/// The most offers of one upload that are open at once.
pub const MAX_OPEN_OFFERS: usize = 8;

hydra_ndn::tlv_struct! {
    /// Opens an upload at any node, which becomes its coordinator.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Insert {
        /// The id that every later command of this upload repeats.
        128 => pub upload: UploadId,
        /// The name under which the file will be published.
        129 => pub name: FileName,
        /// The generation that the manifest will have.
        130 => pub generation: u32,
        /// The file's size in bytes, if it is known before the file is read.
        131 => pub size: Option<u64>,
        /// The number of copies that the federation should keep.
        132 => pub copies: u8,
        /// Whether the commit waits for every copy. Otherwise it waits only for the policy's minimum.
        133 => pub wait_all: bool,
        /// A prefix that the network routes to the client. If there is neither this nor a hint, the
        /// coordinator fetches the chunks over the face on which each offer arrived.
        134 => pub source: Option<Name>,
        /// A forwarding hint that leads to the client.
        135 => pub hint: Option<Name>,
    }

    /// The reply to an [`Insert`].
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Accepted {
        /// The id from the [`Insert`].
        128 => pub upload: UploadId,
        /// The node to which the client must send the rest of the upload.
        129 => pub coordinator: Contact,
    }

    /// A list of chunks, which may include index pages. The client serves them until the offer is answered
    /// with OK.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Offer {
        /// The id from the [`Insert`].
        128 => pub upload: UploadId,
        /// Offers are numbered from 0 within their upload.
        129 => pub number: u64,
        /// At most [`MAX_OFFER_CHUNKS`] chunks, of at most [`MAX_OFFER_BYTES`] in total.
        130 => pub chunks: Vec<ChunkRef>,
    }

    /// Ends an upload with its manifest.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Commit {
        /// The id from the [`Insert`].
        128 => pub upload: UploadId,
        /// The manifest, signed by the publisher.
        6 => pub manifest: Signed<Manifest>,
    }

    /// The reply to a [`Commit`].
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Committed {
        /// The nodes that have synced the file so far.
        128 => pub holders: Vec<NodeName>,
    }
}

impl Offer {
    /// The total size of the chunks.
    pub fn bytes(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.len as usize).sum()
    }

    /// Whether the offer is within [`MAX_OFFER_CHUNKS`] and [`MAX_OFFER_BYTES`].
    pub fn is_within_limits(&self) -> bool {
        self.chunks.len() <= MAX_OFFER_CHUNKS && self.bytes() <= MAX_OFFER_BYTES
    }
}
