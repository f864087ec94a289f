//! What the coordinator and the holders of an upload have in common.

use std::sync::Arc;
use std::time::Duration;

use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::{FileName, Refusal, Status};

use crate::node::Node;

/// An upload that nothing is heard of for this long is forgotten. Its client can open it again.
pub(super) const IDLE_LIMIT: Duration = Duration::from_secs(120);

/// Checks that no version other than `own` has this generation or a later one.
pub(super) fn check_name_is_free(
    node: &Node,
    name: &FileName,
    generation: u32,
    own: Option<VersionId>,
) -> Result<(), Refusal> {
    let core = node.core();
    if own.is_some_and(|id| core.view().is_deleted(&VersionKey { name: name.clone(), id })) {
        return Err(Status::BadName.because("this version has been deleted"));
    }
    match core.view().versions(name).iter().any(|v| v.facts.generation >= generation && Some(v.id) != own) {
        true if generation == 1 => {
            Err(Status::BadName.because("the name exists; add --new-version to replace it"))
        }
        true => Err(Status::BadName.because("someone else inserted a new version meanwhile; try again")),
        false => Ok(()),
    }
}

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
