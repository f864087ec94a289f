//! The input to the steps of a pass that do no I/O: what the manifest asks for, and what exists.

use std::sync::LazyLock;

use crate::cluster::Cluster;
use crate::resource::{AddedSpec, IpFamily};
use crate::revision::revision_with;
use crate::site::Site;
use crate::validate::Federation;

#[derive(Clone, Copy)]
pub(crate) struct Situation<'a> {
    pub federation: &'a Federation,
    pub added: &'a AddedSpec,
    pub site: &'a Site,
    pub cluster: &'a Cluster,
}

impl<'a> Situation<'a> {
    /// A situation for the public functions. They take only what the first release had, so the rest has its defaults.
    pub fn new(federation: &'a Federation, site: &'a Site) -> Self {
        static DEFAULTS: LazyLock<(AddedSpec, Cluster)> = LazyLock::new(Default::default);
        Self { federation, added: &DEFAULTS.0, site, cluster: &DEFAULTS.1 }
    }

    /// Like [`Self::new`], for a site where nothing exists yet.
    pub fn of_manifest(federation: &'a Federation) -> Self {
        static EMPTY: LazyLock<Site> = LazyLock::new(Site::default);
        Self::new(federation, &EMPTY)
    }

    /// The revision that a pool's pods should have, or `None` for a pool that has been removed.
    pub fn revision(&self, pool: &str) -> Option<String> {
        revision_with(self.federation, self.added, pool)
    }

    /// Whether a pod exists and runs what its pool would make now.
    pub fn is_updated(&self, pool: &str, pod: &str) -> bool {
        // A StatefulSet that the operator has recreated has no restart annotation, and that must not restart its
        // pods.
        let restart = self.site.sets.get(pool).and_then(|set| set.restarted_at.as_ref());
        self.site.pods.get(pod).is_some_and(|pod| {
            self.revision(pool).is_none_or(|revision| revision == pod.revision)
                && restart.is_none_or(|restart| pod.restarted_at.as_ref() == Some(restart))
        })
    }

    /// Whether the manifest asks a pod to hold.
    pub fn is_held(&self, pod: &str) -> bool {
        self.added.hold.iter().any(|held| held == pod)
    }

    /// Whether pods listen on IPv6 too. They do so only where it is in use, because a host that has IPv6
    /// disabled cannot even make such a socket.
    pub fn uses_ipv6(&self) -> bool {
        let is_ipv6 = |uplink: &String| uplink.starts_with("tcp6:") || uplink.contains('[');
        self.cluster.ip_families.contains(&IpFamily::IPv6) || self.federation.spec.uplinks.iter().any(is_ipv6)
    }
}

impl Site {
    /// Whether a pod exists and runs what its pool would make now.
    pub fn is_updated(&self, federation: &Federation, pool: &str, pod: &str) -> bool {
        Situation::new(federation, self).is_updated(pool, pod)
    }
}
