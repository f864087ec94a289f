//! Keys, signatures and certificates: ECDSA P-256, which every NDN library verifies.

mod certificate;
mod key;

pub use certificate::Certificate;
pub use key::{KeyError, PublicKey, SigningKey};

use crate::Name;
pub use crate::crypto::{random, sha256};
pub use crate::packet::signature::Signer;
use crate::packet::{KeyLocator, SignatureInfo, SignatureType};

/// Signs with a bare digest, which is all that a local forwarder's management asks for.
#[derive(Clone, Copy, Debug)]
pub struct DigestSigner;

impl Signer for DigestSigner {
    fn info(&self) -> SignatureInfo {
        SignatureInfo { typ: SignatureType::DIGEST_SHA256, ..SignatureInfo::default() }
    }

    fn sign(&self, signed: &[u8]) -> Vec<u8> {
        sha256(signed).to_vec()
    }
}

/// Signs with a key, and points verifiers to its name or its certificate.
#[derive(Clone, Debug)]
pub struct KeySigner {
    /// The private key.
    pub key: SigningKey,
    /// What the key locator names. python-ndn needs the full certificate name.
    pub locator: Name,
}

impl Signer for KeySigner {
    fn info(&self) -> SignatureInfo {
        let key_locator = Some(KeyLocator::Name(self.locator.clone()));
        SignatureInfo { typ: SignatureType::ECDSA, key_locator, ..SignatureInfo::default() }
    }

    fn sign(&self, signed: &[u8]) -> Vec<u8> {
        self.key.sign(signed)
    }
}
