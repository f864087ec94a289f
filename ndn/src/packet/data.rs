//! Data packets.

use std::ops::Range;
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::signature::Signer;
use super::{Frame, Signature, SignatureInfo};
use crate::Name;
use crate::crypto::sha256;
use crate::tlv::{self, DecodeError, Field, Reader, Value, Writer, types};

/// What a Data packet's content is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ContentType(pub u64);

impl ContentType {
    /// Any bytes; the default.
    pub const BLOB: Self = Self(0);
    /// A public key, in a certificate.
    pub const KEY: Self = Self(2);
    /// The producer says that there is no such content.
    pub const NACK: Self = Self(3);
}

crate::tlv_struct! {
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    struct MetaInfo {
        24 => content_type: Option<u64>,
        25 => freshness: Option<Duration>,
        26 => final_block: Option<Name>,
    }
}

/// A Data packet. It is immutable, and keeps the bytes that it was decoded from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Data {
    wire: Bytes,
    name: Name,
    meta: MetaInfo,
    content: Bytes,
    signed: Range<usize>,
    signature_info: Range<usize>,
    signature_value: Range<usize>,
}

impl Data {
    /// Starts a packet named `name`.
    pub fn builder(name: Name) -> DataBuilder {
        DataBuilder { name, meta: MetaInfo::default(), content: Bytes::new() }
    }

    /// Reads a whole Data packet without copying any of it.
    pub fn decode(wire: Bytes) -> Result<Self, DecodeError> {
        let mut reader = Reader::inside(types::DATA, wire.clone())?;
        let signed_from = reader.offset();
        let name = Name::decode_value(reader.expect(types::NAME)?)?;
        let (mut meta, mut content) = (MetaInfo::default(), Bytes::new());
        let info_len = loop {
            match reader.next_element()?.ok_or(DecodeError::Missing(types::SIGNATURE_INFO))? {
                (types::META_INFO, value) => meta = MetaInfo::decode_value(value)?,
                (types::CONTENT, value) => content = value,
                (types::SIGNATURE_INFO, value) => break value.len(),
                (typ, _) => tlv::skip_unknown(typ)?,
            }
        };
        let signed = signed_from..reader.offset();
        let value_len = reader.expect(types::SIGNATURE_VALUE)?.len();
        let signature_value = reader.offset() - value_len..reader.offset();
        while let Some((typ, _)) = reader.next_element()? {
            tlv::skip_unknown(typ)?;
        }
        let signature_info = signed.end - info_len..signed.end;
        Ok(Self { wire, name, meta, content, signed, signature_info, signature_value })
    }

    /// A copy that does not keep a larger receive buffer alive.
    pub fn detach(&self) -> Self {
        Self::decode(Bytes::copy_from_slice(&self.wire)).expect("these bytes decoded before")
    }

    /// The whole encoded packet.
    pub fn wire(&self) -> &Bytes {
        &self.wire
    }

    /// The packet's name, without the implicit digest.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The name followed by the implicit digest of the packet.
    pub fn full_name(&self) -> Name {
        self.name.with(types::IMPLICIT_DIGEST, &sha256(&self.wire))
    }

    /// The content, which shares the packet's buffer.
    pub fn content(&self) -> &Bytes {
        &self.content
    }

    /// The content type. It is [`ContentType::BLOB`] if the packet states none.
    pub fn content_type(&self) -> ContentType {
        ContentType(self.meta.content_type.unwrap_or_default())
    }

    /// How long a cache may treat the packet as fresh. It is zero if the packet states no period.
    pub fn freshness(&self) -> Duration {
        self.meta.freshness.unwrap_or_default()
    }

    /// The number of the last segment, if FinalBlockId names one.
    pub fn final_segment(&self) -> Option<u64> {
        self.meta.final_block.as_ref()?.get(0)?.number(types::SEGMENT)
    }

    /// Parses the signature. Decoding a packet skips this, so that bulk transfers do not pay for it.
    pub fn signature(&self) -> Result<Signature, DecodeError> {
        Ok(Signature {
            info: SignatureInfo::decode_value(self.wire.slice(self.signature_info.clone()))?,
            signed: self.signed_portion(),
            value: self.wire.slice(self.signature_value.clone()),
        })
    }

    /// The bytes that the signature covers.
    pub fn signed_portion(&self) -> Bytes {
        self.wire.slice(self.signed.clone())
    }
}

