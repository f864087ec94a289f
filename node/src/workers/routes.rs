//! Keeping the forwarder's routes in step with the members, and logging which members come and go.

use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::Name;
use hydra_protocol::NodeName;
use tokio::sync::watch;

use super::worker::{Worker, WorkerStatus};
use crate::link::Link;
use crate::services::Services;
use crate::services::credentials::Credentials;
use crate::services::decisions::{Changes, Decisions};
use crate::services::nearby::Nearby;
use crate::services::routes::{self, Destination};
use crate::services::settings::Settings;
use crate::services::uplinks::Uplinks;

/// A busy core changes thousands of times a second, and hardly ever in a way that changes a route.
const MIN_PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Routes {
    settings: Arc<Settings>,
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    uplinks: Arc<Uplinks>,
    link: Arc<Link>,
    nearby: watch::Receiver<Nearby>,
    changes: Changes,
    planned_for: Option<Inputs>,
}

/// All that the routes depend on and that can change.
#[derive(PartialEq)]
struct Inputs {
    members: Vec<Destination>,
    served: Vec<Name>,
    nearby: Nearby,
}

impl Routes {
    pub fn new(services: &Services) -> Self {
        Self {
            settings: services.settings.clone(),
            credentials: services.credentials.clone(),
            decisions: services.decisions.clone(),
            uplinks: services.uplinks.clone(),
            link: services.link.clone(),
            nearby: services.nearby.subscribe(),
            changes: services.decisions.changes(),
            planned_for: None,
        }
    }
}

impl Inputs {
    fn alive(&self) -> Vec<&NodeName> {
        self.members.iter().filter(|member| member.is_alive).map(|member| &member.node).collect()
    }
}

impl Worker for Routes {
    const NAME: &'static str = "routes";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let link = self.link.clone();
        move || match link.is_ready() {
            true => WorkerStatus::idle("the forwarder routes this node's prefixes to it"),
            false => WorkerStatus::busy("registering with the forwarder"),
        }
    }

    async fn work(&mut self) {
        let members = routes::destinations(&self.decisions.lock(), &self.decisions.me().node);
        let served =
            [self.settings.announced_prefixes(self.credentials.trust().policy()), self.uplinks.key_names()]
                .concat();
        let inputs = Inputs { members, served, nearby: self.nearby.borrow().clone() };
        if self.planned_for.as_ref() == Some(&inputs) {
            return;
        }
        self.link.set_plan(routes::plan(
            &self.settings.config,
            &inputs.members,
            &inputs.served,
            &inputs.nearby,
        ));
        let (before, now) =
            (self.planned_for.as_ref().map(Inputs::alive).unwrap_or_default(), inputs.alive());
        for peer in now.iter().filter(|peer| !before.contains(peer)) {
            tracing::info!(%peer, "a node is alive");
        }
        for peer in before.iter().filter(|peer| !now.contains(peer)) {
            tracing::warn!(%peer, "a node is dead");
        }
        self.planned_for = Some(inputs);
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(MIN_PAUSE).await;
        let _never_closed = self.changes.changed().await;
    }
}
