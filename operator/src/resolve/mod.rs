//! Reads a federation's live objects and asks its nodes for their views.
//!
//! These reads go to the API server, and not to a cache. Acting on a stale replica count could undo a drain, and
//! acting on stale readiness could take a second pod down.

mod answers;
mod objects;
mod obstacles;
mod summary;
#[cfg(test)]
mod tests;

pub use answers::Answers;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Service;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use objects::Objects;
pub use objects::{ObjectKey, Versions, version};
use serde_json::json;

use crate::build::headless_service;
use crate::cluster::Cluster;
use crate::failure::Failure;
use crate::names::{MANAGER, Names};
use crate::node_status::NodeStatus;
use crate::plan::Note;
use crate::resource::IpFamily;
use crate::site::Site;

/// Everything that one pass has read.
pub struct Resolved {
    pub site: Site,
    pub cluster: Cluster,
    pub versions: Versions,
    pub answers: Answers,
    /// Kubernetes' own messages about objects that it will not create, schedule or expose.
    pub obstacles: Vec<Note>,
}

/// Reads the state of a site.
pub async fn resolve(
    client: &Client,
    nodes: &NodeStatus,
    names: &Names,
    now: Timestamp,
) -> Result<Resolved, Failure> {
    let objects = Objects::list(client, names).await?;
    let (mut site, mut cluster) = summary::read(&objects, names, now);
    let (answers, obstacles) = tokio::join!(
        answers::collect(nodes, names, &mut site, &mut cluster),
        obstacles::explain(client, names, &objects, now)
    );
    Ok(Resolved { site, cluster, versions: objects.versions(), answers, obstacles })
}

/// Finds the cluster's address families. The operator has no right to read the hosts. Instead it applies a dual-stack
/// Service as a dry run, and sees which families that Service would get.
pub async fn ip_families(client: &Client, names: &Names) -> Result<Vec<IpFamily>, Failure> {
    let (name, mut service) = (names.child("nodes"), headless_service(names));
    service["spec"]["ipFamilyPolicy"] = json!("PreferDualStack");
    let services = Api::<Service>::namespaced(client.clone(), &names.namespace);
    match services.patch(&name, &PatchParams::apply(MANAGER).force().dry_run(), &Patch::Apply(service)).await
    {
        Ok(service) => Ok(summary::ip_families(&service)),
        // An unrelated Service may have this name. The real apply then fails too and reports why, before any pod is
        // made.
        Err(kube::Error::Api(status)) if status.is_invalid() => Ok(Vec::new()),
        Err(error) => Err(Failure::api(format!("apply Service {name}"))(error)),
    }
}
