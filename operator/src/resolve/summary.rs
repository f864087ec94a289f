//! Reduces live Kubernetes objects to the few fields that the plan needs.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::ResourceExt;
use kube::api::ObjectMeta;

use super::objects::Objects;
use crate::cluster::{ClaimDetails, Class, Cluster, PodDetails, ServiceDetails};
use crate::names::{self, DRAINED, FOLLOWED, HELD, MANAGER, Names, POOL, REVISION, STILL_HELD, owner};
use crate::quantity;
use crate::resource::{IpFamily, Storage};
use crate::site::{Claim, Pod, Service, Set, Site};

const RESTARTED_AT: &str = "kubectl.kubernetes.io/restartedAt";
/// How long after its grace period a live host may take to confirm that a pod has ended.
const CONFIRMATION_TIME: Duration = Duration::from_secs(30);

/// Summarises the objects. The nodes' views are filled in later, from their answers.
pub fn read(objects: &Objects, names: &Names, now: Timestamp) -> (Site, Cluster) {
    let (mut site, mut cluster) = (Site::default(), Cluster::default());
    for live in &objects.services {
        let (service, details) = service(live);
        site.services.insert(live.name_any(), service);
        cluster.services.insert(live.name_any(), details);
    }
    let exposed_family = cluster.services.get(&names.name).and_then(|shared| shared.first_ip_family);
    for live in &objects.pods {
        site.pods.insert(live.name_any(), pod(live, exposed_family, now));
        cluster.pods.insert(live.name_any(), pod_details(live, now));
    }
    for (live, (pod, claim)) in objects.claims.iter().filter_map(|live| Some((live, claim(live)?))) {
        cluster.claims.insert(pod.clone(), claim_details(live));
        site.claims.insert(pod, claim);
    }
    for (live, (pool, set)) in objects.sets.iter().filter_map(|live| Some((live, set(live)?))) {
        let template_owner = claim_template(live).and_then(|claim| owner(&claim.metadata));
        cluster.template_owners.extend(template_owner.map(|owner| (pool.clone(), owner)));
        site.sets.insert(pool, set);
    }
    cluster.required_limits = objects.required_limits();
    (site, cluster)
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

fn claim_template(live: &StatefulSet) -> Option<&core::PersistentVolumeClaim> {
    live.spec.as_ref()?.volume_claim_templates.as_ref()?.first()
}

fn set(live: &StatefulSet) -> Option<(String, Set)> {
    let spec = live.spec.as_ref()?;
    let template = spec.template.metadata.as_ref()?;
    let claim = claim_template(live)?;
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

/// One of a pod's conditions.
pub fn condition<'a>(live: &'a core::Pod, kind: &str) -> Option<&'a core::PodCondition> {
    live.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == kind)
}

/// Whether one of a pod's conditions is true.
pub fn is_true(live: &core::Pod, kind: &str) -> bool {
    condition(live, kind).is_some_and(|condition| condition.status == "True")
}

/// When a pod last became ready or stopped being so.
pub fn since(live: &core::Pod) -> Timestamp {
    let changed = condition(live, "Ready").and_then(|ready| ready.last_transition_time.clone());
    changed.or(live.creation_timestamp()).map(|time| time.0).unwrap_or_default()
}

/// The state of each of a pod's containers, the forwarder first.
pub fn containers(live: &core::Pod) -> impl Iterator<Item = &core::ContainerStatus> {
    let lists =
        live.status.iter().flat_map(|status| [&status.init_container_statuses, &status.container_statuses]);
    lists.flatten().flatten()
}

/// The state of the first container that is waiting for any reason other than a normal start.
pub fn abnormal_wait(live: &core::Pod) -> Option<&core::ContainerStateWaiting> {
    let is_normal = |reason: &str| ["PodInitializing", "ContainerCreating"].contains(&reason);
    let mut waits = containers(live).filter_map(|container| container.state.as_ref()?.waiting.as_ref());
    waits.find(|waiting| waiting.reason.as_deref().is_some_and(|reason| !is_normal(reason)))
}

fn pod(live: &core::Pod, exposed_family: Option<IpFamily>, now: Timestamp) -> Pod {
    let status = live.status.clone().unwrap_or_default();
    let terminating = live.metadata.deletion_timestamp.is_some();
    let unscheduled = condition(live, "PodScheduled").and_then(|scheduled| scheduled.reason.clone());
    // Time spent in a hold does not count as down time. Otherwise the pod would be replaced as soon as the hold
    // ended.
    let held_until = annotation(&live.metadata, HELD).map(|time| time.parse().unwrap_or(now));
    let wants_ipv6 = exposed_family == Some(IpFamily::IPv6);
    let host_ip = status.host_ips.iter().flatten().find(|host| host.ip.contains(':') == wants_ipv6);
    Pod {
        uid: live.uid().unwrap_or_default(),
        revision: annotation(&live.metadata, REVISION).unwrap_or_default(),
        restarted_at: annotation(&live.metadata, RESTARTED_AT),
        followed: annotation(&live.metadata, FOLLOWED),
        ready: !terminating && is_true(live, "Ready"),
        since: since(live).max(held_until.unwrap_or_default()),
        terminating,
        fault: unscheduled.or_else(|| abnormal_wait(live)?.reason.clone()),
        ip: status.pod_ip.as_ref().and_then(|ip| ip.parse().ok()),
        host_ip: host_ip.map(|host| host.ip.clone()).or(status.host_ip.clone()),
    }
}

