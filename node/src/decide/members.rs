//! A list of every node at one moment, this one included, as placement and repair see them.

use hydra_protocol::NodeName;
use hydra_protocol::group::{Holder, Standing};
use hydra_protocol::heartbeat::{FavorInputs, Reach};
use hydra_protocol::query::Contact;

use super::view::{CopyState, Group, Version};

/// What is known about one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberInfo {
    /// The node and its current disk.
    pub holder: Holder,
    /// Whether it answers heartbeats.
    pub alive: bool,
    /// Whether it is alive, or died so recently that its copies still count.
    pub within_grace: bool,
    /// Whether it is leaving.
    pub standing: Standing,
    /// The inputs of its favor.
    pub favor: FavorInputs,
    /// Its addresses.
    pub reach: Reach,
}

impl MemberInfo {
    /// A node that is known only from the log.
    pub fn unheard(holder: Holder, standing: Standing) -> Self {
        let (favor, reach) = Default::default();
        Self { holder, alive: false, within_grace: false, standing, favor, reach }
    }

    /// How the node `from` reaches it, or a client if `from` is `None`.
    pub fn contact(&self, from: Option<&NodeName>) -> Contact {
        let inside = from.is_some_and(|from| from.site() == self.holder.node.site());
        Contact { name: self.holder.node.clone(), direct: self.reach.seen_from(inside).direct }
    }
}

/// Every node that has been heard from.
#[derive(Clone, Debug, Default)]
pub struct MemberList {
    /// The nodes, in the order of their names.
    pub seats: Vec<MemberInfo>,
    /// Whether this node started so recently that the copies of nodes it has not heard from still count.
    pub unheard_within_grace: bool,
}

impl MemberList {
    /// Finds a node by its name, whichever disk it has now.
    pub fn node(&self, node: &NodeName) -> Option<&MemberInfo> {
        self.seats
            .binary_search_by(|member| member.holder.node.cmp(node))
            .ok()
            .map(|place| &self.seats[place])
    }

    /// Finds a node, provided that it still has the disk that `holder` names.
    pub fn holder(&self, holder: &Holder) -> Option<&MemberInfo> {
        self.node(&holder.node).filter(|member| member.holder == *holder)
    }

    /// The live nodes whose copy of `version` is in `state`.
    pub fn live<'a>(
        &'a self,
        version: &Version<'a>,
        state: CopyState,
    ) -> impl Iterator<Item = &'a MemberInfo> + use<'a> {
        version.holders(state).filter_map(|holder| self.holder(holder)).filter(|member| member.alive)
    }

    /// The live nodes that store a group of versions.
    pub fn live_among(&self, group: &Group) -> impl Iterator<Item = &MemberInfo> {
        group.holders.iter().filter_map(|holder| self.holder(holder)).filter(|member| member.alive)
    }

    /// Whether a holder's copy counts towards the number that is wanted.
    pub fn counts(&self, holder: &Holder) -> bool {
        self.node(&holder.node).map_or(self.unheard_within_grace, |member| {
            member.holder == *holder && member.within_grace && member.standing == Standing::Active
        })
    }
}
