//! Keeping the policy current: from the NOC each heartbeat, and from any node that has a newer one.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use hydra_ndn::{Name, fetch};
use hydra_protocol::NodeName;
use hydra_protocol::names::Service;
use hydra_protocol::signed::Signed;

use crate::node::Node;

/// Starts fetching a peer's policy if `version` is newer than this node's.
pub(super) fn catch_up_with(node: &Arc<Node>, peer: &NodeName, version: u64) {
    if version > node.trust().policy().version && !node.fetching_policy.swap(true, Ordering::AcqRel) {
        let (node, name) = (node.clone(), node.names().service_at(peer, &Service::Policy));
        tokio::spawn(async move {
            refresh(&node, &name, None).await;
            node.fetching_policy.store(false, Ordering::Release);
        });
    }
}

pub(super) async fn follow_noc(node: Arc<Node>) {
    let name = Service::Policy.name_under(&node.names().noc());
    let mut wiring = node.link.wiring();
    loop {
        refresh(&node, &name, None).await;
        let _ = tokio::time::timeout(node.trust().policy().heartbeat, wiring.changed()).await;
    }
}

/// Fetches the policy at `name`, and adopts it if it is newer and the anchor signed it.
pub(super) async fn refresh(node: &Arc<Node>, name: &Name, next_hop: Option<u64>) {
    let Some(face) = node.network.forwarder().connected() else { return };
    let Ok(wire) = fetch::latest(&face, name, next_hop).await else { return };
    adopt_policy(node, wire, name).await;
}

/// Adopts a policy that came `from` somewhere, if it is newer and the anchor signed it.
pub(crate) async fn adopt_policy(node: &Arc<Node>, wire: Bytes, from: &Name) {
    let (adopter, packet) = (node.clone(), wire.clone());
    match tokio::task::spawn_blocking(move || adopter.credentials.adopt(Signed::decode(packet)?)).await {
        Ok(Ok(true)) => {
            let version = node.update(|core, now| {
                // Read under the lock, so that of two policies that arrive at once the newer is given last.
                let trust = node.trust();
                core.handle_policy(now, trust.policy(), |heard| trust.is_revoked(&heard.certificate));
                core.handle_features(trust.features(), trust.unenforceable());
                trust.policy().version
            });
            tracing::info!(version, "adopted a new policy");
        }
        Ok(Err(cause)) => {
            tracing::warn!(%from, %cause, "refused a policy");
            // It may hold a revocation or a restriction, so the node must not go on under the one before.
            if let Some(version) = node.trust().newer_policy_version(wire) {
                node.update(|core, _| core.handle_unreadable_policy(version));
            }
        }
        Ok(Ok(false)) | Err(_) => {}
    }
}
