//! Telling the NOC what this node supports, so that it can turn features on.

use std::sync::Arc;

use hydra_ndn::time::UnixTime;
use hydra_protocol::features::{SUPPORTED, Support};
use hydra_protocol::signed;

use crate::node::Node;

/// Reports once a heartbeat, for as long as some feature is off that no node holds up. The NOC believes a
/// report only for a few heartbeats, since the node may go back to an older release.
pub(super) async fn report(node: Arc<Node>) {
    loop {
        let features = node.core().feature_states();
        let mut awaited = features.iter().filter(|feature| !feature.on && feature.lacking.is_empty());
        if awaited.any(|feature| SUPPORTED.contains(&feature.name.as_str()))
            && let Some(face) = node.network.forwarder().connected()
        {
            let identity = node.credentials.identity();
            let report = signed::command(node.names().support(), &Support::own(), &identity, UnixTime::now());
            if let Err(cause) = face.express(report).await {
                tracing::debug!(%cause, "the NOC took no report of this node's features");
            }
        }
        tokio::time::sleep(node.trust().policy().heartbeat).await;
    }
}
