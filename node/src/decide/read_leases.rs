//! What read leases need to know of the members and the logs.

use hydra_protocol::NodeName;
use hydra_protocol::features::READ_LEASES;
use hydra_protocol::group::Holder;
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

    /// A live node whose log a read must not go without, if there is one. `acknowledged` has the places of writes
    /// that users have heard OK for.
    pub(crate) fn log_that_reads_need<'a>(&self, acknowledged: &'a [Position]) -> Option<&'a Holder> {
        let is_lacking = |position: &&Position| self.logs.applied(&position.author) < position.sequence;
        let lacking: Vec<_> =
            acknowledged.iter().filter(is_lacking).map(|position| &position.author).collect();
        // At least two nodes have every acknowledged write, so one log that stays unreadable hides none of them. If
        // other nodes have that log, [`Self::doubt`] stops the read.
        if matches!(lacking[..], [only] if self.policy.min_copies >= 2 && !self.may_become_readable(only)) {
            return None;
        }
        lacking
            .into_iter()
            .filter(|author| self.is_live(author))
            .max_by_key(|author| self.may_become_readable(author))
    }

    /// Whether the failures to read a log may be no more than an overload, which waiting will end.
    pub(crate) fn may_become_readable(&self, author: &Holder) -> bool {
        self.logs.may_be_busy(author)
    }
}
