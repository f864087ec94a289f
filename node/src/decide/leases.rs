//! What read leases need to know of the members and the logs.

use hydra_protocol::NodeName;
use hydra_protocol::features::READ_LEASES;
use hydra_protocol::peer::Position;

use super::Core;
use super::view::ViewMut;

impl<V: ViewMut> Core<V> {
    /// The other live nodes of this site that grant read leases.
    pub(crate) fn lease_peers(&self) -> Vec<NodeName> {
        let at_site = self.membership.alive().filter(|(node, _)| node.site() == self.me.node.site());
        at_site
            .filter(|(_, member)| member.support().has(READ_LEASES))
            .map(|(node, _)| node.clone())
            .collect()
    }

    /// Whether the message at `position` is not applied yet, and waiting is likely to bring it. Once the log keeps
    /// failing, it is for [`Self::doubt`] to say whether the node may answer without it.
    pub(crate) fn is_fetching(&self, position: &Position) -> bool {
        self.logs.applied(&position.author) < position.sequence
            && self.logs.is_being_read(&position.author)
            && self.membership.alive().next().is_some()
    }

    /// Whether the message at `position` is not applied although its author is alive. However often its log has failed,
    /// a node must not answer without such a message if a user has heard OK for it.
    pub(crate) fn lacks_from_live_author(&self, position: &Position) -> bool {
        self.logs.applied(&position.author) < position.sequence && self.is_live(&position.author)
    }
}
