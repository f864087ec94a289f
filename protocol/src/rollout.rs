//! How far an upgrade has come: which [features](crate::features) are on, and which nodes hold the others up.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::NodeName;
use crate::features::{SUPPORTED, Support};
use crate::query::NodeInfo;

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

/// One node as `hydra query nodes --json` and the HTTP API show it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NodeDetails {
    /// Its state and its copies.
    #[serde(flatten)]
    pub info: NodeInfo,
    /// Its release and its features.
    #[serde(flatten)]
    pub support: Support,
    /// The features that are off and that it is not known to support.
    pub holds_up: Vec<String>,
}

impl NodeDetails {
    /// Describes a node in the light of the federation's `features`.
    pub fn new(info: NodeInfo, support: Support, features: &[FeatureState]) -> Self {
        let held_up = features.iter().filter(|feature| !feature.on && feature.lacking.contains(&info.name));
        Self { holds_up: held_up.map(|feature| feature.name.clone()).collect(), info, support }
    }
}
