//! Finding out how a face leads to a node.
//!
//! A probe asks the node for a chunk that nobody has. Nodes of every release answer with a Nack that gives no
//! reason. Anything that cannot pass the probe on answers NoRoute, or does not answer.

use std::time::Duration;

use hydra_ndn::face::ExpressError;
use hydra_ndn::fetch::WHOLE;
use hydra_ndn::packet::NackReason;
use hydra_ndn::security::random;
use hydra_ndn::{Face, Interest, Name};
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::names::Service;

const LIFETIME: Duration = Duration::from_secs(2);

/// What a probe asks about a face.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Probe {
    /// Whether it is the node's own direct face.
    OwnDirectFace,
    /// Whether it is the node's direct face, or one that relays to it.
    AnyDirectFace,
    /// Whether it is the node's own forwarder.
    OwnForwarder,
    /// Whether it leads to the node in any way.
    AnyFace,
}

impl Probe {
    /// Succeeds if the answer is yes for the node whose prefix is `node`.
    pub async fn send(self, face: &Face, node: &Name) -> Result<(), ExpressError> {
        let chunk = Service::Chunk(ChunkId(random())).name_under(node);
        // A node says NoRoute when it is asked for a whole chunk through a forwarder.
        let (name, hop_limit) = match self {
            Self::OwnDirectFace => (chunk.keyword(WHOLE), Some(0)),
            Self::AnyDirectFace => (chunk.keyword(WHOLE), None),
            Self::OwnForwarder => (chunk.segment(0), Some(1)),
            Self::AnyFace => (chunk.segment(0), None),
        };
        let mut interest = Interest::new(name).lasting(LIFETIME);
        interest.hop_limit = hop_limit;
        match face.express(interest).await {
            Ok(_) | Err(ExpressError::Nack(NackReason::Unspecified)) => Ok(()),
            Err(cause) => Err(cause),
        }
    }
}
