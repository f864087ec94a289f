//! Telling the NOC of nodes that have left and been switched off, so that it takes them off the roster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use hydra_ndn::time::UnixTime;
use hydra_protocol::departure::{DEPARTURE_HEARTBEATS, DepartureReport};
use hydra_protocol::{NodeName, signed};

use crate::node::Node;

/// With the longest names, this many still fit one Interest. The rest follow once these are off the roster.
const MAX_REPORTED: usize = 24;

/// Reports once a heartbeat, for as long as there is such a node on the roster.
pub(super) async fn report(node: Arc<Node>) {
    let mut gone_since = BTreeMap::<NodeName, Instant>::new();
    loop {
        let (now, heartbeat) = (Instant::now(), node.trust().policy().heartbeat);
        let (gone, is_sure) = {
            let core = node.core();
            (core.departed(), core.doubt().is_none())
        };
        gone_since.retain(|name, _| gone.contains(name));
        let mut is_due = |name: &NodeName| {
            now >= *gone_since.entry(name.clone()).or_insert(now) + heartbeat * DEPARTURE_HEARTBEATS
        };
        let mut due: Vec<_> = gone.into_iter().filter(|name| is_due(name)).collect();
        due.truncate(MAX_REPORTED);
        if !due.is_empty()
            && is_sure
            && node.is_warm()
            && let Some(face) = node.network.forwarder().connected()
        {
            let (name, identity) = (node.names().departures(), node.credentials.identity());
            let report = signed::command(name, &DepartureReport::new(due), &identity, UnixTime::now());
            if let Err(cause) = face.express(report).await {
                tracing::debug!(%cause, "the NOC took no report of the nodes that have left");
            }
        }
        tokio::time::sleep(heartbeat).await;
    }
}
