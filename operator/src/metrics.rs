//! The operator's Prometheus metrics.

use std::time::Duration;

use kube::ResourceExt;
use kube::api::DynamicObject;
use kube::runtime::reflector::Store;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::resource::FederationStatus;

type Labels = Vec<(&'static str, String)>;

/// Counts passes, and shows each federation's status.
pub struct Metrics {
    federations: Store<DynamicObject>,
    passes: Family<Labels, Counter>,
    seconds: Histogram,
    leader: Gauge,
}

impl Metrics {
    /// Metrics about the federations in a store.
    pub fn new(federations: Store<DynamicObject>) -> Self {
        let seconds = Histogram::new(exponential_buckets(0.01, 2.0, 12));
        Self { federations, passes: Family::default(), seconds, leader: Gauge::default() }
    }

    /// Counts one pass.
    pub fn record(&self, result: &str, took: Duration) {
        self.passes.get_or_create(&vec![("result", result.into())]).inc();
        self.seconds.observe(took.as_secs_f64());
    }

    /// Records that this process was elected. Nothing clears it, because the process exits if it loses the lease.
    pub fn set_leader(&self) {
        self.leader.set(1);
    }

    /// The metrics as text. Those of federations are made afresh, so a deleted one leaves no series behind.
    pub fn encode(&self) -> String {
        let [conditions, nodes, ready, files, short]: [Family<Labels, Gauge>; 5] = Default::default();
        for object in self.federations.state() {
            let status = FederationStatus::of(&object);
            let labels =
                vec![("namespace", object.namespace().unwrap_or_default()), ("name", object.name_any())];
            nodes.get_or_create(&labels).set(status.pools.iter().map(|pool| pool.nodes as i64).sum());
            ready.get_or_create(&labels).set(status.pools.iter().map(|pool| pool.ready as i64).sum());
            for (family, count) in [(&files, status.files), (&short, status.files_short)] {
                if let Some(count) = count {
                    family.get_or_create(&labels).set(count as i64);
                }
            }
            for condition in status.conditions {
                let labels =
                    [labels.clone(), vec![("condition", condition.type_), ("reason", condition.reason)]]
                        .concat();
                conditions.get_or_create(&labels).set((condition.status == "True").into());
            }
        }

        let mut registry = Registry::with_prefix("hydra_operator");
        registry.register("passes", "Passes over a federation, by result", self.passes.clone());
        registry.register("pass_seconds", "How long passes take", self.seconds.clone());
        registry.register("leader", "Whether this process holds the lease", self.leader.clone());
        registry.register("condition", "Whether a federation's condition is true", conditions);
        registry.register("nodes", "A federation's nodes at this site", nodes);
        registry.register("nodes_ready", "A federation's ready nodes at this site", ready);
        registry.register("files", "A federation's files", files);
        registry.register("files_short", "A federation's files that are short of copies", short);
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry)
            .expect("a string accepts every write");
        // OpenMetrics describes a counter without its suffix, and the Prometheus format with it.
        text.replace(" hydra_operator_passes ", " hydra_operator_passes_total ")
    }
}
