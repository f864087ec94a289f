//! Publishing content that the federation already stores, under another name or as another version.
//!
//! A copy is an upload with no offers. Its [`Insert`](crate::command::Insert) names a source, and the coordinator
//! places it on the source's holders. They have every chunk, so no content crosses the network.

use crate::chunk::ChunkId;
use crate::manifest::{Manifest, VersionKey};
use crate::names::SpreadId;
use crate::sample::Sample;
use crate::signed::Signed;

hydra_ndn::tlv_struct! {
    /// The stored version whose content a new version has.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Source {
        /// It may be in the trash, if the user published it or is an admin.
        128 => pub key: VersionKey,
        /// Whether the user will delete the source next. Both then count towards a quota for a moment, so a quota
        /// that covers both names allows twice its size.
        129 => pub is_move: bool,
        /// Whether the new version goes into the name's history, below the current version. It then needs only a
        /// generation that no other version has.
        130 => pub is_older: bool,
    }

    /// What has been added to an [`Insert`](crate::command::Insert) since the first release.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct InsertAdditions {
        /// Set if the upload is a copy.
        140 => pub copy_of: Option<Source>,
        /// Some of the first chunks. The upload goes to the nodes that have them, and those need room only for the
        /// rest.
        141 => pub sample: Option<Sample>,
        /// Set if the holders need room for every byte in spite of the sample, because some have run out of room.
        142 => pub needs_full_room: bool,
        /// Set if the upload is of one extent. The Insert's size is then the most that the extent can have.
        143 => pub extent: Option<ExtentUpload>,
        /// Set if the upload is of a spread version, whose extents are stored already.
        144 => pub spread: Option<SpreadId>,
        /// For an extent, how many bytes of the version come after the Insert's size, if that is known.
        145 => pub bytes_after: Option<u64>,
    }

    /// Which extent an upload is of. If the first extent turns out to be the only one, the upload may end with the
    /// manifest of a whole version.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct ExtentUpload {
        /// The id that the version's own manifest will have too.
        128 => pub spread: SpreadId,
        /// The offset of the extent's first byte in the version.
        129 => pub start: u64,
        /// The hash of the extent's first chunk, by which nodes are ranked for it.
        130 => pub first_chunk: ChunkId,
    }

    /// Asks for the lock on a name for a copy.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct CopyLock {
        /// The new version.
        6 => pub manifest: Signed<Manifest>,
        /// The source from the user's Insert.
        128 => pub source: Source,
    }
}
