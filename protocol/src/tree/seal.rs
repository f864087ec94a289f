//! Convergent encryption under a secret. In this crate, to seal means to encrypt and authenticate.
//!
//! Each piece and page has its own key, which is the HMAC of its SHA-256 under the publisher's secret. Equal
//! bytes therefore encrypt to equal bytes, and versions can share chunks. Nobody without the secret can
//! encrypt a guess and compare it. Each key is stored only in the page above, so it opens only what lies
//! below it.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use hydra_ndn::security::random;
use hydra_ndn::tlv::{DecodeError, Value, Writer};
use ring::{aead, hmac};

use super::TreeError;
use crate::manifest::FileDigest;
use crate::pasted;

const SCHEME: &str = "hydra-secret-1:";
/// The bytes that encryption adds to each piece or page.
pub(super) const TAG_LEN: u64 = 16;

/// The secret from which a publisher's keys are derived. It decrypts everything that was encrypted with it.
#[derive(Clone)]
pub struct Secret([u8; 32]);

/// The key of one piece or page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub(super) [u8; 32]);

impl Secret {
    /// Generates a secret from the operating system's random numbers.
    pub fn generate() -> Self {
        Self(random())
    }

    /// The secret as one line of text, which [`FromStr`] reads back. Never write it to a log.
    pub fn reveal(&self) -> String {
        pasted::encode(SCHEME, &self.0)
    }

    /// The key for the bytes that have this digest.
    pub(super) fn key_for(&self, digest: FileDigest) -> Key {
        Key(self.derive(b"key", &digest.0))
    }

    /// What the manifest shows in place of a digest of the plain text.
    pub(super) fn fingerprint(&self, top_page: &[u8]) -> FileDigest {
        FileDigest(self.derive(b"fingerprint", top_page))
    }

    /// The key of the top page. No page above it can store this key, so it is derived from the manifest's
    /// fingerprint.
    pub(super) fn top_key(&self, fingerprint: FileDigest) -> Key {
        Key(self.derive(b"top", &fingerprint.0))
    }

    /// The chunker's seed. Without a secret seed, the sizes of the pieces could identify a known file.
    pub(super) fn cut_seed(&self) -> u64 {
        u64::from_be_bytes(*self.derive(b"cuts", &[]).first_chunk().expect("there are 32 bytes"))
    }

    fn derive(&self, purpose: &[u8], input: &[u8]) -> [u8; 32] {
        let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, &self.0));
        [purpose, b"\0", input].iter().for_each(|part| context.update(part));
        context.sign().as_ref().try_into().expect("SHA-256 has 32 bytes")
    }
}

/// Text that is not a secret. The message never quotes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is not a secret, or is cut short; a secret is one line that begins with {SCHEME:?}")]
pub struct BadSecret;

impl FromStr for Secret {
    type Err = BadSecret;

    fn from_str(text: &str) -> Result<Self, BadSecret> {
        pasted::decode(SCHEME, text).map(Self).map_err(|_| BadSecret)
    }
}

impl Key {
    /// Encrypts `plain`, and appends the result and its tag to `out`.
    pub(super) fn seal(&self, plain: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.reserve(plain.len() + TAG_LEN as usize);
        out.extend_from_slice(plain);
        let tag = self.cipher().seal_in_place_separate_tag(nonce(), aead::Aad::empty(), &mut out[start..]);
        out.extend_from_slice(tag.expect("a piece is far below the cipher's limit").as_ref());
    }

    pub(super) fn open(&self, sealed: &[u8]) -> Result<Bytes, TreeError> {
        let mut bytes = sealed.to_vec();
        let opened = self.cipher().open_in_place(nonce(), aead::Aad::empty(), &mut bytes);
        let len = opened.map_err(|_| TreeError::WrongKey)?.len();
        bytes.truncate(len);
        Ok(bytes.into())
    }

    fn cipher(&self) -> aead::LessSafeKey {
        let key = aead::UnboundKey::new(&aead::AES_256_GCM, &self.0);
        aead::LessSafeKey::new(key.expect("the key has 32 bytes"))
    }
}

/// A fixed nonce is safe here. Each key is derived from the plain text that it encrypts, so no key encrypts
/// two different texts.
fn nonce() -> aead::Nonce {
    aead::Nonce::assume_unique_for_key([0; aead::NONCE_LEN])
}

impl Value for Key {
    fn encode_value(&self, out: &mut Writer) {
        out.raw(&self.0);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        Value::decode_value(value).map(Self)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(hidden)")
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(hidden)")
    }
}
