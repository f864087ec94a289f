//! Interests, plain and signed.

use std::time::Duration;

use bytes::Bytes;

use super::signature::Signer;
use super::{Data, Frame, Signature, SignatureInfo};
use crate::Name;
use crate::crypto::{random, sha256};
use crate::name::WrappedName;
use crate::time::UnixTime;
use crate::tlv::{self, DecodeError, Field, Reader, Value, Writer, types};

/// How long an Interest that states no lifetime stays pending.
pub const DEFAULT_LIFETIME: Duration = Duration::from_secs(4);

/// A request for Data by name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interest {
    /// The name, with its parameters digest if there are parameters.
    pub name: Name,
    /// Whether Data with a longer name satisfies it.
    pub can_be_prefix: bool,
    /// Whether a cache may answer only with Data that is still fresh.
    pub must_be_fresh: bool,
    /// Names to route by in place of `name`.
    pub forwarding_hint: Vec<Name>,
    /// A random number by which forwarders detect loops. A [`Face`](crate::Face) sets a new one each time it
    /// sends the Interest.
    pub nonce: Option<u32>,
    /// How long the Interest stays pending. `None` means [`DEFAULT_LIFETIME`].
    pub lifetime: Option<Duration>,
    /// How many more forwarders the Interest may cross.
    pub hop_limit: Option<u8>,
    /// The encoded elements from ApplicationParameters to the end, which the parameters digest covers.
    tail: Bytes,
}

impl Interest {
    /// An Interest for exactly `name`.
    pub fn new(name: Name) -> Self {
        Self { name, ..Self::default() }
    }

    /// Sets CanBePrefix, so that Data with a longer name can answer.
    pub fn prefix(self) -> Self {
        Self { can_be_prefix: true, ..self }
    }

    /// Sets MustBeFresh, so that no cache answers with stale Data.
    pub fn fresh(self) -> Self {
        Self { must_be_fresh: true, ..self }
    }

    /// Sets how long the Interest stays pending.
    pub fn lasting(self, lifetime: Duration) -> Self {
        Self { lifetime: Some(lifetime), ..self }
    }

    /// Attaches ApplicationParameters and ends the name with their digest.
    pub fn with_parameters(self, parameters: &[u8]) -> Self {
        let mut tail = Writer::new();
        tail.bytes(types::APPLICATION_PARAMETERS, parameters);
        self.with_tail(tail)
    }

    /// Signs the name and the parameters, with a random nonce and `time` against replay.
    pub fn sign(self, signer: &dyn Signer, time: UnixTime) -> Self {
        let nonce = Bytes::copy_from_slice(&random::<8>());
        self.sign_with(signer, SignatureInfo { nonce: Some(nonce), time: Some(time), ..signer.info() })
    }

    /// Signs the name and the parameters under exactly this SignatureInfo.
    pub fn sign_with(self, signer: &dyn Signer, info: SignatureInfo) -> Self {
        let mut tail = Writer::new();
        tail.bytes(types::APPLICATION_PARAMETERS, &self.parameters().unwrap_or_default());
        info.put(types::INTEREST_SIGNATURE_INFO, &mut tail);
        let value = signer.sign(&[self.name_without_digest().as_bytes(), tail.as_slice()].concat());
        tail.bytes(types::INTEREST_SIGNATURE_VALUE, &value);
        self.with_tail(tail)
    }

    /// The bytes that [`Self::with_parameters`] attached, or `None` if the Interest has no parameters.
    pub fn parameters(&self) -> Option<Bytes> {
        Reader::new(self.tail.clone()).expect(types::APPLICATION_PARAMETERS).ok()
    }

    /// The signature, if the Interest has a well-formed one.
    pub fn signature(&self) -> Option<Signature> {
        let mut reader = Reader::new(self.tail.clone());
        let mut info = None;
        loop {
            let start = reader.offset();
            match reader.next_element().ok()?? {
                (types::INTEREST_SIGNATURE_INFO, value) => info = SignatureInfo::decode_value(value).ok(),
                (types::INTEREST_SIGNATURE_VALUE, value) => {
                    let signed = [self.name_without_digest().as_bytes(), &self.tail[..start]].concat();
                    return Some(Signature { info: info?, signed: signed.into(), value });
                }
                _ => {}
            }
        }
    }

