//! Finds out why Kubernetes does not make, schedule or expose something.
//!
//! A pod's status often gives the cause. For other objects it is only in their events, which the operator reads only
//! when the object is stuck.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Event, PersistentVolumeClaim, Pod, Service};
use k8s_openapi::api::networking::v1::Ingress;
use kube::api::ListParams;
use kube::{Client, Resource, ResourceExt};

use super::objects::{Objects, list_if_allowed};
use super::summary;
use crate::names::Names;
use crate::plan::Note;

/// An object is not called stuck before this time, because many get a warning or two during a normal start.
const NORMAL_DELAY: Duration = Duration::from_secs(20);
/// After this long, a normal event is shown too, such as that a claim is waiting for its provisioner.
const LONG_DELAY: Duration = Duration::from_secs(300);
/// A container that has failed twice counts as failing until it has run for this long.
const RECOVERY_TIME: Duration = Duration::from_secs(60);
/// Of the objects that are stuck for the same reason, only this many are examined.
const MAX_EXAMINED: usize = 3;
const MAX_LOG_BYTES: usize = 400;

/// An object that has not reached the state that was asked for.
#[derive(Debug)]
pub(super) struct Stuck {
    reason: &'static str,
    /// Its kind and name.
    title: String,
    uid: String,
    since: Timestamp,
    /// Whether Kubernetes may leave it waiting for ever without a warning event.
    may_wait_without_warning: bool,
    /// The cause, if the object's own status gives one.
    pub cause: Option<String>,
}

/// Returns one note for each reason that objects are stuck. Root causes, such as a missing volume, come first.
pub async fn explain(client: &Client, names: &Names, objects: &Objects, now: Timestamp) -> Vec<Note> {
    let mut notes = Vec::new();
    for alike in stuck_objects(objects, now).chunk_by(|one, other| one.reason == other.reason) {
        for stuck in alike.iter().take(MAX_EXAMINED) {
            let cause = match &stuck.cause {
                Some(cause) => Some(cause.clone()),
                None => best_message(
                    &events(client, names, stuck).await,
                    stuck.may_wait_without_warning && stuck.since + LONG_DELAY <= now,
                ),
            };
            if let Some(cause) = cause {
                let others = Some(alike.len() - 1).filter(|count| *count > 0);
                let others = others.map(|count| format!(" (and {count} more)")).unwrap_or_default();
                notes.push(Note::new(stuck.reason, format!("{}{others}: {cause}", stuck.title)));
                break;
            }
        }
    }
    notes
}

async fn events(client: &Client, names: &Names, stuck: &Stuck) -> Vec<Event> {
    let about = ListParams::default().fields(&format!("involvedObject.uid={}", stuck.uid));
    let events = list_if_allowed(client, names, &about).await;
    events.inspect_err(|failure| tracing::warn!("{failure}")).unwrap_or_default()
}

/// The message of the latest warning. If there is none and `accept_normal` is set, that of the latest event.
pub(super) fn best_message(events: &[Event], accept_normal: bool) -> Option<String> {
    // When a claim has no class and the cluster has no default, Kubernetes records only a normal event.
    let warns = |event: &Event| {
        event.type_.as_deref() == Some("Warning") || event.reason.as_deref() == Some("FailedBinding")
    };
    let time = |event: &Event| event.last_timestamp.clone().or(event.creation_timestamp());
    // A claim that is waiting for its pod to be scheduled is not the reason that the pod is stuck.
    let waits_for_pod =
        |event: &Event| event.reason.as_ref().is_some_and(|reason| reason.starts_with("WaitFor"));
    let candidates = events.iter().filter(|event| warns(event) || accept_normal && !waits_for_pod(event));
    candidates.max_by_key(|event| (warns(event), time(event)))?.message.clone()
}

pub(super) fn stuck_objects(objects: &Objects, now: Timestamp) -> Vec<Stuck> {
    let mut pods: Vec<_> = objects.pods.iter().filter_map(|live| pod(live, now)).collect();
    pods.sort_by_key(|stuck| stuck.reason);
    let slow = (objects.claims.iter().filter_map(claim))
        .chain(pods)
        .chain(objects.services.iter().filter_map(service))
        .chain(objects.ingresses.iter().filter_map(ingress))
        .filter(|stuck| stuck.since + NORMAL_DELAY <= now);
    // A StatefulSet whose pod was refused is reported at once, because waiting will not change that.
    objects.sets.iter().filter_map(set).chain(slow).collect()
}

