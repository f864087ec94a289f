//! What nodes ask of each other, beyond heartbeats.

use hydra_ndn::Data;

use crate::NodeName;
use crate::command::UploadId;
use crate::group::{GroupMessage, Holder, Insertion};
use crate::signed::Signed;

hydra_ndn::tlv_struct! {
    /// Asks a holder to complete a version, sync it and announce it. The reply is the [`Position`]
    /// of the announcement.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct StoreRequest {
        /// The upload that this ends.
        128 => pub upload: UploadId,
        /// The version, and the holders from which any missing chunk can be had.
        129 => pub insertion: Insertion,
    }

    /// A place in one node's log.
    #[derive(Clone, Debug, PartialEq, Eq, Hash)]
    pub struct Position {
        /// Whose log.
        128 => pub author: Holder,
        /// Which message.
        129 => pub sequence: u64,
    }

    /// Consecutive messages of one log. Any node serves any log.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct LogPage {
        /// The messages, as their author signed them.
        6 => pub messages: Vec<Signed<GroupMessage>>,
        /// Whether the first message that was asked for is now only in a snapshot.
        128 => pub compacted: bool,
    }

    /// A [`LogPage`] whose messages have not been decoded, so that one from a later release spoils no other.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct RawLogPage {
        /// The messages' packets.
        6 => pub packets: Vec<Data>,
        /// Whether the first message that was asked for is now only in a snapshot.
        128 => pub compacted: bool,
    }

    /// What is added to [`Progress`].
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct ProgressCaveats {
        /// Whether the node may lack part of the view, so that having read as far as it has proves nothing.
        130 => pub is_partial: bool,
    }

    /// What a node has safely on its disk.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Progress {
        /// How far it has applied and synced each log.
        128 => pub applied: Vec<Position>,
        /// The nodes that it would wait for before it forgot a delete.
        129 => pub members: Vec<NodeName>,
    }
}
