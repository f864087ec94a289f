//! Sessions: one node proves who it is to another once, and not with every request.
//!
//! The asker sends a [`SessionOffer`] as a signed command, and gets a [`SessionAccepted`] as a signed reply. Each holds
//! a new X25519 key, and both sides derive the same [`SessionKey`] from them. From then on a request and its reply
//! carry an HMAC-SHA256 tag in place of a signature and a certificate. A tag needs no public-key arithmetic.
//!
//! A session encrypts nothing, and proves nothing to a third node. What others must be able to check, such as a
//! manifest or a group message, is still signed.

use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::packet::Frame;
use hydra_ndn::security::random;
use hydra_ndn::tlv::{DecodeError, Value};
use hydra_ndn::{Data, Interest, Name};
use ring::agreement::{self, EphemeralPrivateKey, UnparsedPublicKey, X25519};
use ring::rand::SystemRandom;
use ring::{hkdf, hmac};

use crate::reply::Reply;

/// The answering node forgets a session after this long. The asker opens a new one after half of it.
pub const SESSION_LIFETIME: Duration = Duration::from_secs(600);
/// A request that is overtaken by this many later ones may be refused, and is then sent again.
const COUNTER_WINDOW: usize = 1024;

/// Random bytes that the answering node chooses.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SessionId(pub [u8; 16]);

crate::byte_id!(SessionId);

hydra_ndn::tlv_struct! {
    /// Opens a session.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct SessionOffer {
        128 => public_key: [u8; 32],
    }

    /// The reply to a [`SessionOffer`].
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct SessionAccepted {
        128 => id: SessionId,
        129 => public_key: [u8; 32],
    }

    /// The parameters of a request in a session. Nothing in it is **checked** before [`SessionKey::open_request`].
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct SessionRequest {
        140 => id: SessionId,
        141 => counter: u64,
        142 => arguments: Bytes,
        143 => tag: [u8; 32],
    }

    /// The content of the reply to a [`SessionRequest`].
    struct SessionReply {
        144 => reply: Bytes,
        143 => tag: [u8; 32],
    }
}

/// The asker's secret while its offer is unanswered.
#[derive(Debug)]
pub struct Handshake {
    private_key: EphemeralPrivateKey,
    public_key: [u8; 32],
}

/// What both sides of a session know.
#[derive(Debug)]
pub struct SessionKey {
    id: SessionId,
    requests: hmac::Key,
    replies: hmac::Key,
}

/// Admits each of a session's counters once, in any order.
#[derive(Debug)]
pub struct SeenCounters(Box<[u64; COUNTER_WINDOW]>);

impl Handshake {
    /// Makes a new key, and the offer to send.
    pub fn begin() -> (Self, SessionOffer) {
        let private_key = EphemeralPrivateKey::generate(&X25519, &SystemRandom::new());
        let private_key = private_key.expect("the system has random numbers");
        let public_key = private_key.compute_public_key().expect("every X25519 key has a public key");
        let public_key = public_key.as_ref().try_into().expect("an X25519 key has 32 bytes");
        (Self { private_key, public_key }, SessionOffer { public_key })
    }

    /// Takes the answer to the offer. The caller must have checked who signed it.
    pub fn finish(self, accepted: &SessionAccepted) -> Result<SessionKey, DecodeError> {
        let both_keys = [self.public_key, accepted.public_key].concat();
        self.derive(accepted.id, &accepted.public_key, &both_keys)
    }

    fn derive(self, id: SessionId, their_key: &[u8], both_keys: &[u8]) -> Result<SessionKey, DecodeError> {
        let from_secret = |secret: &[u8]| {
            let master = hkdf::Salt::new(hkdf::HKDF_SHA256, &id.0).extract(secret);
            let key_for = |purpose: &str| -> hmac::Key {
                let info = [purpose.as_bytes(), both_keys];
                master.expand(&info, hmac::HMAC_SHA256).expect("one key is within HKDF's limit").into()
            };
            SessionKey {
                id,
                requests: key_for("hydra session requests"),
                replies: key_for("hydra session replies"),
            }
        };
        agreement::agree_ephemeral(self.private_key, &UnparsedPublicKey::new(&X25519, their_key), from_secret)
            .map_err(|_| DecodeError::Invalid("the session's public key is not valid"))
    }
}

