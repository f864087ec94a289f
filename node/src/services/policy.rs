//! Fetching newer policies, from the NOC or from any node, and putting them in force.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use hydra_ndn::{Name, fetch};
use hydra_protocol::NodeName;
use hydra_protocol::names::Service;
use hydra_protocol::signed::Signed;
use hydra_transport::Network;

use super::credentials::Credentials;
use super::decisions::Decisions;

pub(crate) struct PolicyUpdates {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    network: Arc<Network>,
    /// Set while [`Self::catch_up_with`] has a fetch under way.
    is_fetching: AtomicBool,
}

impl PolicyUpdates {
    pub fn new(credentials: Arc<Credentials>, decisions: Arc<Decisions>, network: Arc<Network>) -> Self {
        Self { credentials, decisions, network, is_fetching: AtomicBool::new(false) }
    }

    /// Starts fetching a peer's policy in the background, if `version` is newer than this node's.
    pub fn catch_up_with(self: &Arc<Self>, peer: &NodeName, version: u64) {
        if self.is_newer(version) && !self.is_fetching.swap(true, Ordering::AcqRel) {
            let (updates, peer) = (self.clone(), peer.clone());
            tokio::spawn(async move {
                updates.fetch_if_newer(&peer, version).await;
                updates.is_fetching.store(false, Ordering::Release);
            });
        }
    }

    /// Fetches a peer's policy now, if `version` is newer than this node's.
    pub async fn fetch_if_newer(&self, peer: &NodeName, version: u64) {
        if self.is_newer(version) {
            self.fetch(&self.network.names().service_at(peer, &Service::Policy), None).await;
        }
    }

    /// Fetches the policy at `name`, through one face of the forwarder if `next_hop` names one, and adopts it.
    pub async fn fetch(&self, name: &Name, next_hop: Option<u64>) {
        let Some(face) = self.network.forwarder().connected() else { return };
        let Ok(wire) = fetch::latest(&face, name, next_hop).await else { return };
        self.adopt(wire, name).await;
    }

    /// Puts a policy in force, if it is newer and the anchor signed it. `from` is only for the log.
    pub async fn adopt(&self, wire: Bytes, from: &Name) {
        let (credentials, packet) = (self.credentials.clone(), wire.clone());
        match tokio::task::spawn_blocking(move || credentials.adopt(Signed::decode(packet)?)).await {
            Ok(Ok(true)) => {
                let version = self.decisions.update(|core, now| {
                    // It is read under the lock, so that of two policies that arrive at once the newer comes last.
                    let trust = self.credentials.trust();
                    core.handle_policy(now, trust.policy(), |heard| trust.is_revoked(&heard.certificate));
                    core.handle_features(trust.features(), trust.unenforceable());
                    core.handle_trash_period(trust.trash_for());
                    self.network.set_heartbeat(trust.policy().heartbeat);
                    trust.policy().version
                });
                tracing::info!(version, "adopted a new policy");
            }
            Ok(Err(cause)) => {
                tracing::warn!(%from, %cause, "refused a policy");
                // It may hold a revocation or a restriction, so the node must not go on under the one before.
                if let Some(version) = self.credentials.trust().newer_policy_version(wire) {
                    self.decisions.update(|core, _| core.handle_unreadable_policy(version));
                }
            }
            Ok(Ok(false)) | Err(_) => {}
        }
    }

    fn is_newer(&self, version: u64) -> bool {
        version > self.credentials.trust().policy().version
    }
}
