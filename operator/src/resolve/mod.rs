//! Reads a federation's live objects and asks its nodes for their views.
//!
//! These reads go to the API server and not to a cache: a stale replica count or a stale readiness could
//! undo a drain or take a second pod down.

mod answers;
mod facts;
mod objects;
mod obstacles;
#[cfg(test)]
mod tests;

pub use answers::Answers;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Service;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use objects::Objects;
pub use objects::{Versions, version};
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
    /// What Kubernetes will not make, schedule or expose, in its own words.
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
    let (mut site, mut cluster) = facts::read(&objects, names, now);
    let (answers, obstacles) = tokio::join!(
        answers::collect(nodes, names, &mut site, &mut cluster),
        obstacles::explain(client, names, &objects, now)
    );
    Ok(Resolved { site, cluster, versions: objects.versions(), answers, obstacles })
}

/// The address families of the cluster. The operator may not read hosts, so it asks what a Service that would
/// like both families would be given, in a request that stores nothing.
pub async fn ip_families(client: &Client, names: &Names) -> Result<Vec<IpFamily>, Failure> {
    let (name, mut service) = (names.child("nodes"), headless_service(names));
    service["spec"]["ipFamilyPolicy"] = json!("PreferDualStack");
    let services = Api::<Service>::namespaced(client.clone(), &names.namespace);
    match services.patch(&name, &PatchParams::apply(MANAGER).force().dry_run(), &Patch::Apply(service)).await
    {
        Ok(service) => Ok(facts::ip_families(&service)),
        // Another Service may have the name. Applying the real one fails too, says why, and comes before any pod.
        Err(kube::Error::Api(status)) if status.is_invalid() => Ok(Vec::new()),
        Err(error) => Err(Failure::api(format!("apply Service {name}"))(error)),
    }
}
