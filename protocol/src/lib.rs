//! Hydra's wire formats, and the rules that decide which signatures to trust.
//!
//! - **Files.** The [`chunker`] cuts a file into [`chunk`]s, [`index`] pages list the chunks, and the publisher
//!   signs a [`manifest`] that names the top page. A directory or an encrypted file is first laid out as a
//!   [`tree`]. A large version is divided into [`extent`]s, each with its own holders.
//! - **Users and nodes.** A user sends a [`command`] or a [`query`], and a node answers with a [`reply`].
//!   A small file is published with a single [`put`], and stored content gets another name by a [`copy`]. Deleted
//!   versions may wait in the [`trash`]. Anyone may ask a holder for a [`proof`] that it has its copy.
//! - **Between nodes.** Nodes exchange [`heartbeat`]s, [`group`] messages, [`catalogue`] pages and [`peer`]
//!   requests, which a [`session`] authenticates.
//! - **Trust.** Each statement is [`signed`] by an [`identity`]. The [`trust`] rules check it against the
//!   federation's [`policy`].
//! - **Upgrades.** [`features`] let nodes of different releases work together, and [`rollout`] shows which nodes
//!   keep a feature off.

pub mod admin;
pub mod atomic_file;
pub mod bootstrap;
mod byte_size;
pub mod catalogue;
pub mod chunk;
pub mod chunker;
pub mod command;
pub mod copy;
mod deletion;
pub mod departure;
mod extended;
pub mod extent;
pub mod features;
pub mod folder_lock;
pub mod group;
pub mod health;
pub mod heartbeat;
pub mod identity;
pub mod index;
pub mod invitation;
pub mod manifest;
pub mod names;
mod origin;
mod pasted;
pub mod peer;
pub mod policy;
pub mod proof;
pub mod put;
pub mod query;
pub mod reply;
pub mod rollout;
pub mod sample;
pub mod session;
pub mod signed;
pub mod trash;
pub mod tree;
pub mod trust;
pub mod usage;

pub use byte_size::ByteSize;
pub use extended::Extended;
pub use names::{Email, FileName, LongName, Names, Namespace, NodeName};
pub use reply::{Refusal, Status};

/// Implements [`Value`](hydra_ndn::tlv::Value) and a hexadecimal `Display` for a newtype around a byte array.
macro_rules! byte_id {
    ($name:ident) => {
        impl hydra_ndn::tlv::Value for $name {
            fn encode_value(&self, out: &mut hydra_ndn::tlv::Writer) {
                out.raw(&self.0);
            }

            fn decode_value(value: bytes::Bytes) -> Result<Self, hydra_ndn::tlv::DecodeError> {
                hydra_ndn::tlv::Value::decode_value(value).map(Self)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }
    };
}
pub(crate) use byte_id;
