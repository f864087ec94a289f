//! Releases and features: how nodes of different releases agree on what they may do.
//!
//! A feature is a behaviour that every node must support before any node uses it. Each node names its
//! features in its heartbeat, and the NOC lists a feature in the policy once the whole roster supports it.

use serde::Serialize;

/// The release that this is.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// The release of a node that names none. It supports no feature.
pub const FIRST_RELEASE: &str = "0.1.0+1570e9b";

/// One node, chosen by a file's name alone, decides between two inserts of that name.
pub const NAME_LOCKS: &str = "name-locks";
/// Every feature that this release supports.
pub const SUPPORTED: &[&str] = &[NAME_LOCKS];

hydra_ndn::tlv_struct! {
    /// What one node understands. It is added to heartbeats and to the answers about a node.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
    #[non_exhaustive]
    pub struct Support {
        /// The node's release. It is `None` if nobody has heard from the node.
        200 => pub release: Option<String>,
        /// The features that the node supports, whether they are on or not.
        201 => pub features: Vec<String>,
    }
}

impl Support {
    /// What this release understands.
    pub fn own() -> Self {
        Self { release: Some(RELEASE.into()), features: SUPPORTED.iter().map(|&name| name.into()).collect() }
    }

    /// Reads this as a node's statement about itself, in which no release means the first one.
    pub fn or_first_release(self) -> Self {
        Self { release: self.release.or_else(|| Some(FIRST_RELEASE.into())), ..self }
    }

    /// Whether the node supports `feature`.
    pub fn has(&self, feature: &str) -> bool {
        self.features.iter().any(|name| name == feature)
    }
}
