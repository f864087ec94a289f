//! Default limits, used only in a namespace whose quota demands a limit on every container.
//!
//! In other namespaces a container has only the limits that the manifest gives it. A CPU limit slows transfers, and a
//! node's memory use grows with its catalogue.

use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::quantity;

/// Enough for a container to work, and little enough for a small quota.
pub(super) struct FallbackLimits {
    cpu: &'static str,
    memory: &'static str,
}

pub(super) const NODE: FallbackLimits = FallbackLimits { cpu: "1", memory: "1Gi" };
pub(super) const FORWARDER: FallbackLimits = FallbackLimits { cpu: "500m", memory: "256Mi" };
pub(super) const NOC: FallbackLimits = FallbackLimits { cpu: "200m", memory: "128Mi" };

impl FallbackLimits {
    /// Adds to a container's `resources` each missing limit that the namespace's quota demands.
    pub fn complete(&self, mut resources: Value, cluster: &Cluster) -> Value {
        for (name, fallback) in [("cpu", self.cpu), ("memory", self.memory)] {
            if cluster.required_limits.contains(name) && resources["limits"][name].is_null() {
                // Kubernetes refuses a limit that is below the request.
                let request = resources["requests"][name].as_str();
                let larger = request.filter(|request| quantity::number(request) > quantity::number(fallback));
                resources["limits"][name] = json!(larger.unwrap_or(fallback));
            }
        }
        resources
    }
}
