//! Tests that need the private inputs of a pass: the spec's newer fields, and the details of the cluster.

mod exposure;
mod pods;
mod recovery;

use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::build::{self, TokenDigests};
use crate::cluster::{ClaimDetails, Cluster, PodDetails};
use crate::plan::{self, Correction, Plan};
use crate::report::Reporter;
use crate::resource::{AddedSpec, FederationStatus};
use crate::site::{Claim, Peer, Pod, Set, Site, View};
use crate::situation::Situation;
use crate::validate::{Images, validate};

const NODES: [&str; 3] = ["g-a-0", "g-a-1", "g-a-2"];
const NOC_POD: &str = "g-noc-0";

/// A resource named `g`, with three nodes in the pool `a`, each on a host of its own.
struct World {
    spec: Value,
    site: Site,
    cluster: Cluster,
    now: Timestamp,
}

impl World {
    /// Every pod has run for a day. The NOC shares the first node's host.
    fn healthy() -> Self {
        let mut world = Self {
            spec: json!({"site": "lab", "pools": [{"name": "a", "nodes": 3, "storage": {"size": "1Gi"}}]}),
            site: Site::default(),
            cluster: Cluster::default(),
            now: Timestamp::UNIX_EPOCH + Duration::from_secs(86_400),
        };
        let peers = NODES.map(|pod| Peer { name: format!("{pod}.lab"), alive: true, ..Peer::default() });
        let view = View { copies: 3, caught_up: true, nodes: peers.into(), ..View::default() };
        world.site.views = NODES.map(|pod| (pod.into(), view.clone())).into();
        for (pool, replicas) in [("a", 3), ("noc", 1)] {
            let (revision, storage) =
                world.with(|now| (now.revision(pool), now.federation.storage(pool).unwrap().clone()));
            for ordinal in 0..replicas {
                let (name, host_ip) = (format!("g-{pool}-{ordinal}"), Some(format!("192.0.2.{ordinal}")));
                let pod = Pod { revision: revision.clone().unwrap(), ready: true, host_ip, ..Pod::default() };
                let (requested_bytes, capacity_bytes) = (1 << 30, Some(1 << 30));
                let claim =
                    Claim { pool: pool.into(), ordinal, requested_bytes, capacity_bytes, ..Claim::default() };
                world.site.pods.insert(name.clone(), pod);
                world.site.claims.insert(name.clone(), claim);
                world.cluster.pods.insert(name.clone(), PodDetails::default());
                world
                    .cluster
                    .claims
                    .insert(name, ClaimDetails { is_protected: true, ..ClaimDetails::default() });
            }
            world.site.sets.insert(pool.into(), Set { replicas, revision, restarted_at: None, storage });
        }
        world
    }

    fn with<T>(&self, step: impl FnOnce(Situation) -> T) -> T {
        let resource = json!({"metadata": {"name": "g", "namespace": "lab", "uid": "id"}, "spec": self.spec});
        let images = Images { hydra: "hydra:1".into(), nfd: "nfd:1".into() };
        let federation = validate(&serde_json::from_value(resource).unwrap(), &images).unwrap();
        let added = AddedSpec::deserialize(&self.spec).unwrap();
        step(Situation { federation: &federation, added: &added, site: &self.site, cluster: &self.cluster })
    }

    fn plan(&self) -> Plan {
        self.with(|situation| plan::decide(situation, self.now).0)
    }

    fn corrections(&self) -> Vec<Correction> {
        self.with(|situation| plan::decide(situation, self.now).1)
    }

    fn object(&self, kind: &str, name: &str) -> Value {
        let objects =
            self.with(|situation| build::objects_for(situation, &self.plan(), &TokenDigests::new()));
        let found =
            objects.into_iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name);
        found.unwrap_or_else(|| panic!("no {kind} {name}"))
    }

    fn template(&self, pool: &str) -> Value {
        self.object("StatefulSet", &format!("g-{pool}"))["spec"]["template"].take()
    }

    /// The reason and message of a condition.
    fn condition(&self, kind: &str) -> String {
        let reporter = Reporter { previous: FederationStatus::default(), generation: None, now: self.now };
        let status = self.with(|situation| reporter.status_of(situation, &self.plan()));
        let condition = status.conditions.iter().find(|condition| condition.type_ == kind).unwrap();
        format!("{}: {}", condition.reason, condition.message)
    }

    fn pod(&mut self, name: &str) -> &mut Pod {
        self.site.pods.get_mut(name).unwrap()
    }

    /// A pod stopped being ready so many minutes ago, and the nodes have noticed.
    fn stop(&mut self, name: &str, minutes: u64) {
        let since = self.now - Duration::from_secs(minutes * 60);
        (self.pod(name).ready, self.pod(name).since) = (false, since);
        self.site.views.remove(name);
        let peers = self.site.views.values_mut().flat_map(|view| &mut view.nodes);
        peers.filter(|peer| peer.name == format!("{name}.lab")).for_each(|peer| peer.alive = false);
    }

    fn lose_host_of(&mut self, name: &str, minutes: u64) {
        self.stop(name, minutes);
        self.cluster.pods.get_mut(name).unwrap().host_is_silent = true;
    }
}
