//! NDNLPv2: the link header around a packet.

use bytes::Bytes;

use super::{Data, Interest};
use crate::tlv::{self, DecodeError, Field, Fields, Header, Reader, Value, Writer, types};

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

impl From<&Interest> for Frame {
    fn from(interest: &Interest) -> Self {
        interest.encode().into()
    }
}

impl From<&Data> for Frame {
    fn from(data: &Data) -> Self {
        data.wire().clone().into()
    }
}
