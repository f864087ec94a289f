//! Sending and receiving the Sync Interests of State Vector Sync, which say how long each log is.

use std::sync::Arc;

use hydra_ndn::Interest;
use hydra_ndn::sync::{self, StateVector};
use hydra_ndn::time::UnixTime;
use hydra_protocol::trust::When;
use hydra_transport::Network;

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::routes;

pub(crate) struct SyncInterests {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    network: Arc<Network>,
}

impl SyncInterests {
    pub fn new(credentials: Arc<Credentials>, decisions: Arc<Decisions>, network: Arc<Network>) -> Self {
        Self { credentials, decisions, network }
    }

    /// Multicasts a Sync Interest.
    pub fn send(&self, vector: &StateVector) {
        let mut interest =
            sync::interest(&self.network.names().group(), vector, &self.credentials.identity());
        // This forwarder takes one off the limit, and the next forwarder takes the other.
        interest.hop_limit = self.reaches_all_in_one_hop().then_some(2);
        self.network.forwarder().connected().inspect(|face| face.announce(interest));
    }

    /// Gives the core the vector in a Sync Interest, if a member signed it.
    pub fn receive(&self, interest: &Interest) {
        match self.verified_vector(interest) {
            Some(vector) => {
                self.decisions.update(|core, now| core.handle_vector(now, UnixTime::now(), &vector))
            }
            None => tracing::debug!("ignored a Sync Interest that is not from a member"),
        }
    }

    /// Whether this node's forwarder has a face to every other node's own forwarder. They must then not pass a
    /// Sync Interest on, or it would reach each node once from every other.
    fn reaches_all_in_one_hop(&self) -> bool {
        let me = &self.decisions.me().node;
        let others = routes::destinations(&self.decisions.lock(), me);
        let mut faces: Vec<_> = others.iter().map(|other| other.forwarder.as_ref()).collect();
        faces.sort();
        let is_full_mesh = faces.iter().all(Option::is_some) && faces.is_sorted_by(|a, b| a < b);
        is_full_mesh && others.iter().all(|other| other.node.site() == me.site())
    }

    /// A vector counts only if it is signed by the key that a member last answered a heartbeat with.
    fn verified_vector(&self, interest: &Interest) -> Option<StateVector> {
        let names = self.network.names();
        let (data, vector) = sync::open(&names.group(), interest).ok()?;
        let signature = data.signature().ok()?;
        let sender = names.node_of(&signature.key_name()?.prefix(names.prefix().len() + 2))?;
        let certificate =
            self.decisions.lock().membership().get(&sender)?.heard.as_ref()?.certificate.clone();
        self.credentials.trust().principal(&certificate, When::Now(UnixTime::now())).ok()?;
        certificate.verifies(&signature).then_some(vector)
    }
}
