//! The signature fields shared by Data and signed Interests.

use bytes::Bytes;

use crate::Name;
use crate::time::UnixTime;
use crate::tlv::{DecodeError, Field, Fields, Reader, Value, Writer, types};

/// A signature algorithm's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SignatureType(pub u64);

impl SignatureType {
    /// A bare SHA-256, which proves no origin.
    pub const DIGEST_SHA256: Self = Self(0);
    /// ECDSA over SHA-256, DER-encoded.
    pub const ECDSA: Self = Self(3);
    /// No signature, for content that is verified by other means.
    pub const NULL: Self = Self(200);
}

impl Value for SignatureType {
    fn encode_value(&self, out: &mut Writer) {
        self.0.encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        u64::decode_value(value).map(Self)
    }
}

/// Where the key that made a signature is found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyLocator {
    /// The name of the key or of its certificate.
    Name(Name),
    /// A digest of the key.
    Digest(Bytes),
}

impl Value for KeyLocator {
    fn encode_value(&self, out: &mut Writer) {
        match self {
            Self::Name(name) => name.put(types::NAME, out),
            Self::Digest(digest) => digest.put(types::KEY_DIGEST, out),
        }
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        match Reader::new(value).next_element()? {
            Some((types::NAME, name)) => Name::decode_value(name).map(Self::Name),
            Some((types::KEY_DIGEST, digest)) => Ok(Self::Digest(digest)),
            _ => Err(DecodeError::Missing(types::NAME)),
        }
    }
}

/// When a certificate is valid. Both ends count, and both are whole seconds on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    /// The first second in which the certificate is valid.
    pub not_before: UnixTime,
    /// The last second in which the certificate is valid.
    pub not_after: UnixTime,
}

impl Validity {
    /// Whether `time` lies within the period.
    pub fn contains(&self, time: UnixTime) -> bool {
        (self.not_before.secs()..=self.not_after.secs()).contains(&time.secs())
    }
}

impl Value for Validity {
    fn encode_value(&self, out: &mut Writer) {
        self.not_before.to_compact().put(types::NOT_BEFORE, out);
        self.not_after.to_compact().put(types::NOT_AFTER, out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        let fields = Fields::parse(value)?;
        let time = |typ| {
            UnixTime::from_compact(&String::take(typ, &fields)?)
                .ok_or(DecodeError::Invalid("a validity time is not YYYYMMDDThhmmss"))
        };
        Ok(Self { not_before: time(types::NOT_BEFORE)?, not_after: time(types::NOT_AFTER)? })
    }
}

crate::tlv_struct! {
    /// The SignatureInfo element, which says how a packet was signed.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct SignatureInfo {
        /// The algorithm. This crate can verify only [`SignatureType::ECDSA`].
        27 => pub typ: SignatureType,
        /// Where to find the signer's key. A bare digest has no key.
        28 => pub key_locator: Option<KeyLocator>,
        /// In a certificate, when it is valid.
        253 => pub validity: Option<Validity>,
        /// In an Interest, random bytes against replay.
        38 => pub nonce: Option<Bytes>,
        /// In an Interest, when it was signed.
        40 => pub time: Option<UnixTime>,
        /// In an Interest, the signer's count of Interests.
        42 => pub sequence: Option<u64>,
    }
}

/// A packet's signature together with the bytes that it covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    /// The algorithm, the key locator and the other signed fields.
    pub info: SignatureInfo,
    /// The signed portion of the packet.
    pub signed: Bytes,
    /// The bytes of the SignatureValue element. For ECDSA they are DER-encoded.
    pub value: Bytes,
}

impl Signature {
    /// The name in the key locator, if there is one.
    pub fn key_name(&self) -> Option<&Name> {
        match &self.info.key_locator {
            Some(KeyLocator::Name(name)) => Some(name),
            _ => None,
        }
    }
}

/// Something that signs packets.
pub trait Signer: Send + Sync {
    /// The signature type and the key locator.
    fn info(&self) -> SignatureInfo;

    /// The signature value for a packet's signed portion.
    fn sign(&self, signed: &[u8]) -> Vec<u8>;
}
