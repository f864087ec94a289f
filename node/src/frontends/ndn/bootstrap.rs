//! What a newcomer needs in order to trust the federation: the policy, the anchor and certificates.
//! Any node serves them, so the NOC need not be up.

use std::sync::Arc;

use hydra_ndn::face::Request;
use hydra_ndn::packet::{Frame, NackReason};
use hydra_ndn::{Interest, Name, fetch};
use hydra_protocol::bootstrap;
use hydra_protocol::names::Service;

use crate::services::credentials::Credentials;
use crate::store::Store;

pub(super) struct Bootstrap {
    pub credentials: Arc<Credentials>,
    pub store: Arc<Store>,
}

impl Bootstrap {
    /// The segments are not signed, because the policy inside them is.
    pub fn serve_policy(&self, request: Request) {
        let (trust, names, me) =
            (self.credentials.trust(), self.credentials.names(), &self.store.holder().node);
        let prefixes = [names.service(&Service::Policy), names.service_at(me, &Service::Policy)];
        let (version, wire) = (trust.policy().version, trust.signed_policy().data().wire());
        match prefixes.iter().find_map(|prefix| fetch::serve_latest(&request.interest, prefix, version, wire))
        {
            Some(segment) => request.reply(segment.unsigned()),
            None => request.nack(NackReason::Unspecified),
        }
    }

    /// The anchor, this node's certificate or a publisher's, if `interest` asks for one. It blocks on the disk.
    pub fn certificate(&self, interest: &Interest) -> Option<Frame> {
        let own = self.credentials.identity().certificate().clone();
        let find = |name: &Name| match own.name().starts_with(name) {
            true => Some(own.clone()),
            false => self.store.publisher_certificate(name).ok().flatten(),
        };
        bootstrap::answer(&self.credentials.trust(), self.credentials.names().prefix(), interest, find)
    }
}
