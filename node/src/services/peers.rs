//! Asking the other nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::names::Verb;
use hydra_protocol::query::Contact;
use hydra_protocol::{NodeName, Refusal, Status, signed};
use hydra_transport::{CallError, Network, Peer};

use super::credentials::Credentials;
use super::decisions::Decisions;

/// Carries a request to another node and brings its answer back. Tests replace the network here.
pub(crate) trait Calls: Send + Sync {
    /// Asks until the answer is final, or the node has been silent for `timeout`. Silence is NODE_DISCONNECT.
    fn call<'a>(
        &'a self,
        to: &'a Contact,
        verb: Verb,
        arguments: Bytes,
        timeout: Duration,
    ) -> BoxFuture<'a, Result<Bytes, Refusal>>;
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
        self.network.peer(&self.contact(node))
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
        verb: Verb,
        arguments: Bytes,
        timeout: Duration,
    ) -> Result<T, Refusal> {
        let body = self.calls.call(&self.contact(node), verb, arguments, timeout).await?;
        let answer = T::decode_value(body).map_err(|cause| {
            Status::NodeDisconnect.because(format_args!("{node}: the reply is malformed: {cause}"))
        })?;
        self.decisions.lock().handle_sign_of_life(Instant::now(), node);
        Ok(answer)
    }

    fn contact(&self, node: &NodeName) -> Contact {
        let is_same_site = node.site() == self.decisions.me().node.site();
        let core = self.decisions.lock();
        let direct =
            core.membership().get(node).and_then(|member| member.reach.seen_from(is_same_site).direct);
        Contact { name: node.clone(), direct }
    }
}

/// Calls over NDN, signed with the node's key.
pub(crate) struct NetworkCalls {
    credentials: Arc<Credentials>,
    network: Arc<Network>,
}

impl NetworkCalls {
    pub fn new(credentials: Arc<Credentials>, network: Arc<Network>) -> Self {
        Self { credentials, network }
    }
}

impl Calls for NetworkCalls {
    fn call<'a>(
        &'a self,
        to: &'a Contact,
        verb: Verb,
        arguments: Bytes,
        timeout: Duration,
    ) -> BoxFuture<'a, Result<Bytes, Refusal>> {
        Box::pin(async move {
            let (trust, peer) = (self.credentials.trust(), self.network.peer(to));
            let name = trust.names().service_at(&to.name, &verb.into());
            let request =
                || signed::command(name.clone(), &arguments, &self.credentials.identity(), UnixTime::now());
            match self.network.call(&trust, Some(&peer), timeout, request).await {
                Ok(answer) => Ok(answer.body),
                Err(CallError::Refused(refusal)) => Err(refusal),
                Err(silence @ CallError::Unreachable { .. }) => Err(Status::NodeDisconnect.because(silence)),
                Err(CallError::Untrusted(why)) => {
                    Err(Status::NodeDisconnect.because(format_args!("{}: {}", to.name, why.reason)))
                }
            }
        })
    }
}
