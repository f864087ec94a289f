//! The requester's side.

use std::time::Duration;

use bytes::Bytes;

use super::cipher::{Cipher, Handshake};
use super::messages::{ChallengeReply, ChallengeRequest, NewReply, NewRequest, Status, WrappedCertificate};
use super::{Parameters, Prompt, Rejection};
use crate::face::ExpressError;
use crate::packet::{NackReason, Validity};
use crate::security::{Certificate, KeySigner, SigningKey};
use crate::time::UnixTime;
use crate::tlv::{DecodeError, Value};
use crate::{Data, Face, Interest, Name};

const LIFETIME: Duration = Duration::from_secs(2);
const MAX_TIMEOUTS: u32 = 4;
/// With [`BUSY_PAUSE_MS`] between them, this many attempts outlast about ten seconds of an authority's rate
/// limit.
const MAX_SENDS: u32 = 20;
const BUSY_PAUSE_MS: std::ops::Range<u64> = 250..750;

/// Why no certificate was obtained. The detail is in the error's source.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// The authority did not answer.
    #[error("the certificate authority cannot be reached")]
    Unanswered(#[from] ExpressError),
    /// The authority refused.
    #[error("the certificate authority refused")]
    Rejected(#[from] Rejection),
    /// The answer is not signed by the authority.
    #[error("the answer is not signed by the certificate authority")]
    Forged,
    /// The answer could not be read.
    #[error("the certificate authority's answer is malformed")]
    Malformed(#[from] DecodeError),
}

/// Where a challenge stands after a round.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The authority asks for another round.
    Asked(Prompt),
    /// The challenge is passed. The certificate has the requested key and identity, and the authority signed
    /// it.
    Issued(Certificate),
}

/// One request for a certificate.
#[derive(Debug)]
pub struct Session {
    channel: Channel,
    challenge_name: Name,
    cipher: Cipher,
    challenges: Vec<String>,
}

#[derive(Debug)]
struct Channel {
    face: Face,
    authority: Certificate,
    signer: KeySigner,
}

impl Session {
    /// Asks the authority under `prefix`, whose certificate is `authority`, to certify `key` as
    /// `identity` for `lifetime`. Only the public key is sent.
    pub async fn open(
        face: &Face,
        prefix: &Name,
        authority: &Certificate,
        identity: &Name,
        key: &SigningKey,
        lifetime: Duration,
    ) -> Result<Self, RequestError> {
        let now = UnixTime::now();
        let validity = Validity { not_before: now, not_after: now + lifetime };
        let certificate = Certificate::self_signed(identity, key, now, validity);
        let signer = KeySigner { key: key.clone(), locator: certificate.key_name() };
        let channel = Channel { face: face.clone(), authority: authority.clone(), signer };

        let ((handshake, ecdh), base) = (Handshake::new(), prefix.child("CA"));
        let request = NewRequest { ecdh, request: WrappedCertificate { certificate } };
        let reply = NewReply::decode_value(channel.ask(base.child("NEW"), &request.to_value()).await?)?;
        let cipher = handshake.finish(&reply.ecdh, &reply.salt, reply.id)?;
        let challenge_name = base.child("CHALLENGE").child(reply.id);
        Ok(Self { channel, challenge_name, cipher, challenges: reply.challenges })
    }

    /// The challenges that the authority offers.
    pub fn challenges(&self) -> &[String] {
        &self.challenges
    }

    /// Continues the session over another connection to the same authority.
    pub fn move_to(&mut self, face: Face) {
        self.channel.face = face;
    }

    /// Sends one round of `challenge`.
    pub async fn answer(
        &mut self,
        challenge: &str,
        parameters: Parameters,
    ) -> Result<Progress, RequestError> {
        let sealed = self.cipher.seal(&ChallengeRequest { challenge: Some(challenge.into()), parameters });
        let reply = self.channel.ask(self.challenge_name.clone(), &sealed).await?;
        match self.cipher.open(reply)? {
            ChallengeReply {
                status: Status::Challenge, challenge_status: Some(status), parameters, ..
            } => Ok(Progress::Asked(Prompt { status, parameters })),
            ChallengeReply { status: Status::Success, issued: Some(issued), hint, .. } => {
                let mut interest = Interest::new(issued.name);
                interest.forwarding_hint.extend(hint.map(|hint| hint.name));
                let certificate = Certificate::from_data(self.channel.fetch(interest).await?)?;
                let KeySigner { key, locator } = &self.channel.signer;
                if *certificate.public_key() != key.public_key() || certificate.key_name() != *locator {
                    return Err(DecodeError::Invalid("the certificate is for another key or name").into());
                }
                Ok(Progress::Issued(certificate))
            }
            _ => Err(DecodeError::Invalid("the challenge neither goes on nor has succeeded").into()),
        }
    }
}

impl Channel {
    async fn ask(&self, name: Name, parameters: &[u8]) -> Result<Bytes, RequestError> {
        let interest = Interest::new(name).fresh().with_parameters(parameters);
        let data = self.fetch(interest.sign(&self.signer, UnixTime::now())).await?;
        match Rejection::decode_value(data.content().clone()) {
            Ok(rejection) => Err(rejection.into()),
            Err(_) => Ok(data.content().clone()),
        }
    }

    /// Sends an Interest with retries, and checks that the authority signed the answer. A retry repeats the
    /// same signed Interest, so the authority answers it with its saved reply.
    async fn fetch(&self, interest: Interest) -> Result<Data, RequestError> {
        let (mut sends, mut timeouts) = (0, 0);
        let data = loop {
            sends += 1;
            match self.face.express(interest.clone().lasting(LIFETIME)).await {
                Err(ExpressError::Timeout) if timeouts + 1 < MAX_TIMEOUTS => timeouts += 1,
                Err(ExpressError::Nack(NackReason::Congestion)) if sends < MAX_SENDS => {
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(BUSY_PAUSE_MS))).await;
                }
                answer => break answer?,
            }
        };
        match self.authority.public_key().verifies(&data.signature()?) {
            true => Ok(data.detach()),
            false => Err(RequestError::Forged),
        }
    }
}
