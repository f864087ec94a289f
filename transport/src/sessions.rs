//! The asker's side of [sessions](hydra_protocol::session) between nodes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_ndn::{Data, Name};
use hydra_protocol::identity::Identity;
use hydra_protocol::names::{AddedVerb, AnyVerb};
use hydra_protocol::reply::Reply;
use hydra_protocol::session::{Handshake, SESSION_LIFETIME, SessionAccepted, SessionKey};
use hydra_protocol::trust::{Trust, When};
use hydra_protocol::{NodeName, Status, signed};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::call::{Answer, CallError};
use crate::{Network, Peer};

/// The time between two tries to open a session with one node.
const OPEN_PAUSE: Duration = Duration::from_secs(2);

/// One node's sessions with the others.
///
/// A request never waits for a session. While there is none, or if the other node has lost it, the request is signed
/// as usual and a session is opened in the background.
pub struct Sessions {
    network: Arc<Network>,
    peers: Mutex<HashMap<NodeName, PeerState>>,
}

struct PeerState {
    session: Option<Arc<Session>>,
    /// When to open a new session, whether or not there is one.
    open_at: Instant,
}

struct Session {
    key: SessionKey,
    /// The certificates under which the session was opened. It ends when either is no longer valid.
    own_certificate: Certificate,
    peer_certificate: Certificate,
    last_counter: AtomicU64,
}

impl Sessions {
    /// No session is opened before the first call.
    pub fn new(network: Arc<Network>) -> Arc<Self> {
        Arc::new(Self { network, peers: Mutex::default() })
    }

    /// Like [`Network::call`], for a command from the node `identity` to a `peer` that supports sessions.
    pub async fn call(
        self: &Arc<Self>,
        trust: &Trust,
        identity: &Identity,
        peer: &Arc<Peer>,
        verb: AnyVerb,
        arguments: &Bytes,
        timeout: Duration,
    ) -> Result<Bytes, CallError> {
        let name = verb.name_under(&self.network.names().node(peer.name()));
        if let Some(session) = self.session_with(trust, identity, peer) {
            let counter = || session.last_counter.fetch_add(1, Ordering::Relaxed) + 1;
            let request = || session.key.request(name.clone(), counter(), arguments.clone());
            let open = |asked: &Name, data: Data| session.open_reply(trust, peer.name(), asked, &data);
            match self.network.call_with(Some(peer), timeout, request, open).await {
                // The peer has restarted, or no longer accepts the session. A signed request finds out which.
                Err(CallError::Untrusted(_)) => self.forget(peer.name(), &session),
                outcome => return outcome.map(|answer| answer.body),
            }
        }
        let request = || signed::command(name.clone(), arguments, identity, UnixTime::now());
        Ok(self.network.call(trust, Some(peer), timeout, request).await?.body)
    }

    /// Returns the current session, and starts to open the next one if that is due.
    fn session_with(
        self: &Arc<Self>,
        trust: &Trust,
        identity: &Identity,
        peer: &Arc<Peer>,
    ) -> Option<Arc<Session>> {
        let (mut peers, now) = (self.peers.lock(), Instant::now());
        if !peers.contains_key(peer.name()) {
            // A node that has not been asked for a session's whole lifetime may be gone for good.
            peers.retain(|_, state| now < state.open_at + SESSION_LIFETIME);
        }
        let state = peers.entry(peer.name().clone()).or_insert(PeerState { session: None, open_at: now });
        if state
            .session
            .take_if(|session| session.own_certificate.name() != identity.certificate().name())
            .is_some()
        {
            state.open_at = now;
        }
        if now >= state.open_at {
            state.open_at = now + OPEN_PAUSE;
            tokio::spawn(self.clone().open(trust.clone(), identity.clone(), peer.clone()));
        }
        state.session.clone()
    }

    async fn open(self: Arc<Self>, trust: Trust, identity: Identity, peer: Arc<Peer>) {
        let (handshake, offer) = Handshake::begin();
        let name = AnyVerb::from(AddedVerb::Session).name_under(&self.network.names().node(peer.name()));
        let request = || signed::command(name.clone(), &offer, &identity, UnixTime::now());
        let answer = self.network.call::<SessionAccepted>(&trust, Some(&peer), Duration::ZERO, request).await;
        let opened = answer.map_err(|cause| cause.to_string()).and_then(|answer| {
            Ok(Session {
                key: handshake.finish(&answer.body).map_err(|cause| cause.to_string())?,
                own_certificate: identity.certificate().clone(),
                peer_certificate: answer.certificate,
                last_counter: AtomicU64::new(0),
            })
        });
        match opened {
            Ok(session) => {
                let state = PeerState {
                    session: Some(Arc::new(session)),
                    open_at: Instant::now() + SESSION_LIFETIME / 2,
                };
                self.peers.lock().insert(peer.name().clone(), state);
            }
            Err(cause) => tracing::debug!(peer = %peer.name(), cause, "cannot open a session"),
        }
    }

    fn forget(&self, peer: &NodeName, session: &Arc<Session>) {
        if let Some(state) = self.peers.lock().get_mut(peer)
            && state.session.take_if(|current| Arc::ptr_eq(current, session)).is_some()
        {
            state.open_at = Instant::now();
        }
    }
}

impl Session {
    fn open_reply(
        &self,
        trust: &Trust,
        peer: &NodeName,
        asked: &Name,
        data: &Data,
    ) -> Result<Answer<Reply>, CallError> {
        trust.principal(&self.peer_certificate, When::Now(UnixTime::now())).map_err(CallError::Untrusted)?;
        let outside =
            || CallError::Untrusted(Status::Unauthenticated.because("the reply is not from the session"));
        let body = self.key.open_reply(asked, &data.detach()).ok_or_else(outside)?;
        Ok(Answer { node: peer.clone(), certificate: self.peer_certificate.clone(), body })
    }
}
