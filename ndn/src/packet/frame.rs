//! Frames that are ready to send.

use bytes::Bytes;

use super::LinkFields;
use crate::tlv::{Field, Writer, types};

/// One frame to send, in up to three pieces, so that a payload is never copied to be framed.
#[derive(Clone, Debug)]
pub struct Frame([Bytes; 3]);

impl Frame {
    pub(super) fn from_parts(head: Bytes, payload: Bytes, tail: Bytes) -> Self {
        Self([head, payload, tail])
    }

    /// The size on the wire, in bytes.
    pub fn wire_len(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }

    /// Copies the frame into one buffer.
    pub fn to_bytes(&self) -> Bytes {
        self.0.concat().into()
    }

    /// Wraps a bare packet in an LpPacket, unless there is no field to carry.
    pub fn with_fields(self, fields: &LinkFields) -> Self {
        if *fields == LinkFields::default() {
            return self;
        }
        let mut header = Writer::with_capacity(32);
        fields.pit_token.put(types::LP_PIT_TOKEN, &mut header);
        fields.nack.put(types::LP_NACK, &mut header);
        fields.incoming_face_id.put(types::LP_INCOMING_FACE_ID, &mut header);
        fields.next_hop_face_id.put(types::LP_NEXT_HOP_FACE_ID, &mut header);
        if fields.no_cache {
            header.nested(types::LP_CACHE_POLICY, |out| out.number(types::LP_CACHE_POLICY_TYPE, 1));
        }
        Some(fields.congestion_mark).filter(|mark| *mark > 0).put(types::LP_CONGESTION_MARK, &mut header);
        header.header(types::LP_FRAGMENT, self.wire_len());

        let mut head = Writer::with_capacity(header.as_slice().len() + self.0[0].len() + 4);
        head.header(types::LP_PACKET, header.as_slice().len() + self.wire_len());
        head.raw(header.as_slice());
        head.raw(&self.0[0]);
        let [_, payload, tail] = self.0;
        Self([head.finish(), payload, tail])
    }

    pub(crate) fn into_pieces(self) -> impl Iterator<Item = Bytes> {
        self.0.into_iter().filter(|piece| !piece.is_empty())
    }
}

/// Bytes that already are a whole packet or frame.
impl From<Bytes> for Frame {
    fn from(wire: Bytes) -> Self {
        Self([Bytes::new(), wire, Bytes::new()])
    }
}
