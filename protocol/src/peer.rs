//! The requests and replies between nodes, other than heartbeats.

use hydra_ndn::Data;

use crate::NodeName;
use crate::command::UploadId;
use crate::group::{GroupMessage, Holder, Insertion};
use crate::signed::Signed;

hydra_ndn::tlv_struct! {
    /// Asks a holder to fetch any chunks of a version that it still lacks, sync the version and announce it.
    /// The reply is the [`Position`] of the announcement in the holder's log.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct StoreRequest {
        /// The upload that this request completes.
        128 => pub upload: UploadId,
        /// The version, and the holders from which missing chunks can be fetched.
        129 => pub insertion: Insertion,
    }

    /// A place in one node's log.
    #[derive(Clone, Debug, PartialEq, Eq, Hash)]
    pub struct Position {
        /// The holder that writes the log.
        128 => pub author: Holder,
        /// The number of a message in that log. The first is 1.
        129 => pub sequence: u64,
    }

    /// Consecutive messages of one log. Any node serves any log.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct LogPage {
        /// The messages, as their author signed them.
        6 => pub messages: Vec<Signed<GroupMessage>>,
        /// Whether the first requested message has been compacted. The reader must then load a snapshot.
        128 => pub compacted: bool,
    }

    /// A [`LogPage`] whose messages are not yet decoded. A message from a later release then does not stop
    /// the others from being read.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct RawLogPage {
        /// The messages' packets.
        6 => pub packets: Vec<Data>,
        /// Whether the first requested message has been compacted. The reader must then load a snapshot.
        128 => pub compacted: bool,
    }

    /// The fields that were added to [`Progress`] after the first release.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct ProgressCaveats {
        /// Whether the node may lack part of the view. If so, another node that has read as far as this one
        /// may lack part of it too.
        130 => pub is_partial: bool,
    }

    /// How much of each log a node has safely on its disk.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Progress {
        /// For each log, the last message that the node has applied and synced.
        128 => pub applied: Vec<Position>,
        /// The nodes that must have seen a delete before this node forgets the delete.
        129 => pub members: Vec<NodeName>,
    }

    /// The writes that a node must have applied before it answers a read.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct Writes {
        /// Where the writes are logged that users have heard OK for, or are about to.
        128 => pub positions: Vec<Position>,
        /// In a grant, the end of the sender's own log. It has the inserts that the sender holds, and may also have
        /// messages that no user waits for.
        129 => pub own_log: Option<Position>,
    }
}

impl FromIterator<Position> for Writes {
    fn from_iter<I: IntoIterator<Item = Position>>(positions: I) -> Self {
        Self { positions: positions.into_iter().collect(), own_log: None }
    }
}