fn pod_details(live: &core::Pod, now: Timestamp) -> PodDetails {
    // When a host stops reporting, Kubernetes sets its pods' Ready to false, but leaves ContainersReady true.
    let has_gates = live.spec.as_ref().is_some_and(|spec| spec.readiness_gates.is_some());
    let was_marked = !has_gates && is_true(live, "ContainersReady") && !is_true(live, "Ready");
    let deadline = live.metadata.deletion_timestamp.as_ref();
    PodDetails {
        host_is_silent: was_marked || deadline.is_some_and(|deadline| deadline.0 + CONFIRMATION_TIME < now),
        is_stranded: condition(live, "PodScheduled")
            .and_then(|scheduled| scheduled.message.as_deref())
            .is_some_and(blames_the_volumes_host),
        is_marked_held: annotation(&live.metadata, HELD).as_deref() == Some(STILL_HELD),
        is_holding: false,
    }
}

/// Whether the scheduler's message blames the host that has the pod's volume. The wording differs between releases of
/// Kubernetes, so this looks for keywords. Too little CPU or memory does not count, because a new volume would not
/// help.
fn blames_the_volumes_host(message: &str) -> bool {
    let message = message.to_lowercase();
    !message.contains("insufficient")
        && ["volume", "prefilter", "unreachable"].iter().any(|word| message.contains(word))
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

fn claim_details(live: &core::PersistentVolumeClaim) -> ClaimDetails {
    let spec = live.spec.clone().unwrap_or_default();
    // Either the operator or the StatefulSet's controller may have made the claim, so any manager counts.
    let was_asked_for = managers(&live.metadata, "storageClassName").next().is_some();
    ClaimDetails {
        class: Class { name: spec.storage_class_name, was_asked_for },
        has_source: spec.data_source.is_some() || spec.data_source_ref.is_some() || spec.selector.is_some(),
        version: live.resource_version(),
        is_protected: names::has_pruning_guards(live),
    }
}

/// The field managers that set a field of an object's spec. A default that Kubernetes filled in has no manager.
fn managers<'a>(metadata: &'a ObjectMeta, field: &str) -> impl Iterator<Item = &'a str> {
    let key = format!("f:{field}");
    metadata.managed_fields.iter().flatten().filter_map(move |entry| {
        entry.fields_v1.as_ref()?.0["f:spec"].get(&key)?;
        Some(entry.manager.as_deref().unwrap_or_default())
    })
}

fn service(live: &core::Service) -> (Service, ServiceDetails) {
    let spec = live.spec.clone().unwrap_or_default();
    let mut service = Service { ingress: balancer_address(live), ..Service::default() };
    let is_balanced = spec.type_.as_deref() == Some("LoadBalancer");
    let was_asked_for = managers(&live.metadata, "loadBalancerClass").any(|manager| manager == MANAGER);
    let mut details = ServiceDetails {
        balancer_class: is_balanced.then_some(Class { name: spec.load_balancer_class, was_asked_for }),
        first_ip_family: ip_families(live).first().copied(),
        ..ServiceDetails::default()
    };
    let number = |port: i32| u16::try_from(port).ok();
    for port in spec.ports.iter().flatten() {
        let node_port = port.node_port.and_then(number);
        if port.protocol.as_deref() == Some("UDP") {
            details.udp_node_port = node_port;
        } else if let Some(IntOrString::Int(target)) = port.target_port {
            service.node_ports.extend(number(target).zip(node_port));
            details.ports.extend(number(target).zip(number(port.port)));
        }
    }
    (service, details)
}

/// The host name or address of a Service's load balancer.
pub fn balancer_address(live: &core::Service) -> Option<String> {
    let ingress = live.status.as_ref()?.load_balancer.as_ref()?.ingress.as_ref()?.first()?;
    ingress.hostname.clone().or(ingress.ip.clone())
}

/// The address families of a Service, in its order.
pub fn ip_families(live: &core::Service) -> Vec<IpFamily> {
    let names = live.spec.iter().flat_map(|spec| spec.ip_families.iter().flatten());
    names.map(|name| if name == "IPv6" { IpFamily::IPv6 } else { IpFamily::IPv4 }).collect()
}
