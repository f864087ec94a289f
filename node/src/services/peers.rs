//! Asking the other nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::features::SESSIONS;
use hydra_protocol::names::AnyVerb;
use hydra_protocol::query::Contact;
use hydra_protocol::{NodeName, Refusal, Status, signed};
use hydra_transport::{CallError, Network, Peer, Sessions};

use super::credentials::Credentials;
use super::decisions::Decisions;

/// Carries a request to another node and brings its answer back. Tests replace the network here.
pub(crate) trait Calls: Send + Sync {
    /// Asks until the answer is final, or the node has been silent for `timeout`. Silence is NODE_DISCONNECT.
    fn call<'a>(
        &'a self,
        to: &'a Callee,
        verb: AnyVerb,
        arguments: Bytes,
        timeout: Duration,
    ) -> BoxFuture<'a, Result<Bytes, Refusal>>;
}

/// A node that is being asked.
pub(crate) struct Callee {
    pub contact: Contact,
    supports_sessions: bool,
}

pub(crate) struct Peers {
    decisions: Arc<Decisions>,
    network: Arc<Network>,
    calls: Box<dyn Calls>,
}

impl Peers {
    pub fn new(decisions: Arc<Decisions>, network: Arc<Network>, calls: Box<dyn Calls>) -> Self {
        Self { decisions, network, calls }
    }

    /// The paths to `node`.
    pub fn peer(&self, node: &NodeName) -> Arc<Peer> {
        self.network.peer(&self.callee(node).contact)
    }

    /// The other nodes that answer heartbeats.
    pub fn alive(&self) -> Vec<NodeName> {
        let (summary, me) = (self.decisions.summary(), self.decisions.me());
        let others = summary.members.seats.iter().filter(|member| member.alive && member.holder != *me);
        others.map(|member| member.holder.node.clone()).collect()
    }

    /// Sends another node a request, until its answer is final or it has been silent for `timeout`.
    pub async fn ask<T: Value>(
        &self,
        node: &NodeName,
        verb: impl Into<AnyVerb>,
        arguments: Bytes,
        timeout: Duration,
    ) -> Result<T, Refusal> {
        let body = self.calls.call(&self.callee(node), verb.into(), arguments, timeout).await?;
        let answer = T::decode_value(body).map_err(|cause| {
            Status::NodeDisconnect.because(format_args!("{node}: the reply is malformed: {cause}"))
        })?;
        self.decisions.lock().handle_sign_of_life(Instant::now(), node);
        Ok(answer)
    }

    fn callee(&self, node: &NodeName) -> Callee {
        let is_same_site = node.site() == self.decisions.me().node.site();
        let core = self.decisions.lock();
        let member = core.membership().get(node);
        let direct = member.and_then(|member| member.reach.seen_from(is_same_site).direct);
        let supports_sessions = member.is_some_and(|member| member.support().has(SESSIONS));
        Callee { contact: Contact { name: node.clone(), direct }, supports_sessions }
    }
}

/// Calls over NDN: in a session if the other node supports that, and otherwise signed with this node's key.
pub(crate) struct NetworkCalls {
    credentials: Arc<Credentials>,
    network: Arc<Network>,
    sessions: Arc<Sessions>,
}

impl NetworkCalls {
    pub fn new(credentials: Arc<Credentials>, network: Arc<Network>) -> Self {
        Self { credentials, sessions: Sessions::new(network.clone()), network }
    }
}

impl Calls for NetworkCalls {
    fn call<'a>(
        &'a self,
        to: &'a Callee,
        verb: AnyVerb,
        arguments: Bytes,
        timeout: Duration,
    ) -> BoxFuture<'a, Result<Bytes, Refusal>> {
        Box::pin(async move {
            let (trust, peer) = (self.credentials.trust(), self.network.peer(&to.contact));
            let outcome = if to.supports_sessions {
                self.sessions
                    .call(&trust, &self.credentials.identity(), &peer, verb, &arguments, timeout)
                    .await
            } else {
                let name = verb.name_under(&trust.names().node(peer.name()));
                let request = || {
                    signed::command(name.clone(), &arguments, &self.credentials.identity(), UnixTime::now())
                };
                self.network.call(&trust, Some(&peer), timeout, request).await.map(|answer| answer.body)
            };
            match outcome {
                Ok(body) => Ok(body),
                Err(CallError::Refused(refusal)) => Err(refusal),
                Err(silence @ CallError::Unreachable { .. }) => Err(Status::NodeDisconnect.because(silence)),
                Err(CallError::Untrusted(why)) => {
                    Err(Status::NodeDisconnect.because(format_args!("{}: {}", peer.name(), why.reason)))
                }
            }
        })
    }
}
