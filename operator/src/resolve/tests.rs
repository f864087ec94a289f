//! Reading objects as an API server returns them.

use std::time::Duration;

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::objects::Objects;
use super::{obstacles, summary};
use crate::names::Names;

const START: &str = "2026-01-01T00:00:00Z";

fn after(seconds: u64) -> Timestamp {
    START.parse::<Timestamp>().unwrap() + Duration::from_secs(seconds)
}

fn object<K: DeserializeOwned>(mut fields: Value) -> K {
    for (field, value) in [("name", "g-a-0"), ("uid", "id"), ("creationTimestamp", START)] {
        fields["metadata"][field] = json!(value);
    }
    serde_json::from_value(fields).unwrap()
}

fn with_pod(fields: Value) -> Objects {
    Objects { pods: vec![object(fields)], ..Objects::default() }
}

fn names() -> Names {
    Names { name: "g".into(), namespace: "lab".into(), uid: None }
}

fn conditions(ready: &str, containers_ready: &str) -> Value {
    json!({"conditions": [{"type": "Ready", "status": ready}, {"type": "ContainersReady", "status": containers_ready}]})
}

#[test]
fn host_is_silent_once_kubernetes_marks_its_pod_or_a_deletion_is_not_confirmed() {
    let deleted = json!({"metadata": {"deletionTimestamp": START}, "status": conditions("False", "False")});
    for (pod, seconds, is_silent) in [
        (json!({"status": conditions("True", "True")}), 600, false),
        (json!({"status": conditions("False", "False")}), 600, false),
        (json!({"status": conditions("False", "True")}), 0, true),
        (deleted.clone(), 10, false),
        (deleted, 60, true),
    ] {
        let (_, cluster) = summary::read(&with_pod(pod.clone()), &names(), after(seconds));
        assert_eq!(cluster.pods["g-a-0"].host_is_silent, is_silent, "{pod} after {seconds} s");
    }
}

#[test]
fn time_for_which_a_pod_was_held_does_not_count_as_down() {
    for (mark, since) in [("true".to_owned(), after(9000)), (after(7200).to_string(), after(7200))] {
        let objects = with_pod(json!({"metadata": {"annotations": {"hydra.ndn.io/held": mark}}}));
        assert_eq!(summary::read(&objects, &names(), after(9000)).0.pods["g-a-0"].since, since);
    }
}

#[test]
fn limit_is_required_by_a_quota_on_every_pod_unless_a_limit_range_gives_it() {
    let hard = json!({"limits.cpu": "4", "limits.memory": "8Gi", "requests.storage": "1Ti"});
    let mut objects = Objects::default();
    objects.quotas.push(object(json!({"spec": {"hard": hard, "scopes": ["Terminating"]}})));
    assert!(objects.required_limits().is_empty());
    objects.quotas.push(object(json!({"spec": {"hard": hard, "scopes": ["NotTerminating"]}})));
    objects
        .limit_ranges
        .push(object(json!({"spec": {"limits": [{"type": "Container", "default": {"cpu": "1"}}]}})));
    assert_eq!(Vec::from_iter(objects.required_limits()), ["memory"]);
}

#[test]
fn pod_that_keeps_failing_is_explained_by_its_log_until_it_has_run_for_a_while() {
    let cause = |state: Value, seconds| {
        let container = json!({
            "name": "node", "image": "", "imageID": "", "ready": false, "restartCount": 3, "state": state,
            "lastState": {"terminated": {"exitCode": 1, "reason": "Error", "message": "permission denied\n"}},
        });
        let objects = with_pod(json!({"status": {"phase": "Running", "containerStatuses": [container]}}));
        obstacles::stuck_objects(&objects, after(seconds)).pop().and_then(|stuck| stuck.cause)
    };
    let (waiting, running) =
        (json!({"waiting": {"reason": "CrashLoopBackOff"}}), json!({"running": {"startedAt": START}}));
    let expected = Some("the container node keeps ending with Error. permission denied".to_owned());
    assert_eq!([cause(waiting.clone(), 5), cause(waiting, 600)], [None, expected.clone()]);
    assert_eq!([cause(running.clone(), 30), cause(running, 600)], [expected, None]);
}

#[test]
fn pod_is_stranded_only_when_the_scheduler_blames_its_volumes_host() {
    for (message, is_stranded) in [
        ("1 node(s) had untolerated taint(s), 3 node(s) didn't match PersistentVolume's node affinity", true),
        ("1 node(s) were unschedulable, 3 node(s) had volume node affinity conflict", true),
        ("4 node(s) didn't match Pod's node affinity/selector", false),
        ("1 Insufficient cpu, 3 node(s) had volume node affinity conflict", false),
    ] {
        let objects = with_pod(
            json!({"status": {"conditions": [{"type": "PodScheduled", "status": "False", "message": message}]}}),
        );
        assert_eq!(
            summary::read(&objects, &names(), after(0)).1.pods["g-a-0"].is_stranded,
            is_stranded,
            "{message}"
        );
    }
}

#[test]
fn latest_warning_explains_an_object_and_other_events_do_only_after_a_long_wait() {
    let event = |kind: &str, seconds: u64| {
        let (message, time) = (format!("{kind} at {seconds}"), after(seconds).to_string());
        object(json!({"involvedObject": {}, "type": kind, "message": message, "lastTimestamp": time}))
    };
    let events = [event("Warning", 2), event("Warning", 1), event("Normal", 3)];
    assert_eq!(obstacles::best_message(&events, true).unwrap(), "Warning at 2");
    assert_eq!(obstacles::best_message(&events[2..], false), None);
    assert_eq!(obstacles::best_message(&events[2..], true).unwrap(), "Normal at 3");
}

#[test]
fn ingress_is_stuck_until_it_has_an_address() {
    for (addresses, stuck_count) in [(json!(null), 1), (json!([]), 1), (json!([{"ip": "192.0.2.1"}]), 0)] {
        let ingress = object(json!({"status": {"loadBalancer": {"ingress": addresses}}}));
        let objects = Objects { ingresses: vec![ingress], ..Objects::default() };
        assert_eq!(obstacles::stuck_objects(&objects, after(60)).len(), stuck_count, "{addresses}");
    }
}
