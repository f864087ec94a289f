//! What the coordinator and the holders of an upload have in common.

use std::sync::Arc;
use std::time::Duration;

use hydra_protocol::manifest::VersionKey;

use crate::node::Node;

/// An upload that nothing is heard of for this long is forgotten. Its client can open it again.
pub(super) const IDLE_LIMIT: Duration = Duration::from_secs(120);

/// Tells the decisions, for as long as it lives, that an upload is ending on this node.
pub(super) struct Ending {
    pub node: Arc<Node>,
    key: VersionKey,
}

impl Ending {
    pub fn new(node: &Arc<Node>, key: VersionKey) -> Self {
        node.core().handle_upload_ending(key.clone());
        Self { node: node.clone(), key }
    }
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.node.core().handle_upload_ended(&self.key);
    }
}
