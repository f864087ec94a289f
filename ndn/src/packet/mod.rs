//! Interests, Data and the NDNLPv2 frames that carry them.

mod data;
mod frame;
mod interest;
mod link;
mod link_fields;
pub(crate) mod signature;

pub use data::{ContentType, Data, DataBuilder};
pub use frame::Frame;
pub use interest::{DEFAULT_LIFETIME, Interest};
pub use link::{LinkPacket, Packet};
pub use link_fields::{LinkFields, NackReason};
pub use signature::{KeyLocator, Signature, SignatureInfo, SignatureType, Validity};

/// The largest frame that NFD accepts, link header included. A larger one closes the face.
pub const MAX_FRAME_LEN: usize = 8800;

/// The largest packet that leaves room for the link fields that forwarders add on the way.
pub const MAX_PACKET_LEN: usize = MAX_FRAME_LEN - 100;

/// The most content in a Data packet on a [wide](crate::face::Stream::widen) stream.
pub const MAX_WIDE_CONTENT_LEN: usize = 512 << 10;
