//! NDN certificates, format 2.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::key::{unwrap_base64, wrap_base64};
use super::{KeySigner, PublicKey, Signer, SigningKey, sha256};
use crate::packet::{ContentType, Signature, SignatureInfo, Validity};
use crate::time::UnixTime;
use crate::tlv::{DecodeError, Value, Writer};
use crate::{Data, Name};

/// A P-256 key bound to a name, `<identity>/KEY/<key id>/<issuer>/<version>`. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate(Arc<Parsed>);

#[derive(Debug, PartialEq, Eq)]
struct Parsed {
    data: Data,
    key: PublicKey,
    signature: Signature,
    validity: Validity,
}

impl Certificate {
    /// Certifies `key` as `key_name`, which must have the form `<identity>/KEY/<key id>`.
    pub fn issue(
        key_name: &Name,
        key: &PublicKey,
        issuer_id: &str,
        now: UnixTime,
        validity: Validity,
        issuer: &dyn Signer,
    ) -> Result<Self, DecodeError> {
        let data = Data::builder(key_name.child(issuer_id).version(now.0))
            .content_type(ContentType::KEY)
            .freshness(Duration::from_secs(3600))
            .content(key.to_spki())
            .sign_with(issuer, SignatureInfo { validity: Some(validity), ..issuer.info() });
        Self::from_data(data)
    }

    /// A certificate for `identity` that `key` signs itself.
    pub fn self_signed(identity: &Name, key: &SigningKey, now: UnixTime, validity: Validity) -> Self {
        let key_name = key.public_key().name_under(identity);
        let signer = KeySigner { key: key.clone(), locator: key_name.clone() };
        Self::issue(&key_name, &key.public_key(), "self", now, validity, &signer).expect("this is a key name")
    }

    /// Checks that `data` has a certificate's form. Its signature is not checked.
    pub fn from_data(data: Data) -> Result<Self, DecodeError> {
        let marker = data.name().len().checked_sub(4).and_then(|index| data.name().get(index));
        if !marker.is_some_and(|c| c.is("KEY")) || data.content_type() != ContentType::KEY {
            return Err(DecodeError::Invalid("the packet is not a certificate"));
        }
        let key = PublicKey::from_spki(data.content())
            .map_err(|_| DecodeError::Invalid("the certificate's key is not ECDSA P-256"))?;
        let signature = data.signature()?;
        let validity =
            signature.info.validity.ok_or(DecodeError::Invalid("the certificate has no validity"))?;
        Ok(Self(Arc::new(Parsed { data, key, signature, validity })))
    }

    /// Reads the base64 form that `ndnsec cert-dump` prints.
    pub fn from_text(text: &str) -> Result<Self, DecodeError> {
        let wire = unwrap_base64(text).ok_or(DecodeError::Invalid("the certificate is not base64"))?;
        Self::from_data(Data::decode(wire.into())?)
    }

    /// The base64 form that `ndnsec` reads.
    pub fn to_text(&self) -> String {
        wrap_base64(self.0.data.wire())
    }

    /// The certificate as a packet.
    pub fn data(&self) -> &Data {
        &self.0.data
    }

    /// The certificate's name: `<identity>/KEY/<key id>/<issuer>/<version>`.
    pub fn name(&self) -> &Name {
        self.0.data.name()
    }

    /// `<identity>/KEY/<key id>`.
    pub fn key_name(&self) -> Name {
        self.name().prefix(self.name().len() - 2)
    }

    /// The name of the key's owner: the part of the certificate's name before `KEY`.
    pub fn identity(&self) -> Name {
        self.name().prefix(self.name().len() - 4)
    }

    /// The certified key.
    pub fn public_key(&self) -> &PublicKey {
        &self.0.key
    }

    /// When the certificate is valid.
    pub fn validity(&self) -> Validity {
        self.0.validity
    }

    /// The issuer's signature.
    pub fn signature(&self) -> &Signature {
        &self.0.signature
    }

    /// The SHA-256 of the whole packet.
    pub fn fingerprint(&self) -> [u8; 32] {
        sha256(self.0.data.wire())
    }

    /// The fingerprint as people compare it, in hexadecimal.
    pub fn fingerprint_text(&self) -> String {
        hex::encode(self.fingerprint())
    }

    /// Whether `signature` names this key or this certificate, and this key made it.
    pub fn verifies(&self, signature: &Signature) -> bool {
        signature.key_name().is_some_and(|name| name.starts_with(&self.key_name()))
            && self.0.key.verifies(signature)
    }
}

impl Value for Certificate {
    fn encode_value(&self, out: &mut Writer) {
        self.0.data.encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        Self::from_data(Data::decode_value(value)?)
    }
}
