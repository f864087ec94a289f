//! Which release each node runs, and which features are on.

use futures_util::future::join_all;
use hydra_protocol::Extended;
use hydra_protocol::features::Support;
use hydra_protocol::names::Service;
use hydra_protocol::query::{NodeInfo, NodeSupportList, Query};
use hydra_protocol::rollout::{FeatureState, NodeDetails};

use crate::{Client, Error};

/// The nodes with their releases, and the features.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Releases {
    /// Every node that the nearest node knows.
    pub nodes: Vec<NodeDetails>,
    /// Every feature that this client or any node supports.
    pub features: Vec<FeatureState>,
}

impl Client {
    /// Like [`Self::nodes`], with each node's release and the state of each feature.
    pub async fn releases(&self) -> Result<Releases, Error> {
        let listed: NodeSupportList = self.ask(Service::Nodes, Query::default()).await?;
        let nodes = join_all(listed.nodes.into_iter().map(|node| self.with_support(node))).await;
        let trust = self.trust();
        let supports = nodes.iter().map(|(info, support)| (&info.name, support));
        let features = FeatureState::survey(trust.features(), &trust.policy().roster, supports);
        let nodes =
            nodes.into_iter().map(|(info, support)| NodeDetails::new(info, support, &features)).collect();
        Ok(Releases { nodes, features })
    }

    /// Checks that a feature is on, and that every node supports it. Otherwise the error names the nodes that
    /// lack it, or says why the nodes cannot be listed.
    pub async fn require_feature(&self, feature: &str) -> Result<(), Error> {
        self.refresh_policy().await?;
        let state = self.releases().await?.features.into_iter().find(|state| state.name == feature);
        match state.ok_or_else(|| Error::BadOption(format!("no node knows a feature called {feature:?}")))? {
            state if state.on && state.lacking.is_empty() => Ok(()),
            state => Err(Error::FeatureOff(state)),
        }
    }

    /// Finds a node's release. A node of the first release lists no releases, so in that case each live node
    /// is asked directly.
    async fn with_support(
        &self,
        Extended { base: info, added }: Extended<NodeInfo, Support>,
    ) -> (NodeInfo, Support) {
        if added.release.is_some() || !info.alive {
            return (info, added);
        }
        let support = self.health_report(Some(&info.name)).await.map_or(added, |report| report.added);
        (info, support)
    }
}
