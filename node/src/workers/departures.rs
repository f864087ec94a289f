//! Telling the NOC of nodes that have left and been switched off, so that it takes them off the roster.
//! The report is repeated once a heartbeat, for as long as there is such a node on the roster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use hydra_ndn::time::UnixTime;
use hydra_protocol::departure::{DEPARTURE_HEARTBEATS, DepartureReport};
use hydra_protocol::{NodeName, signed};
use hydra_transport::Network;

use super::worker::{Worker, WorkerStatus};
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;

/// With the longest names, this many still fit one Interest. The rest follow once these are off the roster.
const MAX_REPORTED: usize = 24;

pub(super) struct ReportDepartures {
    pub credentials: Arc<Credentials>,
    pub decisions: Arc<Decisions>,
    pub network: Arc<Network>,
    pub gone_since: BTreeMap<NodeName, Instant>,
}

impl Worker for ReportDepartures {
    const NAME: &'static str = "departures";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let decisions = self.decisions.clone();
        move || match decisions.lock().departed().len() {
            0 => WorkerStatus::idle("nothing to report to the NOC"),
            gone => WorkerStatus::idle(format!("{gone} nodes have left and are still on the roster")),
        }
    }

    async fn work(&mut self) {
        let (now, wait) = (Instant::now(), self.credentials.heartbeat() * DEPARTURE_HEARTBEATS);
        let (gone, is_sure) = {
            let core = self.decisions.lock();
            (core.departed(), core.view_problem(now).is_none())
        };
        self.gone_since.retain(|name, _| gone.contains(name));
        let mut is_due = |name: &NodeName| now >= *self.gone_since.entry(name.clone()).or_insert(now) + wait;
        let mut due: Vec<_> = gone.into_iter().filter(|name| is_due(name)).collect();
        due.truncate(MAX_REPORTED);
        if !due.is_empty()
            && is_sure
            && let Some(face) = self.network.forwarder().connected()
        {
            let (name, identity) = (self.credentials.names().departures(), self.credentials.identity());
            let report = signed::command(name, &DepartureReport::new(due), &identity, UnixTime::now());
            if let Err(cause) = face.express(report).await {
                tracing::debug!(%cause, "the NOC took no report of the nodes that have left");
            }
        }
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(self.credentials.heartbeat()).await;
    }
}
