//! ECDSA P-256 key pairs.

use std::fmt;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ring::rand::SystemRandom;
use ring::signature::{
    ECDSA_P256_SHA256_ASN1, ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair, UnparsedPublicKey,
};

use super::sha256;
use crate::Name;
use crate::packet::{Signature, SignatureType};

/// What precedes the point in the DER SubjectPublicKeyInfo of every P-256 key.
const SPKI_PREFIX: [u8; 26] = [
    0x30, 0x59, 0x30, 0x13, 0x06, 0x07, 0x2a, 0x86, 0x48, 0xce, 0x3d, 0x02, 0x01, 0x06, 0x08, 0x2a, 0x86,
    0x48, 0xce, 0x3d, 0x03, 0x01, 0x07, 0x03, 0x42, 0x00,
];

/// Why a key cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// The text is not a PEM `PRIVATE KEY` block.
    #[error("not a PEM \"PRIVATE KEY\" block")]
    NotPem,
    /// The key is of another kind.
    #[error("not an ECDSA P-256 key")]
    Unsupported,
}

/// An ECDSA P-256 public key, held as an uncompressed point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PublicKey([u8; 65]);

impl PublicKey {
    /// Reads a DER SubjectPublicKeyInfo.
    pub fn from_spki(der: &[u8]) -> Result<Self, KeyError> {
        let point = der.strip_prefix(&SPKI_PREFIX).and_then(|point| point.try_into().ok());
        point.map(Self).ok_or(KeyError::Unsupported)
    }

    /// The DER SubjectPublicKeyInfo, which is a certificate's content.
    pub fn to_spki(&self) -> Bytes {
        [&SPKI_PREFIX[..], &self.0[..]].concat().into()
    }

    /// `<identity>/KEY/<key id>`, where the id is the start of the key's digest.
    pub fn name_under(&self, identity: &Name) -> Name {
        identity.child("KEY").child(&sha256(&self.to_spki())[..8])
    }

    /// Whether `value` is this key's DER signature of `signed`.
    pub fn verifies_bytes(&self, signed: &[u8], value: &[u8]) -> bool {
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, &self.0).verify(signed, value).is_ok()
    }

    /// Whether this key made a packet's signature.
    pub fn verifies(&self, signature: &Signature) -> bool {
        signature.info.typ == SignatureType::ECDSA && self.verifies_bytes(&signature.signed, &signature.value)
    }
}

/// A private key. It is cheap to clone, and `Debug` shows only its public half.
#[derive(Clone)]
pub struct SigningKey {
    pair: Arc<EcdsaKeyPair>,
    pkcs8: Arc<[u8]>,
}

impl SigningKey {
    /// Makes a new key.
    pub fn generate() -> Self {
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_ASN1_SIGNING, &SystemRandom::new())
            .expect("the operating system supplies random bytes");
        Self::from_pkcs8(pkcs8.as_ref()).expect("a generated key is valid")
    }

    /// Reads unencrypted DER PKCS#8.
    pub fn from_pkcs8(der: &[u8]) -> Result<Self, KeyError> {
        let pair = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_ASN1_SIGNING, der, &SystemRandom::new());
        Ok(Self { pair: Arc::new(pair.map_err(|_| KeyError::Unsupported)?), pkcs8: der.into() })
    }

    /// Reads unencrypted PEM PKCS#8.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        let (_, rest) = text.split_once("-----BEGIN PRIVATE KEY-----").ok_or(KeyError::NotPem)?;
        let (body, _) = rest.split_once("-----END PRIVATE KEY-----").ok_or(KeyError::NotPem)?;
        Self::from_pkcs8(&unwrap_base64(body).ok_or(KeyError::NotPem)?)
    }

    /// The key as unencrypted PEM PKCS#8.
    pub fn to_pem(&self) -> String {
        format!("-----BEGIN PRIVATE KEY-----\n{}-----END PRIVATE KEY-----\n", wrap_base64(&self.pkcs8))
    }

    /// The public half.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(
            self.pair.public_key().as_ref().try_into().expect("an uncompressed P-256 point has 65 bytes"),
        )
    }

    /// A DER signature of `signed`: at most 72 bytes.
    pub fn sign(&self, signed: &[u8]) -> Vec<u8> {
        let signature = self.pair.sign(&SystemRandom::new(), signed);
        signature.expect("the operating system supplies random bytes").as_ref().to_vec()
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SigningKey").field(&self.public_key()).finish()
    }
}

/// Base64 in lines of 64 characters.
pub(super) fn wrap_base64(bytes: &[u8]) -> String {
    bytes.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect()
}

/// Base64 with any white space in it.
pub(super) fn unwrap_base64(text: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(text.split_whitespace().collect::<String>()).ok()
}
