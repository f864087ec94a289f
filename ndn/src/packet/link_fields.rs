//! The fields of an NDNLPv2 link header.

use bytes::Bytes;

use crate::tlv::{DecodeError, Field, Fields, Value, Writer, types};

/// Why a forwarder or a producer rejected an Interest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NackReason {
    /// The path is congested.
    Congestion,
    /// The Interest's nonce was seen before.
    Duplicate,
    /// There is no route to the name.
    NoRoute,
    /// No reason was given, or an unknown one.
    Unspecified,
}

impl Value for NackReason {
    fn encode_value(&self, out: &mut Writer) {
        let code: Option<u64> = match self {
            Self::Congestion => Some(50),
            Self::Duplicate => Some(100),
            Self::NoRoute => Some(150),
            Self::Unspecified => None,
        };
        code.put(types::LP_NACK_REASON, out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        Ok(match Field::take(types::LP_NACK_REASON, &Fields::parse(value)?)? {
            Some(50u64) => Self::Congestion,
            Some(100) => Self::Duplicate,
            Some(150) => Self::NoRoute,
            _ => Self::Unspecified,
        })
    }
}

/// The link header fields that this crate acts on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkFields {
    /// Set by a downstream on an Interest, to be echoed on the Data.
    pub pit_token: Option<Bytes>,
    /// Turns the enclosed Interest into a Nack.
    pub nack: Option<NackReason>,
    /// The face on which the forwarder received the packet.
    pub incoming_face_id: Option<u64>,
    /// The face on which the forwarder must send the Interest.
    pub next_hop_face_id: Option<u64>,
    /// Asks the next forwarder not to cache the Data.
    pub no_cache: bool,
    /// Above zero if a queue on the path is building up.
    pub congestion_mark: u64,
}
