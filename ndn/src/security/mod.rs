//! Keys, signatures and certificates: ECDSA P-256, which every NDN library verifies.

mod certificate;
mod key;

use ring::rand::{SecureRandom, SystemRandom};

pub use certificate::Certificate;
pub use key::{KeyError, PublicKey, SigningKey};

use crate::Name;
use crate::packet::{KeyLocator, SignatureInfo, SignatureType};

/// The SHA-256 of `bytes`.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    digest.as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// Bytes from the operating system's secure generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system supplies random bytes");
    bytes
}

/// Something that signs packets.
pub trait Signer: Send + Sync {
    /// The signature type and the key locator.
    fn info(&self) -> SignatureInfo;

    /// The signature value for a packet's signed portion.
    fn sign(&self, signed: &[u8]) -> Vec<u8>;
}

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
