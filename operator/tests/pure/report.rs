//! What the status says.

use hydra_operator::report::Reporter;
use hydra_operator::resource::FederationStatus;
use serde_json::json;

use crate::fixture::World;

fn status(world: &World, previous: FederationStatus) -> FederationStatus {
    Reporter { previous, generation: Some(7), now: world.now }.status(
        &world.federation(),
        &world.site,
        &world.plan(),
    )
}

#[test]
fn same_state_gives_the_same_status_later() {
    let mut world = World::healthy(4);
    let first = status(&world, FederationStatus::default());
    assert_eq!((first.nodes.as_deref(), first.phase.as_deref()), (Some("4/4"), Some("Running")));
    assert_eq!((first.conditions[0].status.as_str(), first.observed_generation), ("True", Some(7)));
    world.now += std::time::Duration::from_secs(600);
    assert_eq!(status(&world, first.clone()), first);
}

#[test]
fn ready_names_what_it_waits_for() {
    let ready = |disturb: fn(&mut World)| {
        let mut world = World::healthy(4);
        disturb(&mut world);
        let ready = status(&world, FederationStatus::default()).conditions.remove(0);
        format!("{} {}: {}", ready.status, ready.reason, ready.message)
    };
    assert_eq!(ready(|world| world.stop("g-noc-0", 0)), "False PodsNotReady: not ready: g-noc-0");
    assert_eq!(
        ready(|world| world.tell("g-a-2", |peer| peer.alive = false)),
        "False MeshForming: g-a-0 does not hear g-a-2 yet"
    );
    assert!(ready(|world| world.site.views.clear()).starts_with("False NodeUnreachable"));
    let joined = ready(|world| world.manifest["spec"]["join"] = json!({"secretName": "invitation"}));
    assert!(joined.starts_with("False NoOtherSite"));
    let balanced = ready(|world| world.manifest["spec"]["expose"] = json!({"type": "LoadBalancer"}));
    assert!(balanced.starts_with("False AwaitingAddress"));
}

#[test]
fn counts_are_the_worst_that_any_node_sees_and_absent_when_none_answers() {
    let mut world = World::healthy(4);
    world.site.views.get_mut("g-a-1").unwrap().files_short = 2;
    let short = status(&world, FederationStatus::default());
    assert_eq!((short.files_short, short.phase.as_deref()), (Some(2), Some("FilesShort")));
    world.site.views.clear();
    assert_eq!(status(&world, short).files_short, None);
}

#[test]
fn nothing_is_called_safe_while_no_node_is_caught_up() {
    let mut world = World::healthy(4);
    world.site.views.values_mut().for_each(|view| view.caught_up = false);
    let degraded = status(&world, FederationStatus::default()).conditions.remove(3);
    assert_eq!([degraded.status, degraded.reason], ["Unknown", "NoNodeCaughtUp"]);
    assert!(world.plan().forbid_evictions);
}

#[test]
fn policy_that_the_noc_refuses_blocks_with_its_reason() {
    let mut world = World::healthy(3);
    world.site.noc.declared_problem = Some("unknown field".into());
    let blocked = status(&world, FederationStatus::default()).conditions.remove(2);
    assert_eq!([blocked.status, blocked.reason, blocked.message], ["True", "PolicyRefused", "unknown field"]);
}
