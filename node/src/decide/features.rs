//! Which features this node may use, and whether it can enforce the policy.

use hydra_protocol::features::Support;
use hydra_protocol::rollout::FeatureState;
use hydra_protocol::{NodeName, Refusal, Status};

use super::Core;
use super::view::ViewMut;

/// What the policy says beyond the fields of the first release.
#[derive(Debug, Default)]
pub(super) struct Features {
    on: Vec<String>,
    unenforceable: Option<String>,
    /// The version of a newer policy that the anchor signed and that this release cannot read.
    pub unreadable_policy: Option<u64>,
}

impl Features {
    pub fn not_understood(&self) -> Option<String> {
        let unreadable = self.unreadable_policy.map(|version| format!("version {version} of the policy"));
        unreadable.or_else(|| self.unenforceable.as_ref().map(|what| format!("{what} in the policy")))
    }
}

impl<V: ViewMut> Core<V> {
    /// Takes the features that the current policy turns on, and what in it this release cannot enforce.
    pub fn handle_features(&mut self, on: &[String], unenforceable: Option<String>) {
        (self.features.on, self.features.unenforceable) = (on.to_vec(), unenforceable);
    }

    /// Takes note that the anchor has signed a policy that this release cannot read.
    pub fn handle_unreadable_policy(&mut self, version: u64) {
        let newer = Some(version).filter(|version| *version > self.policy.version);
        self.features.unreadable_policy = self.features.unreadable_policy.max(newer);
    }

    /// Whether `feature` is on, and no node that has been heard from lacks it. A node can lack a feature that
    /// is on if it joined, or went back to an older release, after the NOC turned it on.
    pub fn may_use(&self, feature: &str) -> bool {
        let mut heard = self.membership.members().filter(|(_, member)| member.heard.is_some());
        self.features.on.iter().any(|name| name == feature)
            && heard.all(|(_, member)| member.support().has(feature))
    }

    /// Refuses unless this node [may use](Self::may_use) `feature`, and names the nodes that hold it up.
    pub(super) fn require_feature(&self, feature: &str) -> Result<(), Refusal> {
        if self.may_use(feature) {
            return Ok(());
        }
        let state = self.feature_states().into_iter().find(|state| state.name == feature);
        let state = state.map_or_else(|| format!("{feature} is off"), |state| state.to_string());
        Err(Status::BadRequest.because(format_args!("the feature {state}")))
    }

    /// What a node last said that it understands. It is empty for one that has not been heard from.
    pub fn support_of(&self, node: &NodeName) -> Support {
        match *node == self.me.node {
            true => Support::own(),
            false => self.membership.get(node).map(|member| member.support().clone()).unwrap_or_default(),
        }
    }

    /// Whether each feature is on, and which nodes lack it.
    pub fn feature_states(&self) -> Vec<FeatureState> {
        let own = Support::own();
        let others: Vec<_> =
            self.membership.members().map(|(name, member)| (name, member.support())).collect();
        let nodes = others.into_iter().chain([(&self.me.node, &own)]);
        FeatureState::survey(&self.features.on, &self.policy.roster, nodes)
    }
}
