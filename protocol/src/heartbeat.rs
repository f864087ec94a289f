//! Heartbeats: a node's current state, which is never logged.
//!
//! A node sends its own heartbeat in a signed Interest and gets the other's in the signed reply.
//! Only the reply counts as a sign of life: its name holds the asker's nonce, so it cannot be replayed.

use hydra_ndn::FaceUri;

use crate::{Namespace, NodeName};

/// The size up to which introductions are added to a heartbeat.
pub const MAX_HEARTBEAT_BYTES: usize = 4000;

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

    /// Where a node listens.
    #[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
    #[serde(deny_unknown_fields, default)]
    pub struct Addresses {
        /// Its forwarder, unless it is reached through NDN routers alone.
        #[serde(skip_serializing_if = "Option::is_none")]
        128 => pub forwarder: Option<FaceUri>,
        /// Its direct face.
        #[serde(skip_serializing_if = "Option::is_none")]
        129 => pub direct: Option<FaceUri>,
    }

    /// How a node is reached from inside its site and from outside.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Reach {
        /// For the nodes of its own site.
        128 => pub internal: Addresses,
        /// For other sites and for clients, where that differs.
        129 => pub external: Addresses,
    }

    /// Another node, and where it is.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Introduction {
        /// The node.
        128 => pub name: NodeName,
        /// Its addresses.
        129 => pub reach: Reach,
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
        /// Its addresses.
        131 => pub reach: Reach,
        /// The inputs of its favor.
        132 => pub favor: FavorInputs,
        /// Some of the nodes that it finds alive, a different few each time.
        133 => pub introductions: Vec<Introduction>,
        /// Drawn when its process starts, so that two processes with one folder can be told apart.
        134 => pub run: u64,
        /// How many group messages it has applied, over all logs.
        135 => pub applied_total: u64,
        /// Differs between two nodes that have not applied the same messages.
        136 => pub applied_digest: u64,
    }
}

impl Reach {
    /// The addresses to dial from inside the node's site, or from outside it.
    pub fn seen_from(&self, inside: bool) -> Addresses {
        let pick = |internal: &Option<FaceUri>, external: &Option<FaceUri>| {
            external.clone().filter(|_| !inside).or_else(|| internal.clone())
        };
        Addresses {
            forwarder: pick(&self.internal.forwarder, &self.external.forwarder),
            direct: pick(&self.internal.direct, &self.external.direct),
        }
    }
}
