//! A private key with its certificate, and the folder that keeps them.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hydra_ndn::Name;
use hydra_ndn::packet::{SignatureInfo, Validity};
use hydra_ndn::security::{Certificate, KeySigner, PublicKey, Signer, SigningKey};
use hydra_ndn::time::UnixTime;

use crate::Names;
use crate::atomic_file::{self, Readers};

/// The private key's file in an identity's folder: PEM PKCS#8, mode 0600.
pub const KEY_FILE: &str = "key.pem";
/// The certificate's file in an identity's folder: base64, as `ndnsec` writes it.
pub const CERTIFICATE_FILE: &str = "cert";

const ANCHOR_LIFETIME: Duration = Duration::from_secs(30 * 365 * 86_400);
/// A new certificate is already valid on machines whose clocks are this far behind.
const BACKDATING: Duration = Duration::from_secs(300);

/// Why a key or a certificate cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct IdentityError {
    path: PathBuf,
    problem: String,
}

impl IdentityError {
    fn at<E: ToString>(path: &Path) -> impl Fn(E) -> Self {
        move |cause| Self { path: path.into(), problem: cause.to_string() }
    }
}

/// Someone who can sign: the anchor, a node or a user. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Identity {
    signer: KeySigner,
    certificate: Certificate,
}

impl Identity {
    /// Pairs a key with its certificate. Returns `None` if the certificate is for another key.
    pub fn new(key: SigningKey, certificate: Certificate) -> Option<Self> {
        let signer = KeySigner { key, locator: certificate.name().clone() };
        (signer.key.public_key() == *certificate.public_key()).then_some(Self { signer, certificate })
    }

    /// Makes a federation's trust anchor, valid for thirty years.
    pub fn new_anchor(names: &Names, now: UnixTime) -> Self {
        let key = SigningKey::generate();
        let certificate = Certificate::self_signed(names.prefix(), &key, now, validity(now, ANCHOR_LIFETIME));
        Self::new(key, certificate).expect("the certificate is for this key")
    }

    /// Certifies that `key` belongs to `identity`.
    pub fn certify(
        &self,
        identity: &Name,
        key: &PublicKey,
        now: UnixTime,
        lifetime: Duration,
    ) -> Certificate {
        Certificate::issue(&key.name_under(identity), key, "NOC", now, validity(now, lifetime), self)
            .expect("this is a key name")
    }

    /// Makes a new key and certifies it as `identity`: see [`Names::user`] and [`Names::node`].
    pub fn issue(&self, identity: &Name, now: UnixTime, lifetime: Duration) -> Self {
        let key = SigningKey::generate();
        let certificate = self.certify(identity, &key.public_key(), now, lifetime);
        Self::new(key, certificate).expect("the certificate is for this key")
    }

    /// The private key, for proving possession when the certificate is renewed.
    pub fn key(&self) -> &SigningKey {
        &self.signer.key
    }

    /// The certificate, which is included in every statement that this identity signs.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Reads the identity in `folder`.
    pub fn load(folder: &Path) -> Result<Self, IdentityError> {
        let path = folder.join(KEY_FILE);
        let pem = fs::read_to_string(&path).map_err(IdentityError::at(&path))?;
        let key = SigningKey::from_pem(&pem).map_err(IdentityError::at(&path))?;
        Self::new(key, load_certificate(&folder.join(CERTIFICATE_FILE))?)
            .ok_or_else(|| IdentityError::at(folder)("the certificate is for another key"))
    }

    /// Writes the identity to `folder`.
    pub fn save(&self, folder: &Path) -> Result<(), IdentityError> {
        let path = folder.join(KEY_FILE);
        atomic_file::write(&path, self.key().to_pem(), Readers::Owner).map_err(IdentityError::at(&path))?;
        save_certificate(&folder.join(CERTIFICATE_FILE), &self.certificate)
    }
}

impl Signer for Identity {
    fn info(&self) -> SignatureInfo {
        self.signer.info()
    }

    fn sign(&self, signed: &[u8]) -> Vec<u8> {
        self.signer.sign(signed)
    }
}

/// Reads a certificate file.
pub fn load_certificate(path: &Path) -> Result<Certificate, IdentityError> {
    let text = fs::read_to_string(path).map_err(IdentityError::at(path))?;
    Certificate::from_text(text.trim_start_matches('\u{feff}')).map_err(IdentityError::at(path))
}

/// Writes a certificate file.
pub fn save_certificate(path: &Path, certificate: &Certificate) -> Result<(), IdentityError> {
    atomic_file::write(path, certificate.to_text(), Readers::All).map_err(IdentityError::at(path))
}

fn validity(now: UnixTime, lifetime: Duration) -> Validity {
    Validity { not_before: now - BACKDATING, not_after: now + lifetime }
}
