//! Heartbeats: a node's current state, which is never logged.
//!
//! A node sends its own heartbeat in a signed Interest and gets the other's in the signed reply.
//! Only the reply counts as a sign of life: its name holds the asker's nonce, so it cannot be replayed.

use hydra_ndn::FaceUri;

use crate::{Namespace, NodeName};

/// The most other nodes that one heartbeat introduces.
pub const MAX_INTRODUCTIONS: usize = 8;

hydra_ndn::tlv_struct! {
    /// What a node announces so that every node can work out its favor.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct FavorInputs {
        /// Free bytes above its reserve.
        128 => pub free: u64,
        /// Its owner's weight in hundredths; at 0 it takes nothing.
        129 => pub weight_percent: u32,
        /// What its owner says that its network costs; 0 is the cheapest.
        130 => pub network_cost: u32,
        /// Namespaces that it would like to hold.
        131 => pub prefer: Vec<Namespace>,
        /// Namespaces that it will not hold.
        132 => pub refuse: Vec<Namespace>,
        /// The failure zone within its site.
        133 => pub zone: Option<String>,
        /// The machine that it runs on.
        134 => pub host: Option<String>,
    }

    /// Another node, and where its forwarder is.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Introduction {
        /// The node.
        128 => pub name: NodeName,
        /// Its forwarder, unless it is reached through NDN routers alone.
        129 => pub forwarder: Option<FaceUri>,
    }

    /// The state of the node that signed it.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Heartbeat {
        /// Its disk's incarnation.
        128 => pub incarnation: u64,
        /// The length of its log.
        129 => pub sequence: u64,
        /// Its policy version.
        130 => pub policy_version: u64,
        /// Where its forwarder listens.
        131 => pub forwarder: Option<FaceUri>,
        /// Where its direct face listens.
        132 => pub direct: Option<FaceUri>,
        /// The inputs of its favor.
        133 => pub favor: FavorInputs,
        /// Some of the nodes that it finds alive, a different few each time.
        134 => pub introductions: Vec<Introduction>,
    }
}
