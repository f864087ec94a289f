//! The answering side of [sessions](hydra_protocol::session) between nodes.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hydra_ndn::Interest;
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::session::{
    SESSION_LIFETIME, SeenCounters, SessionId, SessionKey, SessionOffer, SessionRequest,
};
use hydra_protocol::trust::{Command, Trust, When};
use hydra_protocol::{NodeName, Refusal, Status};
use lru::LruCache;
use parking_lot::Mutex;

/// Beyond this many, the session that was used longest ago is forgotten. Its node then opens a new one.
const MAX_SESSIONS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(super) struct AcceptedSessions(Mutex<LruCache<SessionId, Arc<Session>>>);

pub(super) struct Session {
    /// The node that opened it.
    pub node: NodeName,
    pub key: SessionKey,
    certificate: Certificate,
    opened: Instant,
    counters: Mutex<SeenCounters>,
}

impl Default for AcceptedSessions {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_SESSIONS)))
    }
}

impl AcceptedSessions {
    /// Answers a node's signed offer.
    pub fn accept(&self, command: &Command) -> Result<Bytes, Refusal> {
        let node = command.node()?.clone();
        let (key, accepted) = SessionOffer::decode_value(command.arguments.clone())?.accept()?;
        // The certificate is copied, so that it does not keep the connection's receive buffer alive.
        let certificate = Certificate::decode_value(command.certificate.to_value())?;
        let session = Session { node, key, certificate, opened: Instant::now(), counters: Mutex::default() };
        self.0.lock().put(session.key.id(), Arc::new(session));
        Ok(accepted.to_value())
    }

    /// Checks a request, and returns its session and its arguments. The node's certificate is checked every time, so
    /// a revocation ends the session at once.
    pub fn open(
        &self,
        trust: &Trust,
        interest: &Interest,
        request: SessionRequest,
    ) -> Result<(Arc<Session>, Bytes), Refusal> {
        let refuse = |reason| Status::Unauthenticated.because(reason);
        let session = self.0.lock().get(&request.session()).cloned();
        let session = session.filter(|session| session.opened.elapsed() < SESSION_LIFETIME);
        let session = session.ok_or_else(|| refuse("this node has no such session"))?;
        let (counter, arguments) =
            session.key.open_request(interest, request).ok_or_else(|| refuse("the tag is wrong"))?;
        trust.principal(&session.certificate, When::Now(UnixTime::now()))?;
        if !session.counters.lock().admit(counter) {
            return Err(refuse("the request is a replay"));
        }
        Ok((session, arguments))
    }
}