/// `None` if the object is being deleted.
fn stuck<K: Resource<DynamicType = ()>>(object: &K, reason: &'static str) -> Option<Stuck> {
    let title = format!("{} {}", K::kind(&()), object.name_any());
    let stuck = Stuck {
        reason,
        title,
        uid: object.uid()?,
        since: object.creation_timestamp()?.0,
        may_wait_without_warning: false,
        cause: None,
    };
    object.meta().deletion_timestamp.is_none().then_some(stuck)
}

fn set(live: &StatefulSet) -> Option<Stuck> {
    let made = live.status.as_ref().map_or(0, |status| status.replicas);
    stuck(live, "PodRefused").filter(|_| Some(made) < live.spec.as_ref().and_then(|spec| spec.replicas))
}

fn claim(live: &PersistentVolumeClaim) -> Option<Stuck> {
    let status = live.status.as_ref()?;
    let is_growing = status.conditions.iter().flatten().any(|condition| condition.type_.contains("Resiz"));
    let is_unbound = status.phase.as_deref() != Some("Bound");
    let stuck = stuck(live, "VolumeNotProvided").filter(|_| is_growing || is_unbound)?;
    Some(Stuck { may_wait_without_warning: is_unbound, ..stuck })
}

fn pod(live: &Pod, now: Timestamp) -> Option<Stuck> {
    let status = live.status.as_ref().filter(|_| !summary::is_true(live, "Ready"))?;
    let unscheduled =
        summary::condition(live, "PodScheduled").filter(|scheduled| scheduled.status == "False");
    let (reason, cause) = match unscheduled {
        Some(scheduled) => ("Unschedulable", scheduled.message.clone()),
        None => ("PodCannotStart", crash(live, now).or_else(|| wait(live)).or(status.message.clone())),
    };
    // If a pod is running but is not ready, the cause is in Hydra and not in Kubernetes.
    let is_stuck = cause.is_some() || status.phase.as_deref() == Some("Pending");
    Some(Stuck { cause, since: summary::since(live), ..stuck(live, reason).filter(|_| is_stuck)? })
}

/// Describes a container that keeps failing, with the end of its log. The text stays the same during each restart, so
/// that the status does not flicker.
fn crash(live: &Pod, now: Timestamp) -> Option<String> {
    summary::containers(live).filter(|container| !container.ready && container.restart_count >= 2).find_map(
        |container| {
            let ended =
                container.last_state.as_ref()?.terminated.as_ref().filter(|ended| ended.exit_code != 0)?;
            let started =
                container.state.as_ref()?.running.as_ref().and_then(|running| running.started_at.as_ref());
            let has_recovered = started.is_some_and(|started| started.0 + RECOVERY_TIME <= now);
            // The kubelet keeps the end of the log of a container that has failed.
            let log = ended.message.as_deref().unwrap_or_default().trim();
            let end = &log[log.ceil_char_boundary(log.len().saturating_sub(MAX_LOG_BYTES))..];
            let cause = format!(
                "the container {} keeps ending with {}. {end}",
                container.name,
                ended.reason.as_ref()?
            );
            (!has_recovered).then(|| cause.trim_end().into())
        },
    )
}

fn wait(live: &Pod) -> Option<String> {
    let waiting = summary::abnormal_wait(live)?;
    Some(format!("{}: {}", waiting.reason.as_ref()?, waiting.message.as_deref().unwrap_or_default()))
}

fn service(live: &Service) -> Option<Stuck> {
    let is_balanced = live.spec.as_ref()?.type_.as_deref() == Some("LoadBalancer");
    stuck(live, "AddressNotProvided").filter(|_| is_balanced && summary::balancer_address(live).is_none())
}

fn ingress(live: &Ingress) -> Option<Stuck> {
    let addresses = live.status.as_ref().and_then(|status| status.load_balancer.as_ref()?.ingress.as_ref());
    stuck(live, "IngressNotServed").filter(|_| addresses.is_none_or(Vec::is_empty))
}
