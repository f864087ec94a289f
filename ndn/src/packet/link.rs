//! Decoding a received frame into its NDNLPv2 link header and its packet.

use bytes::Bytes;

use super::{Data, Interest, LinkFields, NackReason};
use crate::tlv::{self, DecodeError, Header, Reader, Value, types};

/// A network-layer packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Packet {
    /// An Interest, or a Nack if the link header says so.
    Interest(Interest),
    /// A Data packet.
    Data(Data),
}

/// One frame as it was received: a bare packet or an LpPacket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkPacket {
    /// The link header; all defaults for a bare packet.
    pub fields: LinkFields,
    /// The packet. It is `None` for an idle frame, and for one fragment of a larger packet.
    pub packet: Option<Packet>,
}

impl LinkPacket {
    /// Reads a whole frame.
    ///
    /// A Data packet shares the frame's buffer. An Interest is copied, because it is small and may wait for
    /// seconds, during which it would keep a whole receive buffer alive.
    pub fn decode(frame: Bytes) -> Result<Self, DecodeError> {
        if Header::read(&frame)?.typ != types::LP_PACKET {
            return Ok(Self { fields: LinkFields::default(), packet: Some(decode_packet(frame)?) });
        }
        let mut reader = Reader::inside(types::LP_PACKET, frame)?;
        let (mut fields, mut packet, mut pieces) = (LinkFields::default(), None, 1);
        while let Some((typ, value)) = reader.next_element()? {
            match typ {
                types::LP_FRAGMENT if pieces == 1 => packet = Some(decode_packet(value)?),
                types::LP_FRAG_COUNT => pieces = tlv::read_number(&value)?,
                types::LP_PIT_TOKEN if (1..=32).contains(&value.len()) => {
                    fields.pit_token = Some(Bytes::copy_from_slice(&value));
                }
                types::LP_NACK => fields.nack = Some(NackReason::decode_value(value)?),
                types::LP_INCOMING_FACE_ID => fields.incoming_face_id = Some(tlv::read_number(&value)?),
                types::LP_NEXT_HOP_FACE_ID => fields.next_hop_face_id = Some(tlv::read_number(&value)?),
                types::LP_CACHE_POLICY => fields.no_cache = true,
                types::LP_CONGESTION_MARK => fields.congestion_mark = tlv::read_number(&value)?,
                types::LP_FRAGMENT | types::LP_SEQUENCE | types::LP_FRAG_INDEX => {}
                800..=959 if typ % 4 == 0 => {}
                _ => return Err(DecodeError::Unexpected(typ)),
            }
        }
        Ok(Self { fields, packet })
    }
}

fn decode_packet(wire: Bytes) -> Result<Packet, DecodeError> {
    match Header::read(&wire)?.typ {
        types::INTEREST => Interest::decode(Bytes::copy_from_slice(&wire)).map(Packet::Interest),
        _ => Data::decode(wire).map(Packet::Data),
    }
}
