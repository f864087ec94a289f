//! Finds out why Kubernetes does not make, schedule or expose something.
//!
//! A pod's status often says why. For everything else the only record is the object's events, which are read
//! only for objects that are stuck.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Event, PersistentVolumeClaim, Pod, Service};
use k8s_openapi::api::networking::v1::Ingress;
use kube::api::ListParams;
use kube::{Client, Resource, ResourceExt};

use super::facts;
use super::objects::{Objects, list_if_allowed};
use crate::names::Names;
use crate::plan::Note;

/// Many objects draw a warning or two on their way to working.
const NORMAL_DELAY: Duration = Duration::from_secs(20);
/// After this long, even an event that only says that a claim waits for its provisioner is worth showing.
const LONG_DELAY: Duration = Duration::from_secs(300);
/// A container that has failed twice counts as failing until it has run for this long.
const RECOVERY_TIME: Duration = Duration::from_secs(60);
/// How many objects that are stuck for one reason are looked into.
const MAX_INQUIRIES: usize = 3;
const MAX_LOG_BYTES: usize = 400;

/// An object that is not yet what it was asked to be.
#[derive(Debug)]
pub(super) struct Stuck {
    reason: &'static str,
    /// Its kind and name.
    title: String,
    uid: String,
    since: Timestamp,
    /// Whether it is of a kind that can wait for ever and draw no warning.
    may_wait_quietly: bool,
    /// What its own status gives as the cause.
    pub words: Option<String>,
}

/// One note for each way in which objects are stuck, with causes before their effects.
pub async fn explain(client: &Client, names: &Names, objects: &Objects, now: Timestamp) -> Vec<Note> {
    let mut notes = Vec::new();
    for alike in stuck_objects(objects, now).chunk_by(|one, other| one.reason == other.reason) {
        for stuck in alike.iter().take(MAX_INQUIRIES) {
            let words = match &stuck.words {
                Some(words) => Some(words.clone()),
                None => most_telling(
                    &events(client, names, stuck).await,
                    stuck.may_wait_quietly && stuck.since + LONG_DELAY <= now,
                ),
            };
            if let Some(words) = words {
                let others = Some(alike.len() - 1).filter(|count| *count > 0);
                let others = others.map(|count| format!(" (and {count} more)")).unwrap_or_default();
                notes.push(Note::new(stuck.reason, format!("{}{others}: {words}", stuck.title)));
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

/// The message of the latest warning or, if there is none and `any_will_do`, of the latest event.
pub(super) fn most_telling(events: &[Event], any_will_do: bool) -> Option<String> {
    // Kubernetes calls it normal when a claim has no class and the cluster has no default.
    let warns = |event: &Event| {
        event.type_.as_deref() == Some("Warning") || event.reason.as_deref() == Some("FailedBinding")
    };
    let time = |event: &Event| event.last_timestamp.clone().or(event.creation_timestamp());
    // A claim that waits for its pod to be scheduled is not what holds that pod up.
    let waits_for_pod =
        |event: &Event| event.reason.as_ref().is_some_and(|reason| reason.starts_with("WaitFor"));
    let candidates = events.iter().filter(|event| warns(event) || any_will_do && !waits_for_pod(event));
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
    // A refusal is final, so there is nothing to wait for.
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
        may_wait_quietly: false,
        words: None,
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
    Some(Stuck { may_wait_quietly: is_unbound, ..stuck })
}

fn pod(live: &Pod, now: Timestamp) -> Option<Stuck> {
    let status = live.status.as_ref().filter(|_| !facts::passes(live, "Ready"))?;
    let unscheduled = facts::condition(live, "PodScheduled").filter(|scheduled| scheduled.status == "False");
    let (reason, words) = match unscheduled {
        Some(scheduled) => ("Unschedulable", scheduled.message.clone()),
        None => ("PodCannotStart", crash(live, now).or_else(|| wait(live)).or(status.message.clone())),
    };
    // A pod that runs and is not ready is not Kubernetes' doing.
    let is_stuck = words.is_some() || status.phase.as_deref() == Some("Pending");
    Some(Stuck { words, since: facts::since(live), ..stuck(live, reason).filter(|_| is_stuck)? })
}

/// The last words of a container that keeps failing. They stay the same while it is tried again.
fn crash(live: &Pod, now: Timestamp) -> Option<String> {
    facts::containers(live).filter(|container| !container.ready && container.restart_count >= 2).find_map(
        |container| {
            let ended =
                container.last_state.as_ref()?.terminated.as_ref().filter(|ended| ended.exit_code != 0)?;
            let started =
                container.state.as_ref()?.running.as_ref().and_then(|running| running.started_at.as_ref());
            let has_recovered = started.is_some_and(|started| started.0 + RECOVERY_TIME <= now);
            // The kubelet keeps the end of the log of a container that has failed.
            let log = ended.message.as_deref().unwrap_or_default().trim();
            let end = &log[log.ceil_char_boundary(log.len().saturating_sub(MAX_LOG_BYTES))..];
            let words = format!(
                "the container {} keeps ending with {}. {end}",
                container.name,
                ended.reason.as_ref()?
            );
            (!has_recovered).then(|| words.trim_end().into())
        },
    )
}

fn wait(live: &Pod) -> Option<String> {
    let waiting = facts::abnormal_wait(live)?;
    Some(format!("{}: {}", waiting.reason.as_ref()?, waiting.message.as_deref().unwrap_or_default()))
}

fn service(live: &Service) -> Option<Stuck> {
    let is_balanced = live.spec.as_ref()?.type_.as_deref() == Some("LoadBalancer");
    stuck(live, "AddressNotProvided").filter(|_| is_balanced && facts::balancer_address(live).is_none())
}

fn ingress(live: &Ingress) -> Option<Stuck> {
    let addresses = live.status.as_ref().and_then(|status| status.load_balancer.as_ref()?.ingress.as_ref());
    stuck(live, "IngressNotServed").filter(|_| addresses.is_none_or(Vec::is_empty))
}
