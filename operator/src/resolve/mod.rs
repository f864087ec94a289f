//! Reads a federation's live objects and asks its nodes for their views.
//!
//! These reads go to the API server and not to a cache: a stale replica count or a stale readiness could
//! undo a drain or take a second pod down.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;

use futures_util::{StreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::networking::v1::Ingress;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::{ListParams, ObjectMeta, PartialObjectMeta};
use kube::{Api, Client, Resource, ResourceExt};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::failure::Failure;
use crate::names::{DRAINED, FEDERATION, FOLLOWED, NOC, Names, POOL, REVISION};
use crate::node_status::NodeStatus;
use crate::quantity;
use crate::releases::{NodeReport, Reports};
use crate::resource::Storage;
use crate::site::{Claim, Pod, Service, Set, Site, View};

const RESTARTED_AT: &str = "kubectl.kubernetes.io/restartedAt";
const VIEWS_AT_ONCE: usize = 16;

/// The version of each object that the operator applies, by kind and name. It changes when the object's
/// settings do.
pub type Versions = BTreeMap<(String, String), String>;

/// The two parts of a node's `/status` that the operator uses.
async fn read_node(nodes: &NodeStatus, address: IpAddr) -> anyhow::Result<(View, NodeReport)> {
    let status: serde_json::Value = nodes.view(address).await?;
    Ok((View::deserialize(&status)?, NodeReport::deserialize(&status)?))
}

/// The state of a site, the versions of its objects, and what its nodes say about their releases.
pub async fn resolve(
    client: &Client,
    nodes: &NodeStatus,
    names: &Names,
) -> Result<(Site, Versions, Reports), Failure> {
    let (sets, pods, claims, services, ingresses, maps, budgets) = tokio::try_join!(
        list::<StatefulSet>(client, names),
        list::<core::Pod>(client, names),
        list::<core::PersistentVolumeClaim>(client, names),
        list::<core::Service>(client, names),
        list::<PartialObjectMeta<Ingress>>(client, names),
        list::<PartialObjectMeta<core::ConfigMap>>(client, names),
        list::<PartialObjectMeta<PodDisruptionBudget>>(client, names),
    )?;
    let versions = versions(&sets)
        .chain(versions(&services))
        .chain(versions(&ingresses))
        .chain(versions(&maps))
        .chain(versions(&budgets));
    let mut site = Site {
        sets: sets.iter().filter_map(set).collect(),
        pods: pods.iter().map(|live| (live.name_any(), pod(live))).collect(),
        claims: claims.iter().filter_map(claim).collect(),
        services: services.iter().map(|live| (live.name_any(), service(live))).collect(),
        ..Site::default()
    };

    let noc = names.pod(NOC, 0);
    if let Some(address) = site.pods.get(&noc).filter(|pod| pod.ready).and_then(|pod| pod.ip) {
        site.noc = nodes.view(address).await.unwrap_or_default();
    }
    let running = site.pods.iter().filter(|(name, pod)| !pod.terminating && **name != noc);
    let addresses: Vec<_> = running.filter_map(|(name, pod)| Some((name.clone(), pod.ip?))).collect();
    let asks =
        addresses.into_iter().map(|(pod, address)| async move { (pod, read_node(nodes, address).await) });
    let (mut answers, mut reports) = (stream::iter(asks).buffer_unordered(VIEWS_AT_ONCE), Reports::new());
    while let Some((pod, answer)) = answers.next().await {
        match answer {
            Ok((view, report)) => {
                // No decision rests on the view of a node that is not ready.
                site.views.extend(site.is_ready(&pod).then(|| (pod.clone(), view)));
                reports.insert(pod, report);
            }
            Err(error) if site.is_ready(&pod) => {
                tracing::info!(pod, "cannot read the node's status: {error:#}")
            }
            Err(_still_starting) => {}
        }
    }
    Ok((site, versions.collect(), reports))
}

/// The generation where there is one, as it ignores changes of status.
pub fn version(metadata: &ObjectMeta) -> String {
    let counter = metadata.generation.map(|number| number.to_string()).or(metadata.resource_version.clone());
    format!("{}/{}", metadata.uid.as_deref().unwrap_or_default(), counter.unwrap_or_default())
}

fn versions<K: Resource<DynamicType = ()>>(
    objects: &[K],
) -> impl Iterator<Item = ((String, String), String)> {
    // Someone may have copied the federation's labels to an object of their own.
    let owned = objects.iter().filter(|object| owner(object.meta()).is_some());
    owned.map(|object| ((K::kind(&()).into(), object.name_any()), version(object.meta())))
}

async fn list<K>(client: &Client, names: &Names) -> Result<Vec<K>, Failure>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + Debug,
{
    let selector = ListParams::default().labels(&format!("{FEDERATION}={}", names.name));
    let list = Api::<K>::namespaced(client.clone(), &names.namespace).list(&selector).await;
    Ok(list.map_err(Failure::api(format!("list {}", K::plural(&()))))?.items)
}

fn annotation(metadata: &ObjectMeta, key: &str) -> Option<String> {
    metadata.annotations.as_ref()?.get(key).cloned()
}

fn storage(resources: Option<&BTreeMap<String, Quantity>>) -> Option<&str> {
    Some(&resources?.get("storage")?.0)
}

fn requested(claim: &core::PersistentVolumeClaim) -> Option<&str> {
    storage(claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref())
}

fn set(live: &StatefulSet) -> Option<(String, Set)> {
    let spec = live.spec.as_ref()?;
    let template = spec.template.metadata.as_ref()?;
    let claim = spec.volume_claim_templates.as_ref()?.first()?;
    let seen = live.status.as_ref().and_then(|status| status.observed_generation) == live.metadata.generation;
    let set = Set {
        replicas: spec.replicas?.try_into().ok()?,
        revision: annotation(template, REVISION).filter(|_| seen),
        restarted_at: annotation(template, RESTARTED_AT),
        storage: Storage {
            size: requested(claim)?.into(),
            class_name: claim.spec.as_ref()?.storage_class_name.clone(),
        },
    };
    Some((live.labels().get(POOL)?.clone(), set))
}

fn pod(live: &core::Pod) -> Pod {
    let status = live.status.clone().unwrap_or_default();
    let condition = |kind: &str| status.conditions.iter().flatten().find(|condition| condition.type_ == kind);
    let terminating = live.metadata.deletion_timestamp.is_some();
    let since = condition("Ready").and_then(|ready| ready.last_transition_time.clone());
    let containers = status.init_container_statuses.iter().chain(&status.container_statuses).flatten();
    let mut waiting =
        containers.filter_map(|container| container.state.as_ref()?.waiting.as_ref()?.reason.clone());
    let unscheduled = condition("PodScheduled").and_then(|scheduled| scheduled.reason.clone());
    Pod {
        uid: live.uid().unwrap_or_default(),
        revision: annotation(&live.metadata, REVISION).unwrap_or_default(),
        restarted_at: annotation(&live.metadata, RESTARTED_AT),
        followed: annotation(&live.metadata, FOLLOWED),
        ready: !terminating && condition("Ready").is_some_and(|ready| ready.status == "True"),
        since: since.or(live.creation_timestamp()).map(|time| time.0).unwrap_or_default(),
        terminating,
        fault: unscheduled
            .or(waiting.find(|reason| !["PodInitializing", "ContainerCreating"].contains(&&**reason))),
        ip: status.pod_ip.as_ref().and_then(|ip| ip.parse().ok()),
        host_ip: status.host_ip.clone(),
    }
}

fn claim(live: &core::PersistentVolumeClaim) -> Option<(String, Claim)> {
    let pod = live.metadata.name.as_ref()?.strip_prefix(&Names::claim(""))?;
    let requested_bytes = quantity::bytes(requested(live)?)?;
    let capacity =
        live.status.as_ref().and_then(|status| quantity::bytes(storage(status.capacity.as_ref())?));
    let claim = Claim {
        uid: live.uid()?,
        pool: live.labels().get(POOL)?.clone(),
        ordinal: pod.rsplit_once('-')?.1.parse().ok()?,
        requested_bytes,
        // A claim whose volume was lost no longer reports a capacity, but did have one.
        capacity_bytes: live.spec.as_ref()?.volume_name.as_ref().map(|_| capacity.unwrap_or(requested_bytes)),
        created: live.creation_timestamp()?.0,
        drained: annotation(&live.metadata, DRAINED).is_some(),
        terminating: live.metadata.deletion_timestamp.is_some(),
        owner: owner(&live.metadata),
    };
    Some((pod.into(), claim))
}

/// The id of the federation that an object is deleted with, if any.
pub fn owner(metadata: &ObjectMeta) -> Option<String> {
    let mut owners = metadata.owner_references.iter().flatten();
    owners.find(|owner| owner.kind == "HydraFederation").map(|owner| owner.uid.clone())
}

fn service(live: &core::Service) -> Service {
    let ingress =
        live.status.as_ref().and_then(|status| status.load_balancer.as_ref()?.ingress.as_ref()?.first());
    let ports = live.spec.iter().flat_map(|spec| spec.ports.iter().flatten());
    Service {
        ingress: ingress.and_then(|ingress| ingress.hostname.clone().or(ingress.ip.clone())),
        node_ports: ports
            .filter_map(|p| Some((p.port.try_into().ok()?, p.node_port?.try_into().ok()?)))
            .collect(),
    }
}