impl SessionOffer {
    /// Opens the session at the answering node. The caller must have checked who signed the offer.
    pub fn accept(&self) -> Result<(SessionKey, SessionAccepted), DecodeError> {
        let (handshake, SessionOffer { public_key }) = Handshake::begin();
        let id = SessionId(random());
        let key = handshake.derive(id, &self.public_key, &[self.public_key, public_key].concat())?;
        Ok((key, SessionAccepted { id, public_key }))
    }
}

impl SessionRequest {
    /// Returns `None` if `interest` is not a request in a session.
    pub fn in_interest(interest: &Interest) -> Option<Self> {
        Self::decode_value(interest.parameters()?).ok()
    }

    /// The session that the request claims to be in.
    pub fn session(&self) -> SessionId {
        self.id
    }
}

impl SessionKey {
    /// The id by which requests refer to this session.
    pub fn id(&self) -> SessionId {
        self.id
    }

    /// Makes a request for the service `name`. `counter` starts at 1, and must never be used twice.
    pub fn request(&self, name: Name, counter: u64, arguments: Bytes) -> Interest {
        let tag = sign(&self.requests, &tagged_bytes(&name, counter, &arguments));
        let request = SessionRequest { id: self.id, counter, arguments, tag };
        Interest::new(name).fresh().with_parameters(&request.to_value())
    }

    /// Returns the counter and the arguments of the `request` in `interest`, if its tag is right.
    pub fn open_request(&self, interest: &Interest, request: SessionRequest) -> Option<(u64, Bytes)> {
        let tagged = tagged_bytes(&interest.name_without_digest(), request.counter, &request.arguments);
        hmac::verify(&self.requests, &tagged, &request.tag)
            .ok()
            .map(|()| (request.counter, request.arguments))
    }

    /// Makes the reply to the Interest named `asked`. That name holds the digest of the request, so the reply answers
    /// no other.
    pub fn reply(&self, asked: Name, reply: &Reply) -> Frame {
        let reply = reply.to_value();
        let tag = sign(&self.replies, &tagged_bytes(&asked, 0, &reply));
        Data::builder(asked).content(SessionReply { reply, tag }.to_value()).unsigned()
    }

    /// Returns the reply in `data`, if it is this session's answer to the Interest named `asked`.
    pub fn open_reply(&self, asked: &Name, data: &Data) -> Option<Reply> {
        let SessionReply { reply, tag } = SessionReply::decode_value(data.content().clone()).ok()?;
        hmac::verify(&self.replies, &tagged_bytes(asked, 0, &reply), &tag).ok()?;
        Reply::decode_value(reply).ok()
    }
}

impl Default for SeenCounters {
    fn default() -> Self {
        Self(Box::new([0; COUNTER_WINDOW]))
    }
}

impl SeenCounters {
    /// Returns false if `counter` has been admitted before, or is too old to tell.
    pub fn admit(&mut self, counter: u64) -> bool {
        let highest = &mut self.0[(counter % COUNTER_WINDOW as u64) as usize];
        let is_new = counter > *highest;
        *highest = counter.max(*highest);
        is_new
    }
}

/// The name's length comes first, so that no byte can be moved between the parts.
fn tagged_bytes(name: &Name, counter: u64, body: &[u8]) -> Vec<u8> {
    let name = name.as_bytes();
    [&(name.len() as u64).to_be_bytes()[..], name, &counter.to_be_bytes(), body].concat()
}

fn sign(key: &hmac::Key, bytes: &[u8]) -> [u8; 32] {
    hmac::sign(key, bytes).as_ref().try_into().expect("an HMAC-SHA256 tag has 32 bytes")
}
