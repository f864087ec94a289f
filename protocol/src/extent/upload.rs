//! The messages by which extents are planned, placed, kept until their version is published, and copied.

use std::time::Duration;

use super::ExtentLen;
use crate::command::Insert;
use crate::manifest::{Manifest, VersionId, VersionKey};
use crate::names::ExtentSet;
use crate::peer::Position;
use crate::sample::Sample;
use crate::signed::Signed;
use crate::{FileName, NodeName};

/// How often a client says that the upload of a spread version is still going on.
pub const KEEP_PERIOD: Duration = Duration::from_secs(5);

hydra_ndn::tlv_struct! {
    /// Asks how a version should be divided, and whether there is room for it.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct PlanRequest {
        /// The command that would open the upload of the whole version. It is checked, and opens nothing.
        128 => pub insert: Insert,
        /// Chunks of one extent, of which the client wants to know whether they are stored already.
        129 => pub sample: Option<Sample>,
        /// Whether the nodes should now free what failed uploads have left.
        130 => pub wants_room: bool,
        /// The bytes of new content that the client is about to send in extents. If they fit beside what other inserts
        /// have been promised, they are promised to this one.
        131 => pub new_bytes: Option<u64>,
    }

    /// The reply to a [`PlanRequest`].
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct Plan {
        /// It is `None` if the version must be uploaded whole, because some node lacks the feature.
        128 => pub extent_len: Option<ExtentLen>,
        /// How many more bytes of new content the federation can take under this name. If the request has `new_bytes`,
        /// this leaves out what other inserts have been promised.
        129 => pub room: u64,
        /// How many chunks of the sample enough nodes have.
        130 => pub known_chunks: u32,
        /// What `room` will be at most, once the nodes have freed their garbage and what failed uploads have left.
        131 => pub room_soon: u64,
    }

    /// Asks a node what it has, before an upload is placed.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct RoomRequest {
        /// The chunks to look for.
        128 => pub sample: Option<Sample>,
        /// Whether the node should now free what failed uploads have left.
        129 => pub wants_room: bool,
        /// A promise for the node to record.
        130 => pub new_promise: Option<Promise>,
        /// The most that is left of an earlier promise.
        131 => pub promise_left: Option<Promise>,
    }

    /// Room in the federation as a whole that is kept for a running insert.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Promise {
        /// The name that is being inserted.
        128 => pub file: FileName,
        /// The bytes of all copies together.
        129 => pub bytes: u64,
    }

    /// The reply to a [`RoomRequest`].
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct Room {
        /// The bytes that the node could take now.
        128 => pub free: u64,
        /// How many chunks of the sample it has.
        129 => pub known_chunks: u32,
        /// What `free` would be if the node kept nothing but its copies of published versions.
        130 => pub free_soon: u64,
        /// The bytes of the promises that the node had recorded before the request's new one.
        131 => pub promised_bytes: u64,
    }

    /// What has been added to a heartbeat for extents.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct Capacity {
        /// The bytes that the node stores, plus those that it has free.
        202 => pub bytes: Option<u64>,
    }

    /// What has been added to a [`StoreRequest`](crate::peer::StoreRequest) since the first release.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct StoreAdditions {
        /// Other nodes that have some of the chunks, such as those that took the upload until they were full.
        140 => pub sources: Vec<NodeName>,
    }

    /// Asks for the loose extents of one version to be kept. A user sends it to any node, which passes it on to the
    /// others. Each of those replies with the end of its log, in which any extent that it has given up is released.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct Hold {
        /// The extents to keep.
        128 => pub set: ExtentSet,
        /// Set once the version is published. A holder then replies only when it has synced the version's Insert, and
        /// so keeps the extents for as long as the version exists.
        129 => pub published: Option<VersionId>,
        /// Where that Insert is logged, so that the holder need not wait for a Sync Interest.
        130 => pub announced_at: Option<Position>,
    }

    /// Asks for the manifests of a spread version's extents.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct ExtentListRequest {
        /// The version. It may be in the trash, if the user published it or is an admin.
        128 => pub version: VersionKey,
        /// The list begins with the extent that has the byte at this offset.
        129 => pub from: u64,
    }

    /// The reply to an [`ExtentListRequest`].
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct ExtentList {
        /// The next few manifests, in the order of their bytes.
        6 => pub manifests: Vec<Signed<Manifest>>,
    }
}

impl PlanRequest {
    /// A request with no sample, which frees nothing.
    pub fn new(insert: Insert) -> Self {
        Self { insert, sample: None, wants_room: false, new_bytes: None }
    }
}

impl Promise {
    /// Room for `content_bytes` in as many copies as `insert` wants.
    pub fn new(insert: &Insert, content_bytes: u64) -> Self {
        Self { file: insert.name.clone(), bytes: content_bytes.saturating_mul(insert.copies.into()) }
    }
}

impl Hold {
    /// Keeps `set` for a while longer.
    pub fn for_a_while(set: ExtentSet) -> Self {
        Self { set, published: None, announced_at: None }
    }

    /// Keeps `set` for as long as the published `version` exists.
    pub fn for_good(set: ExtentSet, version: VersionId, announced_at: Option<Position>) -> Self {
        Self { set, published: Some(version), announced_at }
    }
}

impl ExtentListRequest {
    /// Asks for the extents of `version` from the offset `from` on.
    pub fn new(version: VersionKey, from: u64) -> Self {
        Self { version, from }
    }
}
