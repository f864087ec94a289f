//! The progress of an upgrade: which [features](crate::features) are on, and which nodes keep the others off.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::NodeName;
use crate::features::{SUPPORTED, Support};
use crate::query::NodeInfo;

/// Whether a feature is on, and which nodes lack it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeatureState {
    /// The feature's name, such as `name-locks`.
    pub name: String,
    /// Whether the policy lists the feature.
    pub on: bool,
    /// The nodes on the roster that do not support the feature, or that have not been heard from. If the
    /// feature is off, these nodes keep it off. If it is on, they joined or were downgraded after it was
    /// turned on.
    pub lacking: Vec<NodeName>,
}

impl FeatureState {
    /// The state of every feature that is in `on`, that this release supports, or that one of `nodes`
    /// supports.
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

/// One node as `hydra query nodes --json` and the HTTP API show it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NodeDetails {
    /// The node's state and what it holds.
    #[serde(flatten)]
    pub info: NodeInfo,
    /// The node's release and features.
    #[serde(flatten)]
    pub support: Support,
    /// The features that are off and that the node is not known to support.
    pub holds_up: Vec<String>,
}

impl NodeDetails {
    /// Describes a node, and works out which of the federation's `features` it keeps off.
    pub fn new(info: NodeInfo, support: Support, features: &[FeatureState]) -> Self {
        let held_up = features.iter().filter(|feature| !feature.on && feature.lacking.contains(&info.name));
        Self { holds_up: held_up.map(|feature| feature.name.clone()).collect(), info, support }
    }
}
