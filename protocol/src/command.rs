//! What users ask of a node.
//!
//! An upload is an [`Insert`], any number of [`Offer`]s and a [`Commit`]. Each is a signed Interest
//! that may be sent again, newly signed, until it is answered with a final status.

use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;

use crate::chunk::ChunkRef;
use crate::identity::Identity;
use crate::manifest::{Manifest, VersionId};
use crate::query::Contact;
use crate::signed::{Signed, Statement};
use crate::{FileName, Names, NodeName};

/// The most chunks in an offer. A holder gets the user's signed offer inside one Interest.
pub const MAX_OFFER_CHUNKS: usize = 96;
/// The most bytes that an offer's chunks add up to.
pub const MAX_OFFER_BYTES: usize = 4 << 20;
/// The most offers of one upload that are open at once.
pub const MAX_OPEN_OFFERS: usize = 8;
/// The most versions that one deletion names.
pub const MAX_DELETED_VERSIONS: usize = 64;

/// The command id of an upload: random bytes that the client draws.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UploadId(pub [u8; 16]);

crate::byte_id!(UploadId);

hydra_ndn::tlv_struct! {
    /// Opens an upload at any node, which becomes its coordinator.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Insert {
        /// The command id.
        128 => pub upload: UploadId,
        /// The file's name.
        129 => pub name: FileName,
        /// The generation that the manifest will have.
        130 => pub generation: u32,
        /// The size, if it is known.
        131 => pub size: Option<u64>,
        /// How many copies are wanted.
        132 => pub copies: u8,
        /// Whether the commit waits for all of them rather than for the policy's minimum.
        133 => pub wait_all: bool,
        /// A prefix that is routed to the client. Without this or a hint, the coordinator pulls
        /// chunks back over the face that each offer came in by.
        134 => pub source: Option<Name>,
        /// A forwarding hint that leads to the client.
        135 => pub hint: Option<Name>,
    }

    /// The reply to an [`Insert`].
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Accepted {
        /// The command id.
        128 => pub upload: UploadId,
        /// Where to send the rest of the upload.
        129 => pub coordinator: Contact,
    }

    /// Some chunks, index pages among them, that the client will serve until it is answered OK.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Offer {
        /// The command id.
        128 => pub upload: UploadId,
        /// The offer's number, from 0.
        129 => pub number: u64,
        /// The chunks.
        130 => pub chunks: Vec<ChunkRef>,
    }

    /// Ends an upload with its manifest.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Commit {
        /// The command id.
        128 => pub upload: UploadId,
        /// The signed manifest.
        6 => pub manifest: Signed<Manifest>,
    }

    /// The reply to a [`Commit`].
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Committed {
        /// The nodes that have synced the file so far.
        128 => pub holders: Vec<NodeName>,
    }

    /// Removes the versions that its signer saw, and no later one.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Deletion {
        /// The file.
        128 => pub name: FileName,
        /// The versions.
        129 => pub versions: Vec<VersionId>,
        /// When it was signed.
        130 => pub created: UnixTime,
        /// Whether the signer acts as an admin. Otherwise only the signer's own versions go.
        131 => pub as_admin: bool,
    }
}

impl Offer {
    /// What the chunks add up to.
    pub fn bytes(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.len as usize).sum()
    }

    /// Whether the offer is within [`MAX_OFFER_CHUNKS`] and [`MAX_OFFER_BYTES`].
    pub fn is_within_limits(&self) -> bool {
        self.chunks.len() <= MAX_OFFER_CHUNKS && self.bytes() <= MAX_OFFER_BYTES
    }
}

impl Statement for Deletion {
    const TYPE: u32 = 131;
}

impl Deletion {
    /// Signs the deletion under its proper name.
    pub fn sign(self, names: &Names, user: &Identity) -> Signed<Self> {
        Signed::new(names.deletion(&self.name), self, user)
    }
}
