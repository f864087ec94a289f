//! How nodes tell the NOC that another node has left and been switched off.

use hydra_ndn::Name;

use crate::{Names, NodeName};

/// A node that has left is reported only after it has been dead for this many heartbeats, so that a restart
/// is not mistaken for a departure.
pub const DEPARTURE_HEARTBEATS: u32 = 10;

impl Names {
    /// `P/NOC/departures`: where a node sends its [`DepartureReport`], as a signed command.
    pub fn departures(&self) -> Name {
        self.noc().child("departures")
    }
}

hydra_ndn::tlv_struct! {
    /// One node's report of the other nodes that have left for good.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct DepartureReport {
        /// Nodes on the roster whose logs say that they have left, and that no longer answer.
        128 => pub nodes: Vec<NodeName>,
    }
}

impl DepartureReport {
    /// A report that `nodes` have left.
    pub fn new(nodes: Vec<NodeName>) -> Self {
        Self { nodes }
    }
}
