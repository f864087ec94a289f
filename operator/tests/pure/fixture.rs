//! A healthy site that a test then disturbs.

use std::time::Duration;

use hydra_operator::build::{self, TokenDigests};
use hydra_operator::plan::{Plan, plan};
use hydra_operator::resource::HydraFederation;
use hydra_operator::site::{Claim, Peer, Pod, Set, Site, View};
use hydra_operator::validate::{Federation, Images, Invalid, validate};
use jiff::Timestamp;
use serde_json::{Value, json};

pub const EVERY_FIELD: &str = include_str!("../../../examples/every-field.yaml");

pub fn images() -> Images {
    Images { hydra: "hydra:1".into(), nfd: "nfd:1".into() }
}

/// A resource named `g` with one pool, `a`.
pub fn manifest(nodes: u32) -> Value {
    json!({
        "metadata": {"name": "g", "namespace": "lab", "uid": "id"},
        "spec": {"site": "clemson", "pools": [{"name": "a", "nodes": nodes, "storage": {"size": "1Gi"}}]},
    })
}

pub fn check(manifest: &Value) -> Result<Federation, Invalid> {
    validate(&serde_json::from_value::<HydraFederation>(manifest.clone()).unwrap(), &images())
}

pub struct World {
    pub manifest: Value,
    pub site: Site,
    pub now: Timestamp,
}

impl World {
    /// Nothing exists yet.
    pub fn empty(manifest: Value) -> Self {
        Self { manifest, site: Site::default(), now: Timestamp::UNIX_EPOCH + Duration::from_secs(86_400) }
    }

    /// `nodes` nodes and the NOC have run for a day, and every file has its copies.
    pub fn healthy(nodes: u32) -> Self {
        let mut world = Self::empty(manifest(nodes));
        let federation = world.federation();
        let peer = |n| Peer { name: format!("g-a-{n}.clemson"), alive: true, ..Peer::default() };
        let view =
            View { copies: 3, caught_up: true, nodes: (0..nodes).map(peer).collect(), ..View::default() };
        let site = &mut world.site;
        for (pool, replicas) in [("a", nodes), ("noc", 1)] {
            let (revision, storage) =
                (build::revision(&federation, pool), federation.storage(pool).unwrap().clone());
            for ordinal in 0..replicas {
                let name = format!("g-{pool}-{ordinal}");
                let pod = Pod { revision: revision.clone().unwrap(), ready: true, ..Pod::default() };
                let (requested_bytes, capacity_bytes) = (1 << 30, Some(1 << 30));
                let claim =
                    Claim { pool: pool.into(), ordinal, requested_bytes, capacity_bytes, ..Claim::default() };
                site.pods.insert(name.clone(), pod);
                site.claims.insert(name.clone(), claim);
                site.views.extend((pool == "a").then(|| (name, view.clone())));
            }
            site.sets.insert(pool.into(), Set { replicas, revision, restarted_at: None, storage });
        }
        world
    }

    pub fn federation(&self) -> Federation {
        check(&self.manifest).unwrap()
    }

    pub fn plan(&self) -> Plan {
        plan(&self.federation(), &self.site, self.now)
    }

    pub fn objects(&self) -> Vec<Value> {
        build::objects(&self.federation(), &self.site, &self.plan(), &TokenDigests::new())
    }

    pub fn object(&self, kind: &str, name: &str) -> Value {
        let found = self.objects().into_iter().find(|o| o["kind"] == kind && o["metadata"]["name"] == name);
        found.unwrap_or_else(|| panic!("no {kind} {name}"))
    }

    pub fn scale(&mut self, nodes: u32) {
        self.manifest["spec"]["pools"][0]["nodes"] = json!(nodes);
    }

    /// Changes the image in the manifest and in the StatefulSets, but not in the pods.
    pub fn set_image(&mut self, image: &str) {
        self.manifest["spec"]["image"] = json!(image);
        let federation = self.federation();
        self.site.sets.iter_mut().for_each(|(pool, set)| set.revision = build::revision(&federation, pool));
    }

    pub fn pod(&mut self, name: &str) -> &mut Pod {
        self.site.pods.get_mut(name).unwrap()
    }

    pub fn claim(&mut self, pod: &str) -> &mut Claim {
        self.site.claims.get_mut(pod).unwrap()
    }

    /// Changes what every node reports about the node in `pod`.
    pub fn tell(&mut self, pod: &str, change: impl Fn(&mut Peer)) {
        let peers = self.site.views.values_mut().flat_map(|view| &mut view.nodes);
        peers.filter(|peer| peer.name == format!("{pod}.clemson")).for_each(change);
    }

    /// A node went down so many minutes ago, and the others have noticed.
    pub fn stop(&mut self, pod: &str, minutes: u64) {
        let since = self.now - Duration::from_secs(minutes * 60);
        (self.pod(pod).ready, self.pod(pod).since) = (false, since);
        self.site.views.remove(pod);
        self.tell(pod, |peer| peer.alive = false);
    }
}
