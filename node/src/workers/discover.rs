//! Announcing the node on the local network, and keeping track of who else is there.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use hydra_client::discovery::{Announcement, DiscoveryError, Role, Search, SearchEvent};
use hydra_client::noc::Root;
use hydra_ndn::FaceUri;
use tokio::sync::watch;

use super::worker::{Worker, WorkerStatus};
use crate::link::Link;
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::nearby::{FORWARDER_PORT, Nearby};
use crate::services::settings::Settings;

pub(super) struct Discover {
    pub settings: Arc<Settings>,
    pub credentials: Arc<Credentials>,
    pub decisions: Arc<Decisions>,
    pub link: Arc<Link>,
    pub nearby: watch::Sender<Nearby>,
}

impl Worker for Discover {
    const NAME: &'static str = "discovery";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let (is_on, nearby) = (self.settings.config.discovers(), self.nearby.subscribe());
        move || match is_on {
            true => WorkerStatus::idle(format!(
                "{} other nodes found on the local network",
                nearby.borrow().peers.len()
            )),
            false => WorkerStatus::idle("off"),
        }
    }

    async fn work(&mut self) {
        if self.settings.config.discovers()
            && let Err(cause) = self.announce_and_search().await
        {
            tracing::warn!(%cause, "other nodes must be named in peers");
        }
    }

    async fn wait_for_work(&mut self) {
        // The search ends only if the network does not allow it, and is not tried again.
        std::future::pending().await
    }
}

impl Discover {
    async fn announce_and_search(&self) -> Result<(), DiscoveryError> {
        let port = match self.settings.config.advertise.forwarder {
            Some(FaceUri::Tcp { port, .. }) => port,
            _ => FORWARDER_PORT,
        };
        let mut search =
            Search::start(self.credentials.names(), Root::Anchor(self.credentials.trust().anchor().clone()))?;
        let _never_closed = self.link.wiring().wait_for(|wiring| !wiring.own.is_empty()).await.map(drop);
        let _announcement = Announcement::start(self.credentials.names(), Role::Node, port)?;
        let (mut trusted, mut complaints) = (BTreeSet::new(), HashMap::new());
        loop {
            match search.next().await? {
                SearchEvent::Trusted(place) => {
                    complaints.remove(&place);
                    if trusted.insert(place) {
                        tracing::info!(face = %place.address, role = ?place.role, "found on the local network");
                    }
                }
                SearchEvent::Untrusted(place, cause) => {
                    trusted.remove(&place);
                    if complaints.insert(place, cause.clone()).as_ref() != Some(&cause) {
                        tracing::warn!(face = %place.address, cause, "found on the local network, and not trusted");
                    }
                }
                SearchEvent::Gone(place) => _ = (trusted.remove(&place), complaints.remove(&place)),
            }
            let nearby = Nearby::new(&trusted, port);
            let internal = self.settings.served(nearby.advertised(&self.settings.config));
            self.nearby.send_replace(nearby);
            // The core is told at once, so that the first greeting already says where to answer.
            self.decisions.update(|core, now| {
                let mut own = core.local_info().clone();
                own.reach.internal = internal;
                core.handle_local_info(now, own);
            });
        }
    }
}
