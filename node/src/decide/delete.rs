//! Whether a delete may be logged, and when its user hears OK.
//!
//! In order: wait a moment while it [`names_unknown_versions`], [`check`] it, and take a
//! [`Core::delete_quorum`]. Then log it, ask the quorum's peers to sync it, and give their number to
//! [`DeleteQuorum::finish`].

use hydra_ndn::Name;
use hydra_protocol::command::Deletion;
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::signed::Signed;
use hydra_protocol::{Names, NodeName, Refusal, Status};

use super::Core;
use super::view::{View, ViewError, ViewMut};

/// The nodes that must record a delete.
#[derive(Debug)]
pub struct DeleteQuorum {
    peers: Vec<NodeName>,
    /// This node counts as one of them.
    required: usize,
}

impl<V: ViewMut> Core<V> {
    /// Refuses at once if too few nodes are alive to record a delete.
    pub fn delete_quorum(&self) -> Result<DeleteQuorum, Refusal> {
        let peers: Vec<_> = self.membership.alive().map(|(node, _)| node.clone()).collect();
        let (reachable, required) = (peers.len() + 1, usize::from(self.policy.min_copies));
        if reachable < required {
            return Err(Status::NodeDisconnect.because(format_args!(
                "{reachable} of the nodes can be reached and {required} must record a delete; \
                 see \"hydra query nodes\""
            )));
        }
        Ok(DeleteQuorum { peers, required })
    }
}

impl DeleteQuorum {
    /// Every live peer. All are waited for, so that none still offers the file once the user has heard OK.
    pub fn peers(&self) -> &[NodeName] {
        &self.peers
    }

    /// The answer for the user, once this node and `synced_peers` others have synced the delete.
    pub fn finish(&self, synced_peers: usize) -> Result<(), Refusal> {
        #[cfg(test)]
        if super::sabotage::Sabotage::DeleteWithoutQuorum.is_on() {
            return Ok(());
        }
        let (recorded, required) = (synced_peers + 1, self.required);
        if recorded < required {
            return Err(Status::NodeDisconnect.because(format_args!(
                "only {recorded} of the {required} nodes that are required recorded the delete; \
                 it spreads when they return"
            )));
        }
        Ok(())
    }
}

/// Whether [`check`] needs a version that has not arrived. The client may have learned of it from a node that is a
/// little ahead of this one.
pub fn names_unknown_versions(view: &impl View, deletion: &Deletion) -> bool {
    !deletion.as_admin && publishers(view, deletion) == Ok(None)
}

/// Checks that a deletion will have the effect that its signer expects. The trust rules must have accepted it.
pub fn check(view: &impl View, names: &Names, deletion: &Signed<Deletion>) -> Result<(), Refusal> {
    if !deletion.body().as_admin {
        check_publisher(view, names, deletion)?;
    }
    check_leaves_no_older(view, deletion.body())
}

/// A user's deletion has no effect on another's version, so OK would be untrue.
fn check_publisher(view: &impl View, names: &Names, deletion: &Signed<Deletion>) -> Result<(), Refusal> {
    let publishers = publishers(view, deletion.body())?.ok_or_else(|| {
        Status::BadRequest.because("this node does not know every version that it names; try again")
    })?;
    let signer = deletion.certificate().identity();
    let Some(other) = publishers.iter().find(|publisher| **publisher != signer) else { return Ok(()) };
    let who = names.label(other);
    Err(Status::Unauthorized
        .because(format_args!("{who} published it, and only they or an admin may delete it")))
}

/// Who published each version that a deletion names, or `None` if one of them is unknown.
fn publishers(view: &impl View, deletion: &Deletion) -> Result<Option<Vec<Name>>, ViewError> {
    let publisher = |id: &VersionId| {
        let entry = view.entry(&VersionKey { name: deletion.name.clone(), id: *id })?;
        Ok(entry.and_then(|entry| Some(entry.facts.as_ref()?.signer())))
    };
    deletion.versions.iter().map(publisher).collect()
}

/// Refuses a deletion that would make an old version the current one. A deletion that names the current version
/// and others is meant to remove the whole name, but a client of release 0.1.0 does not see the versions that
/// one report leaves out.
fn check_leaves_no_older(view: &impl View, deletion: &Deletion) -> Result<(), Refusal> {
    let versions = view.versions(&deletion.name)?;
    let is_named = |id| deletion.versions.contains(id);
    let Some(current) =
        versions.first().filter(|current| deletion.versions.len() > 1 && is_named(&current.key().id))
    else {
        return Ok(());
    };
    let older = versions.iter().filter(|version| version.facts().generation < current.facts().generation);
    match older.filter(|version| !is_named(&version.key().id)).count() {
        0 => Ok(()),
        left => Err(Status::BadRequest.because(format_args!(
            "it has {left} older versions that this delete did not see, so the current one stays; run it again"
        ))),
    }
}
