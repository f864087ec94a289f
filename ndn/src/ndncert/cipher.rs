//! The session key: ECDH on P-256, HKDF-SHA256 and AES-128-GCM.

use bytes::Bytes;
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce};
use ring::agreement::{self, ECDH_P256, EphemeralPrivateKey, UnparsedPublicKey};
use ring::hkdf::{HKDF_SHA256, Salt};
use ring::rand::SystemRandom;

use crate::security::random;
use crate::tlv::{DecodeError, Value};

pub(super) type RequestId = [u8; 8];

crate::tlv_struct! {
    struct Sealed {
        157 => iv: [u8; 12],
        175 => tag: [u8; 16],
        159 => payload: Bytes,
    }
}

/// One side's half of the key agreement.
pub(super) struct Handshake(EphemeralPrivateKey);

impl Handshake {
    /// Generates a private key, and returns it with the public point to send to the other side.
    pub fn new() -> (Self, Bytes) {
        let private = EphemeralPrivateKey::generate(&ECDH_P256, &SystemRandom::new())
            .expect("the operating system supplies random bytes");
        let public = private.compute_public_key().expect("a generated key is valid");
        (Self(private), Bytes::copy_from_slice(public.as_ref()))
    }

    pub fn finish(self, peer: &[u8], salt: &[u8], id: RequestId) -> Result<Cipher, DecodeError> {
        let derive = |secret: &[u8]| {
            let (secret, info) = (Salt::new(HKDF_SHA256, salt).extract(secret), [&id[..]]);
            LessSafeKey::new(
                secret.expand(&info, &AES_128_GCM).expect("16 bytes are within HKDF's reach").into(),
            )
        };
        let key = agreement::agree_ephemeral(self.0, &UnparsedPublicKey::new(&ECDH_P256, peer), derive)
            .map_err(|_| DecodeError::Invalid("the ECDH key is not a point on P-256"))?;
        Ok(Cipher { key, id, iv_prefix: random(), blocks_sent: 0, opened: Vec::new() })
    }
}

#[derive(Debug)]
pub(super) struct Cipher {
    key: LessSafeKey,
    id: RequestId,
    iv_prefix: [u8; 8],
    blocks_sent: u32,
    /// The IVs that the peer has used, one for each round. They cannot be required to increase, because ndnd
    /// counts in the other byte order.
    opened: Vec<[u8; 12]>,
}

impl Cipher {
    pub fn seal(&mut self, message: &impl Value) -> Bytes {
        let mut iv = [0; 12];
        iv[..8].copy_from_slice(&self.iv_prefix);
        iv[8..].copy_from_slice(&self.blocks_sent.to_be_bytes());
        let mut payload = message.to_value().to_vec();
        self.blocks_sent += payload.len().div_ceil(16).max(1) as u32;
        let tag = self
            .key
            .seal_in_place_separate_tag(Nonce::assume_unique_for_key(iv), Aad::from(self.id), &mut payload)
            .expect("a packet is within GCM's size limit");
        let tag = tag.as_ref().try_into().expect("a GCM tag has 16 bytes");
        Sealed { iv, tag, payload: payload.into() }.to_value()
    }

    /// Decrypts a message. It rejects a replayed message, and one that this side encrypted itself.
    pub fn open<T: Value>(&mut self, sealed: Bytes) -> Result<T, DecodeError> {
        let Sealed { iv, tag, payload } = Sealed::decode_value(sealed)?;
        if iv.starts_with(&self.iv_prefix) || self.opened.contains(&iv) {
            return Err(DecodeError::Invalid("the encrypted message is a replay"));
        }
        let mut buffer = [&payload[..], &tag[..]].concat();
        let plain = self
            .key
            .open_in_place(Nonce::assume_unique_for_key(iv), Aad::from(self.id), &mut buffer)
            .map_err(|_| DecodeError::Invalid("the message cannot be decrypted"))?;
        self.opened.push(iv);
        T::decode_value(Bytes::copy_from_slice(plain))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn message_opens_once_and_only_at_the_other_end() {
        let ((a, a_public), (b, b_public)) = (Handshake::new(), Handshake::new());
        let mut a = a.finish(&b_public, b"salt", [1; 8]).unwrap();
        let mut b = b.finish(&a_public, b"salt", [1; 8]).unwrap();
        let sealed = a.seal(&7u64);
        assert!(a.open::<u64>(sealed.clone()).is_err());
        assert_eq!(b.open(sealed.clone()), Ok(7u64));
        assert!(b.open::<u64>(sealed).is_err());
    }
}