/// Decoding a packet as a field copies it, because the structure that contains it usually outlives the
/// receive buffer.
impl Value for Data {
    fn encode_value(&self, out: &mut Writer) {
        out.raw(&self.wire[self.signed.start..]);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        let mut wire = Writer::with_capacity(tlv::element_len(types::DATA, value.len()));
        wire.bytes(types::DATA, &value);
        Self::decode(wire.finish())
    }
}

impl From<&Data> for Frame {
    fn from(data: &Data) -> Self {
        data.wire().clone().into()
    }
}

/// A Data packet that is not yet signed.
#[derive(Clone, Debug)]
pub struct DataBuilder {
    name: Name,
    meta: MetaInfo,
    content: Bytes,
}

/// A SignatureInfo of type Null followed by an empty SignatureValue.
const NULL_SIGNATURE: &[u8] = &[22, 3, 27, 1, 200, 23, 0];
/// The most bytes that a Data packet's type and length take.
const HEADER_ROOM: usize = 10;
/// The most bytes that the SignatureValue element of an ECDSA signature takes.
const SIGNATURE_ROOM: usize = 74;

impl DataBuilder {
    /// Sets the content.
    pub fn content(self, content: impl Into<Bytes>) -> Self {
        Self { content: content.into(), ..self }
    }

    pub(crate) fn content_len(&self) -> usize {
        self.content.len()
    }

    /// Sets the content type.
    pub fn content_type(mut self, content_type: ContentType) -> Self {
        self.meta.content_type = Some(content_type.0).filter(|_| content_type != ContentType::BLOB);
        self
    }

    /// Sets how long a cache may treat the packet as fresh.
    pub fn freshness(mut self, freshness: Duration) -> Self {
        self.meta.freshness = Some(freshness).filter(|period| !period.is_zero());
        self
    }

    /// Sets FinalBlockId to a segment number.
    pub fn final_segment(mut self, segment: u64) -> Self {
        self.meta.final_block = Some(Name::root().segment(segment));
        self
    }

    /// Signs the packet.
    pub fn sign(self, signer: &dyn Signer) -> Data {
        self.sign_with(signer, signer.info())
    }

    /// Signs the packet under exactly this SignatureInfo.
    pub fn sign_with(self, signer: &dyn Signer, info: SignatureInfo) -> Data {
        let (head, mut tail) = (self.head(), Writer::with_capacity(128));
        info.put(types::SIGNATURE_INFO, &mut tail);
        let signed = [head.as_slice(), &self.content, tail.as_slice()];
        let signed_len: usize = signed.iter().map(|part| part.len()).sum();

        // The content is copied once. The header depends on the signature's length, so it goes in last.
        let mut out = Writer::with_capacity(HEADER_ROOM + signed_len + SIGNATURE_ROOM);
        out.raw(&[0; HEADER_ROOM]);
        signed.iter().for_each(|part| out.raw(part));
        let value = signer.sign(&out.as_slice()[HEADER_ROOM..]);
        out.bytes(types::SIGNATURE_VALUE, &value);
        let mut header = Writer::with_capacity(HEADER_ROOM);
        header.header(types::DATA, out.as_slice().len() - HEADER_ROOM);
        let (mut wire, start) = (BytesMut::from(out.finish()), HEADER_ROOM - header.as_slice().len());
        wire[start..HEADER_ROOM].copy_from_slice(header.as_slice());
        Data::decode(wire.freeze().slice(start..)).expect("the builder writes a well-formed packet")
    }

    /// Builds a frame with a Null signature, without copying the content. Use it for content that is verified
    /// by the hash in its name, or by a signed list of hashes.
    pub fn unsigned(self) -> Frame {
        let head = self.head();
        let mut out = Writer::with_capacity(head.as_slice().len() + 4);
        out.header(types::DATA, head.as_slice().len() + self.content.len() + NULL_SIGNATURE.len());
        out.raw(head.as_slice());
        Frame::from_parts(out.finish(), self.content, Bytes::from_static(NULL_SIGNATURE))
    }

    /// Everything before the content's bytes.
    fn head(&self) -> Writer {
        let mut out = Writer::with_capacity(self.name.as_bytes().len() + 32);
        self.name.put(types::NAME, &mut out);
        self.meta.put(types::META_INFO, &mut out);
        out.header(types::CONTENT, self.content.len());
        out
    }
}
