//! Ending the load of a snapshot that no member can finish.
//!
//! That happens when the only node with the whole view is removed, or loses its disk, while others are loading
//! from it. The loading node waits until every member has shown that it cannot send the rest. It then merges in
//! all that each member has, removes nothing, and takes the result as the view.

use std::collections::BTreeSet;

use hydra_protocol::NodeName;
use hydra_protocol::catalogue::{Page, SnapshotRequest};
use hydra_protocol::manifest::VersionKey;

/// The page number that marks a salvaged page. Each such page has a series of its own, so it is never taken for
/// part of a load.
pub(super) const SALVAGED_PAGE: u32 = u32::MAX;

/// What is known about who can help with the load.
#[derive(Debug, Default)]
pub(super) struct Salvage {
    /// The other members. When they change, what was known is forgotten.
    members: BTreeSet<NodeName>,
    /// Those whose pages do not reach this node's floor.
    unable: BTreeSet<NodeName>,
    /// Those whose views have been merged in.
    merged: BTreeSet<NodeName>,
    /// The last key that has been merged of the next member's view.
    pub after: Option<VersionKey>,
}

/// What to do about a load.
pub(super) enum Next {
    /// Go on as usual, since some member may be able to help.
    Load,
    /// Merge in this page of this member's view.
    Merge(SnapshotRequest, NodeName),
    /// End it: there is nothing more.
    End,
}

impl Salvage {
    /// Takes note that a member's page cannot continue the load.
    pub fn handle_unable(&mut self, member: NodeName) {
        self.unable.extend(self.members.contains(&member).then_some(member));
    }

    /// Whether no member can help.
    pub fn has_begun(&self) -> bool {
        self.unable.len() == self.members.len()
    }

    /// Takes note that a page which [`Self::next`] asked for has been merged.
    pub fn handle_merged(&mut self, page: &Page) {
        self.after = page.entries.last().filter(|_| !page.last).map(|entry| entry.key.clone());
        let finished = self.members.difference(&self.merged).next().filter(|_| page.last).cloned();
        self.merged.extend(finished);
    }

    /// What to do, given the other `members`.
    pub fn next(&mut self, members: BTreeSet<NodeName>) -> Next {
        if members != self.members {
            *self = Self { members, ..Self::default() };
        }
        match self.members.difference(&self.merged).next() {
            _ if !self.has_begun() => Next::Load,
            Some(member) => {
                Next::Merge(SnapshotRequest { opening: false, after: self.after.clone() }, member.clone())
            }
            None => Next::End,
        }
    }

    /// Starts again, because some member can help after all.
    pub fn reset(&mut self) {
        *self = Self { members: std::mem::take(&mut self.members), ..Self::default() };
    }
}