    /// The name as it was before parameters were attached.
    pub fn name_without_digest(&self) -> Name {
        if self.tail.is_empty() {
            return self.name.clone();
        }
        self.name.components().filter(|c| c.typ != types::PARAMETERS_DIGEST).collect()
    }

    /// Whether the name of `data` answers this Interest. Freshness is not checked.
    pub fn matches(&self, data: &Data) -> bool {
        match self.name.strip_prefix(data.name()) {
            Some(rest) if rest.is_empty() => true,
            Some(rest) => {
                rest.get(0).is_some_and(|c| c.typ == types::IMPLICIT_DIGEST) && self.name == data.full_name()
            }
            None => self.can_be_prefix && data.name().starts_with(&self.name),
        }
    }

    /// The packet's bytes.
    pub fn encode(&self) -> Bytes {
        let mut out = Writer::with_capacity(self.name.as_bytes().len() + self.tail.len() + 80);
        self.put(types::INTEREST, &mut out);
        out.finish()
    }

    /// Reads a whole Interest packet, and checks its parameters digest.
    pub fn decode(wire: Bytes) -> Result<Self, DecodeError> {
        Self::decode_value(Reader::inside(types::INTEREST, wire)?.rest())
    }

    fn with_tail(mut self, tail: Writer) -> Self {
        self.name = self.name_without_digest().with(types::PARAMETERS_DIGEST, &sha256(tail.as_slice()));
        Self { tail: tail.finish(), ..self }
    }

    fn check_digest(&self) -> Result<(), DecodeError> {
        let mut digests = self.name.components().filter(|c| c.typ == types::PARAMETERS_DIGEST);
        match (digests.next(), digests.next()) {
            (None, _) if self.tail.is_empty() => Ok(()),
            (Some(digest), None) if !self.tail.is_empty() && digest.value == sha256(&self.tail) => Ok(()),
            _ => Err(DecodeError::Invalid("the parameters digest does not match the parameters")),
        }
    }
}

impl Value for Interest {
    fn encode_value(&self, out: &mut Writer) {
        self.name.put(types::NAME, out);
        self.can_be_prefix.put(types::CAN_BE_PREFIX, out);
        self.must_be_fresh.put(types::MUST_BE_FRESH, out);
        if !self.forwarding_hint.is_empty() {
            out.nested(types::FORWARDING_HINT, |out| self.forwarding_hint.put(types::NAME, out));
        }
        self.nonce.map(u32::to_be_bytes).put(types::NONCE, out);
        self.lifetime.put(types::INTEREST_LIFETIME, out);
        self.hop_limit.map(|limit| [limit]).put(types::HOP_LIMIT, out);
        out.raw(&self.tail);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(value.clone());
        let mut interest = Self::new(Name::decode_value(reader.expect(types::NAME)?)?);
        if interest.name.is_empty() {
            return Err(DecodeError::Invalid("an Interest's name has no components"));
        }
        loop {
            let start = reader.offset();
            let Some((typ, field)) = reader.next_element()? else { break };
            match typ {
                types::CAN_BE_PREFIX => interest.can_be_prefix = true,
                types::MUST_BE_FRESH => interest.must_be_fresh = true,
                types::FORWARDING_HINT => interest.forwarding_hint = decode_hint(field)?,
                types::NONCE => interest.nonce = Some(u32::from_be_bytes(Value::decode_value(field)?)),
                types::INTEREST_LIFETIME => interest.lifetime = Some(Value::decode_value(field)?),
                types::HOP_LIMIT => interest.hop_limit = Some(<[u8; 1]>::decode_value(field)?[0]),
                types::APPLICATION_PARAMETERS => {
                    interest.tail = value.slice(start..);
                    while reader.next_element()?.is_some() {}
                }
                _ => tlv::skip_unknown(typ)?,
            }
        }
        interest.check_digest()?;
        Ok(interest)
    }
}

impl From<&Interest> for Frame {
    fn from(interest: &Interest) -> Self {
        interest.encode().into()
    }
}

/// Reads a list of names, or the older list of delegations.
fn decode_hint(value: Bytes) -> Result<Vec<Name>, DecodeError> {
    let mut reader = Reader::new(value);
    let mut names = Vec::new();
    while let Some((typ, value)) = reader.next_element()? {
        match typ {
            types::NAME => names.push(Name::decode_value(value)?),
            types::DELEGATION => names.push(WrappedName::decode_value(value)?.name),
            _ => tlv::skip_unknown(typ)?,
        }
    }
    Ok(names)
}
