//! Exchanging heartbeats: with a known node by its name, and with a configured peer through its face.
//!
//! Heartbeats always go through the forwarders, so a node counts as alive only if it can also sync.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::Name;
use hydra_ndn::face::ExpressError;
use hydra_ndn::time::UnixTime;
use hydra_protocol::extent::Capacity;
use hydra_protocol::features::Support;
use hydra_protocol::heartbeat::Heartbeat;
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::{Extended, NodeName, Refusal, Status, signed};
use hydra_transport::{Answer, CallError, Network};

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::policy::PolicyUpdates;
use crate::decide::membership::Heard;
use crate::link::Link;

const LIFETIME: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(4);

type FullHeartbeat = Extended<Heartbeat, Extended<Support, Capacity>>;

pub(crate) struct Heartbeats {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    network: Arc<Network>,
    link: Arc<Link>,
    policy: Arc<PolicyUpdates>,
}

impl Heartbeats {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        network: Arc<Network>,
        link: Arc<Link>,
        policy: Arc<PolicyUpdates>,
    ) -> Self {
        Self { credentials, decisions, network, link, policy }
    }

    /// Answers another node's heartbeat with this node's.
    pub fn answer(&self, from: &NodeName, theirs: &Heartbeat) -> Result<FullHeartbeat, Refusal> {
        self.policy.catch_up_with(from, theirs.policy_version);
        let answer = self.decisions.update(|core, now| core.handle_heartbeat_request(now, from, theirs));
        let answer = answer.map(|heartbeat| self.with_additions(heartbeat));
        answer.inspect_err(|refusal| tracing::error!(%refusal, "refused a heartbeat"))
    }

    /// Asks a known node for its heartbeat, and tells the core of the answer or of the silence.
    pub async fn probe(&self, peer: NodeName) {
        match self.exchange_with(&peer).await {
            Ok(answer)
                if answer.node == peer && !self.credentials.trust().is_revoked(&answer.certificate) =>
            {
                return;
            }
            Ok(answer) => {
                tracing::warn!(%peer, by = %answer.node, "a heartbeat was answered by the wrong key")
            }
            Err(CallError::Unreachable { cause: ExpressError::Nack(_), .. }) => self.link.check_faces_now(),
            Err(CallError::Unreachable { .. }) => {}
            Err(CallError::Refused(refusal)) if refusal.status == Status::TrafficOverload => {}
            Err(refused) => {
                tracing::warn!(%peer, cause = %refused, "a heartbeat was refused");
                // Its certificate may come from an anchor that only a newer policy lists.
                self.policy.catch_up_with(&peer, u64::MAX);
            }
        }
        self.decisions.update(|core, now| core.handle_heartbeat_silence(now, &peer));
    }

    /// Asks whichever node is behind a face of the forwarder for its heartbeat, and returns who answered.
    pub async fn greet(&self, face_id: u64) -> Option<NodeName> {
        let names = self.network.names();
        let answer = self.exchange(names.service(&Verb::Heartbeat.into()), Some(face_id)).await;
        // This node may have come off the roster while it was away, and the NOC may be down.
        if matches!(answer, Err(CallError::Refused(_))) {
            self.policy.fetch(&names.service(&Service::Policy), Some(face_id)).await;
        }
        answer.ok().map(|answer| answer.node)
    }

    /// A heartbeat that went into a silent face is sent again as soon as that face has been replaced.
    async fn exchange_with(&self, peer: &NodeName) -> Result<Answer<FullHeartbeat>, CallError> {
        let is_same_site = peer.site() == self.decisions.me().node.site();
        let forwarder = {
            let core = self.decisions.lock();
            core.membership().get(peer).and_then(|member| member.reach.seen_from(is_same_site).forwarder)
        };
        let ask = || self.exchange(self.network.names().service_at(peer, &Verb::Heartbeat.into()), None);
        tokio::select! {
            answer = ask() => answer,
            () = self.link.face_replaced(forwarder.as_ref()) => ask().await,
        }
    }

    async fn exchange(&self, name: Name, next_hop: Option<u64>) -> Result<Answer<FullHeartbeat>, CallError> {
        let closed = CallError::Unreachable { who: "the forwarder".into(), cause: ExpressError::Closed };
        let (face, trust) = (self.network.forwarder().connected().ok_or(closed)?, self.credentials.trust());
        let ours = self.decisions.lock().heartbeat();
        let ours = self.with_additions(ours);
        let lifetime = trust.policy().heartbeat.clamp(*LIFETIME.start(), *LIFETIME.end());
        let interest =
            signed::command(name, &ours, &self.credentials.identity(), UnixTime::now()).lasting(lifetime);
        let answer: Answer<FullHeartbeat> = self.network.exchange(&trust, &face, next_hop, interest).await?;
        let (Extended { base: heartbeat, added }, certificate) =
            (answer.body.clone(), answer.certificate.clone());
        // The policy may have changed while the answer was on its way.
        if !self.credentials.trust().is_revoked(&certificate) {
            self.decisions.update(|core, at| {
                core.handle_heartbeat_answer_with(
                    &answer.node,
                    Heard { at, heartbeat, certificate },
                    added.base,
                );
                added.added.bytes.inspect(|bytes| core.handle_capacity(&answer.node, *bytes));
            });
            self.policy.catch_up_with(&answer.node, answer.body.base.policy_version);
        }
        Ok(answer)
    }

    fn with_additions(&self, heartbeat: Heartbeat) -> FullHeartbeat {
        let mut capacity = Capacity::default();
        capacity.bytes = self.decisions.lock().capacity();
        Extended { base: heartbeat, added: Extended { base: Support::own(), added: capacity } }
    }
}
