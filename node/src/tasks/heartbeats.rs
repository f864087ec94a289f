//! Exchanging heartbeats, with known nodes by name and with the configured peers by face.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hydra_ndn::Name;
use hydra_ndn::face::ExpressError;
use hydra_ndn::time::UnixTime;
use hydra_protocol::features::Support;
use hydra_protocol::heartbeat::Heartbeat;
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::{Extended, NodeName, Refusal, Status, signed};
use hydra_transport::{Answer, CallError};
use tokio::time::Instant;

use super::policy;
use crate::decide::membership::Heard;
use crate::node::Node;

const LIFETIME: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(4);
const SEED_RETRY: Duration = Duration::from_millis(250);
const MAX_SEED_RETRY: Duration = Duration::from_secs(8);

/// Answers another node's heartbeat with this one's.
pub(crate) fn answer_heartbeat(
    node: &Arc<Node>,
    from: &NodeName,
    theirs: &Heartbeat,
) -> Result<Extended<Heartbeat, Support>, Refusal> {
    policy::catch_up_with(node, from, theirs.policy_version);
    let answer = node.update(|core, now| core.handle_heartbeat_request(now, from, theirs));
    answer.map(with_support).inspect_err(|refusal| tracing::error!(%refusal, "refused a heartbeat"))
}

fn with_support(heartbeat: Heartbeat) -> Extended<Heartbeat, Support> {
    Extended { base: heartbeat, added: Support::own() }
}

/// Heartbeats go through the forwarders, so a node counts as alive only if it can also sync.
async fn exchange(
    node: &Arc<Node>,
    name: Name,
    next_hop: Option<u64>,
) -> Result<Answer<Extended<Heartbeat, Support>>, CallError> {
    let closed = CallError::Unreachable { who: "the forwarder".into(), cause: ExpressError::Closed };
    let (face, trust) = (node.network.forwarder().connected().ok_or(closed)?, node.trust());
    let ours = with_support(node.core().heartbeat());
    let lifetime = trust.policy().heartbeat.clamp(*LIFETIME.start(), *LIFETIME.end());
    let interest =
        signed::command(name, &ours, &node.credentials.identity(), UnixTime::now()).lasting(lifetime);
    let answer: Answer<Extended<Heartbeat, Support>> =
        node.network.exchange(&trust, &face, next_hop, interest).await?;
    let (Extended { base: heartbeat, added }, certificate) =
        (answer.body.clone(), answer.certificate.clone());
    // The policy may have changed while the answer was on its way.
    if !node.trust().is_revoked(&certificate) {
        node.update(|core, at| {
            core.handle_heartbeat_answer_with(&answer.node, Heard { at, heartbeat, certificate }, added)
        });
        policy::catch_up_with(node, &answer.node, answer.body.base.policy_version);
    }
    Ok(answer)
}

/// A heartbeat that went into a silent face is sent again as soon as that face has been replaced.
async fn exchange_with(
    node: &Arc<Node>,
    peer: &NodeName,
) -> Result<Answer<Extended<Heartbeat, Support>>, CallError> {
    let is_same_site = peer.site() == node.me().node.site();
    let forwarder =
        node.core().membership().get(peer).and_then(|member| member.reach.seen_from(is_same_site).forwarder);
    let ask = || exchange(node, node.names().service_at(peer, &Verb::Heartbeat.into()), None);
    tokio::select! {
        answer = ask() => answer,
        () = node.link.face_replaced(forwarder.as_ref()) => ask().await,
    }
}

pub(super) async fn probe(node: Arc<Node>, peer: NodeName) {
    match exchange_with(&node, &peer).await {
        Ok(answer) if answer.node == peer && !node.trust().is_revoked(&answer.certificate) => return,
        Ok(answer) => tracing::warn!(%peer, by = %answer.node, "a heartbeat was answered by the wrong key"),
        Err(CallError::Unreachable { cause: ExpressError::Nack(_), .. }) => node.link.doubt(),
        Err(CallError::Unreachable { .. }) => {}
        Err(CallError::Refused(refusal)) if refusal.status == Status::TrafficOverload => {}
        Err(refused) => {
            tracing::warn!(%peer, cause = %refused, "a heartbeat was refused");
            // Its certificate may come from an anchor that only a newer policy lists.
            policy::catch_up_with(&node, &peer, u64::MAX);
        }
    }
    node.update(|core, now| core.handle_heartbeat_silence(now, &peer));
}

/// Whom a face to a configured peer or uplink led to, and when to ask again.
struct Seed {
    led_to: Option<NodeName>,
    pause: Duration,
    next_try: Instant,
}

/// Asks who is behind each peer and uplink, configured or found, for as long as no live node is known to be.
pub(super) async fn greet_seeds(node: Arc<Node>) {
    let mut wiring = node.link.wiring();
    let mut seeds: HashMap<u64, Seed> = HashMap::new();
    loop {
        node.network.set_heartbeat(node.trust().policy().heartbeat);
        let faces: Vec<u64> = {
            let wiring = wiring.borrow_and_update();
            let found = node.nearby.lock().peers.clone();
            let uris = node.config.peers.iter().chain(&node.config.uplinks).chain(&found);
            let uris = uris.filter(|_| !wiring.own.is_empty());
            uris.filter_map(|uri| wiring.faces.get(uri)).flatten().copied().collect()
        };
        seeds.retain(|face, _| faces.contains(face));
        for face in faces {
            seeds.entry(face).or_insert(Seed { led_to: None, pause: SEED_RETRY, next_try: Instant::now() });
        }
        let is_alive =
            |peer: &NodeName| node.core().membership().get(peer).is_some_and(|member| member.alive);
        let due = seeds.iter_mut().filter(|(_, seed)| {
            seed.next_try <= Instant::now() && !seed.led_to.as_ref().is_some_and(is_alive)
        });
        let greetings: Vec<_> = due
            .map(|(face, seed)| async {
                let answer =
                    exchange(&node, node.names().service(&Verb::Heartbeat.into()), Some(*face)).await;
                // This node may have come off the roster while it was away, and the NOC may be down.
                if matches!(answer, Err(CallError::Refused(_))) {
                    policy::refresh(&node, &node.names().service(&Service::Policy), Some(*face)).await;
                }
                seed.led_to = answer.ok().map(|answer| answer.node);
                seed.next_try = Instant::now() + seed.pause;
                seed.pause = (seed.pause * 2).min(MAX_SEED_RETRY);
            })
            .collect();
        join_all(greetings).await;
        let _ = tokio::time::timeout(SEED_RETRY, wiring.changed()).await;
    }
}
