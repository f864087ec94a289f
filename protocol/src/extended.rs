//! Adding fields to a structure that has been released.
//!
//! Programs construct the released structures field by field, so a new field would break their build. Later
//! fields therefore go in a separate structure, whose elements follow the released ones in the same TLV
//! value. A reader that knows only the released structure ignores them.

use bytes::Bytes;
use hydra_ndn::tlv::{DecodeError, Value, Writer};
use serde::Serialize;

/// A released structure and the fields that were added to it. Their element types must not overlap, and
/// every added field must be optional. In JSON they are one object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Extended<Base, Added> {
    /// The structure as it was released.
    #[serde(flatten)]
    pub base: Base,
    /// The later fields.
    #[serde(flatten)]
    pub added: Added,
}

impl<Base: Value, Added: Value> Value for Extended<Base, Added> {
    fn encode_value(&self, out: &mut Writer) {
        self.base.encode_value(out);
        self.added.encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        Ok(Self { base: Base::decode_value(value.clone())?, added: Added::decode_value(value)? })
    }
}
