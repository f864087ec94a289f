//! Telling the NOC what this node supports, so that it can turn features on.
//!
//! The node reports once a heartbeat, for as long as some feature is off that no node lacks. The NOC believes a
//! report only for a few heartbeats, since the node may go back to an older release.

use std::sync::Arc;

use hydra_ndn::time::UnixTime;
use hydra_protocol::features::{SUPPORTED, Support};
use hydra_protocol::signed;
use hydra_transport::Network;

use super::worker::{Worker, WorkerStatus};
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;

pub(super) struct ReportFeatures {
    pub credentials: Arc<Credentials>,
    pub decisions: Arc<Decisions>,
    pub network: Arc<Network>,
}

impl Worker for ReportFeatures {
    const NAME: &'static str = "features";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let decisions = self.decisions.clone();
        move || match awaits_the_noc(&decisions) {
            true => WorkerStatus::idle("asking the NOC to turn a feature on"),
            false => WorkerStatus::idle("nothing to report to the NOC"),
        }
    }

    async fn work(&mut self) {
        if awaits_the_noc(&self.decisions)
            && let Some(face) = self.network.forwarder().connected()
        {
            let (name, identity) = (self.credentials.names().support(), self.credentials.identity());
            if let Err(cause) =
                face.express(signed::command(name, &Support::own(), &identity, UnixTime::now())).await
            {
                tracing::debug!(%cause, "the NOC took no report of this node's features");
            }
        }
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(self.credentials.heartbeat()).await;
    }
}

/// Whether a feature that this release supports is off, although no node lacks it.
fn awaits_the_noc(decisions: &Decisions) -> bool {
    let features = decisions.lock().feature_states();
    let mut awaited = features.iter().filter(|feature| !feature.on && feature.lacking.is_empty());
    awaited.any(|feature| SUPPORTED.contains(&feature.name.as_str()))
}
