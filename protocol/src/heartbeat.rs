//! Heartbeats: a node's current state, which is never logged.
//!
//! A node sends its own heartbeat in a signed Interest, and receives the other node's in the signed reply.
//! Only the reply counts as a sign of life, because its name contains the sender's nonce and so it cannot be
//! replayed.

use hydra_ndn::FaceUri;

use crate::{Namespace, NodeName};

/// A node adds introductions to its heartbeat only while the heartbeat stays within this size.
pub const MAX_HEARTBEAT_BYTES: usize = 4000;

hydra_ndn::tlv_struct! {
    /// The values that a node announces so that every node can compute its favor, which decides its share of
    /// new copies.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct FavorInputs {
        /// The free bytes on the node's disk, less its reserve.
        128 => pub free: u64,
        /// The weight that the node's owner has set, in hundredths. At 0 the node accepts no copies.
        129 => pub weight_percent: u32,
        /// The cost of the node's network, as its owner has set it. 0 is the cheapest, and 100 halves the
        /// favor.
        130 => pub network_cost: u32,
        /// The namespaces whose files the node would like to hold.
        131 => pub prefer: Vec<Namespace>,
        /// The namespaces whose files the node will not hold.
        132 => pub refuse: Vec<Namespace>,
        /// The node's failure zone within its site. Copies are spread over sites, then zones, then hosts.
        133 => pub zone: Option<String>,
        /// The machine that the node runs on.
        134 => pub host: Option<String>,
    }

    /// Where a node listens.
    #[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
    #[serde(deny_unknown_fields, default)]
    pub struct Addresses {
        /// The node's forwarder. This is `None` if the node is reached only through NDN routers.
        #[serde(skip_serializing_if = "Option::is_none")]
        128 => pub forwarder: Option<FaceUri>,
        /// The node's direct face, which carries bulk data without a forwarder.
        #[serde(skip_serializing_if = "Option::is_none")]
        129 => pub direct: Option<FaceUri>,
    }

    /// How a node is reached from inside its site and from outside.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Reach {
        /// The addresses that the nodes of the same site use.
        128 => pub internal: Addresses,
        /// The addresses that other sites and clients use. One that is `None` is the same as the internal
        /// one.
        129 => pub external: Addresses,
    }

    /// The name and addresses of a third node, so that the receiver can connect to it.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Introduction {
        /// The node that is introduced.
        128 => pub name: NodeName,
        /// That node's addresses.
        129 => pub reach: Reach,
    }

    /// The current state of the node that signs it.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Heartbeat {
        /// When the node's disk was first used: see [`Holder`](crate::group::Holder).
        128 => pub incarnation: u64,
        /// The sequence number of the last message in the node's log.
        129 => pub sequence: u64,
        /// The version of the policy that the node has.
        130 => pub policy_version: u64,
        /// Where the node listens.
        131 => pub reach: Reach,
        /// The values from which the node's favor is computed.
        132 => pub favor: FavorInputs,
        /// Some of the nodes that this node finds alive. Each heartbeat names a different few.
        133 => pub introductions: Vec<Introduction>,
        /// A random number chosen when the process starts. It tells apart two processes that run from one
        /// data folder.
        134 => pub run: u64,
        /// How many group messages the node has applied, over all logs.
        135 => pub applied_total: u64,
        /// A digest of how far each log has been applied. It differs between two nodes that have not applied
        /// the same messages.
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
