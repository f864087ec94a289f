//! Releases and features: how nodes of different releases agree on what they may do.
//!
//! A feature is a behaviour that every node must support before any node uses it. Each node names its
//! features in its heartbeat, and the NOC lists a feature in the policy once the whole roster supports it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Names, NodeName};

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

    /// What is added to a policy.
    #[derive(Default)]
    pub(crate) struct PolicyFeatures {
        160 => pub features: Vec<String>,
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

/// Whether a feature is on, and which nodes lack it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeatureState {
    /// The feature.
    pub name: String,
    /// Whether the policy lists it.
    pub on: bool,
    /// The nodes on the roster that do not support it, or that have not been heard from. While it is off,
    /// these hold it up. If it is on, they joined or went back to an older release afterwards.
    pub lacking: Vec<NodeName>,
}

impl FeatureState {
    /// The state of every feature that is `on`, that this release supports, or that one of the `nodes` does.
    pub fn survey<'a>(
        on: &[String],
        roster: &[NodeName],
        nodes: impl Iterator<Item = (&'a NodeName, &'a Support)> + Clone,
    ) -> Vec<Self> {
        let elsewhere = nodes.clone().flat_map(|(_, support)| &support.features).chain(on);
        let names: BTreeSet<_> = elsewhere.map(String::as_str).chain(SUPPORTED.iter().copied()).collect();
        let state = |name: &str| {
            let supporting: BTreeSet<_> =
                nodes.clone().filter(|(_, support)| support.has(name)).map(|(node, _)| node).collect();
            let mut lacking: Vec<_> =
                roster.iter().filter(|node| !supporting.contains(node)).cloned().collect();
            lacking.sort();
            Self { name: name.into(), on: on.iter().any(|listed| listed == name), lacking }
        };
        names.into_iter().map(state).collect()
    }
}

/// A sentence, such as "name-locks is off: it is held up by n1.lab".
impl std::fmt::Display for FeatureState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (name, lacking) = (&self.name, self.lacking.iter().map(NodeName::as_str).collect::<Vec<_>>());
        match (self.on, lacking.join(", ").as_str()) {
            (true, "") => write!(f, "{name} is on"),
            (true, nodes) => write!(f, "{name} is on, but is not known to be supported by {nodes}"),
            (false, "") => write!(f, "{name} is off until the NOC, which must support it too, turns it on"),
            (false, nodes) => write!(f, "{name} is off: it is held up by {nodes}"),
        }
    }
}

impl Names {
    /// `P/NOC/support`: where a node sends its [`Support`], as a signed command.
    pub fn support(&self) -> hydra_ndn::Name {
        self.noc().child("support")
    }
}
