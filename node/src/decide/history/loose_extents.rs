//! When compaction may forget a loose extent.
//!
//! No deletion bars a late insert of an extent, or of the version that would make it count. If one came, the nodes
//! that had forgotten the extent would disagree with the others for ever. So an extent is forgotten only when every
//! holder has given it up or is gone, and no member is still storing it or its version.

use hydra_protocol::catalogue::{CopyState, ReplicaState, VersionEntry};
use hydra_protocol::extent::{ExtentName, ExtentSet, SpreadId};
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionKey;

use crate::decide::Core;
use crate::decide::compaction::Round;
use crate::decide::view::{EntryState, Selection, Start, ViewError, ViewMut};

impl<V: ViewMut> Core<V> {
    /// Whether an extent is loose, and every member of a finished round knows that none of them has it. A node that
    /// returns with a copy finds it loose, and releases it.
    pub(super) fn is_given_up(&self, extent: &VersionEntry, round: &Round) -> bool {
        // A disk that this node has not heard from yet may be a new one.
        let is_gone = |holder: &Holder| {
            let current =
                if holder.node == self.me.node { Some(self.me.clone()) } else { self.heard_as(&holder.node) };
            !round.counts(&holder.node) || current.is_some_and(|disk| disk.incarnation > holder.incarnation)
        };
        let is_over = |copy: &ReplicaState| {
            copy.sequence <= round.target.get(&copy.holder)
                && (copy.state != CopyState::Stored || is_gone(&copy.holder))
        };
        extent.version().is_none() && extent.words.iter().all(is_over)
    }

    /// Whether the upload of `key`, which is ending here, may bring back an extent that a round could forget.
    pub(super) fn may_revive_extent(&self, key: &VersionKey) -> Result<bool, ViewError> {
        if key.name.is_of_extent() {
            let is_here = |copy: &ReplicaState| {
                copy.state == CopyState::Stored && (copy.holder == self.me || self.is_live(&copy.holder))
            };
            return Ok(self.view.entry(key)?.is_some_and(|entry| !entry.words.iter().any(is_here)));
        }
        let least = ExtentSet { file: key.name.clone(), spread: SpreadId([0; 16]) }.name_ending_at(0);
        let next = self.view.scan(Selection::Tombstones, Start { name: least.as_str(), after: None }).next();
        let loose = next.transpose()?.and_then(|entry| ExtentName::of(&entry.key.name));
        Ok(loose.is_some_and(|extent| extent.set.file == key.name))
    }
}
