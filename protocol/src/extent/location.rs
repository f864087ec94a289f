//! The answers that say where a spread version is.

use serde::Serialize;

use crate::NodeName;
use crate::query::Contact;

hydra_ndn::tlv_struct! {
    /// Consecutive extents of one version, for a reader. It is empty if the node knows of no further extent.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct ExtentPage {
        /// Every live node that holds one of the extents.
        128 => pub nodes: Vec<Contact>,
        /// The extents, in the order of their bytes. One whose messages have not reached the node is left out.
        129 => pub extents: Vec<ExtentHolders>,
    }

    /// One extent of an [`ExtentPage`].
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct ExtentHolders {
        /// The offset of the extent's first byte.
        128 => pub start: u64,
        /// The offset after its last byte.
        129 => pub end: u64,
        /// Its live holders, by their places in the page's `nodes`.
        130 => pub holders: Vec<u32>,
    }

    /// Where a spread version is, and how safe.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
    #[non_exhaustive]
    pub struct Spread {
        /// How many extents the version has.
        128 => pub extents: u64,
        /// How many of them have fewer live copies than the publisher asked for.
        129 => pub extents_short: u64,
        /// The bytes that have no live copy.
        130 => pub bytes_unavailable: u64,
        /// The live copies of the version's weakest part, which may be the top of its index.
        131 => pub weakest_copies: u8,
        /// Every node that holds a part of the version, in the order of their names.
        132 => pub nodes: Vec<NodeShare>,
    }

    /// What one node holds of a spread version.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    #[non_exhaustive]
    pub struct NodeShare {
        /// The node's name, `<node>.<site>`.
        128 => pub name: NodeName,
        /// Whether the node answers heartbeats.
        129 => pub alive: bool,
        /// How many of the extents it holds. It is 0 for a node that holds only the top of the index.
        130 => pub extents: u64,
        /// The total size of those extents.
        131 => pub bytes: u64,
    }

    /// What has been added to a [`FileReport`](crate::query::FileReport) since the first release.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct ReportAdditions {
        /// Set in the answer to `query/file`, if the version is spread.
        140 => pub spread: Option<Spread>,
        /// For a spread version, the live nodes that hold the top of its index.
        141 => pub index_holders: Vec<Contact>,
    }
}

impl ExtentPage {
    /// Appends the extent that covers `start..end`.
    pub fn push(&mut self, start: u64, end: u64, holders: impl IntoIterator<Item = Contact>) {
        let place_of = |holder: Contact| {
            let known = self.nodes.iter().position(|node| *node == holder);
            self.nodes.extend(known.is_none().then_some(holder));
            known.unwrap_or(self.nodes.len() - 1) as u32
        };
        let holders = holders.into_iter().map(place_of).collect();
        self.extents.push(ExtentHolders { start, end, holders });
    }
}

impl NodeShare {
    /// The share of a node that holds no extent.
    pub fn new(name: NodeName, alive: bool) -> Self {
        Self { name, alive, extents: 0, bytes: 0 }
    }
}
