//! What the operator decides to drain, restart, replace, grow and delete.

use hydra_operator::plan::Action::*;
use hydra_operator::plan::Plan;
use hydra_operator::site::{Membership, Peer};
use serde_json::json;

use crate::fixture::World;

fn blocked(plan: &Plan) -> Vec<&str> {
    plan.blocked.iter().map(|note| note.reason).collect()
}

fn has_left(peer: &mut Peer) {
    peer.state = Membership::Left;
}

#[test]
fn settled_site_has_nothing_to_do() {
    let plan = World::healthy(4).plan();
    assert_eq!((plan.actions, plan.progress, plan.blocked), (vec![], vec![], vec![]));
    assert!(!plan.forbid_evictions);
}

#[test]
fn scaling_down_drains_every_surplus_node_and_removes_none_yet() {
    let mut world = World::healthy(6);
    world.scale(3);
    let plan = world.plan();
    assert_eq!(Vec::from_iter(&plan.draining), ["g-a-3", "g-a-4", "g-a-5"]);
    assert_eq!((plan.sizes["a"], plan.actions), (6, vec![]));
}

#[test]
fn pool_shrinks_only_over_nodes_that_have_left() {
    let mut world = World::healthy(6);
    world.scale(3);
    world.tell("g-a-5", has_left);
    world.tell("g-a-3", has_left);
    let plan = world.plan();
    assert_eq!((plan.sizes["a"], plan.actions), (5, vec![MarkDrained("g-a-5".into(), true)]));
    assert_eq!(Vec::from_iter(&plan.draining), ["g-a-3", "g-a-4"]);
}

#[test]
fn one_dissenting_view_or_one_silent_peer_keeps_a_drained_node() {
    let disturbances: [fn(&mut World); 3] = [
        |world| world.site.views.get_mut("g-a-0").unwrap().nodes[3].state = Membership::Leaving,
        |world| world.site.views.get_mut("g-a-0").unwrap().nodes[3].files_only_here = 1,
        |world| world.pod("g-a-0").ready = false,
    ];
    for disturb in disturbances {
        let mut world = World::healthy(4);
        world.scale(3);
        world.tell("g-a-3", has_left);
        assert_eq!(world.plan().sizes["a"], 3);
        disturb(&mut world);
        assert_eq!(world.plan().sizes["a"], 4);
    }
}

#[test]
fn volume_goes_only_when_marked_and_out_of_its_set() {
    let mut world = World::healthy(4);
    world.scale(3);
    world.tell("g-a-3", has_left);
    world.claim("g-a-3").drained = true;
    assert_eq!(world.plan().actions, []);
    world.site.sets.get_mut("a").unwrap().replicas = 3;
    assert_eq!(world.plan().actions, [DeleteClaim("g-a-3".into())]);
    world.scale(4);
    assert_eq!(world.plan().actions, [MarkDrained("g-a-3".into(), false)]);
}

#[test]
fn undrained_volume_gets_its_node_back_and_is_drained() {
    let mut world = World::healthy(5);
    world.scale(3);
    (world.site.sets, world.site.pods, world.site.views) = Default::default();
    let plan = world.plan();
    assert_eq!((plan.sizes["a"], plan.draining.len(), plan.actions), (5, 2, vec![]));
}

#[test]
fn volume_of_an_unknown_pool_is_reported_and_kept() {
    let mut world = World::healthy(3);
    world.manifest["spec"]["pools"][0]["name"] = json!("b");
    (world.site.sets, world.site.pods, world.site.views) = Default::default();
    let plan = world.plan();
    assert_eq!(blocked(&plan), ["OrphanedVolume"; 3]);
    assert!(plan.actions.iter().all(|action| matches!(action, CreateClaim(..))));
}

#[test]
fn scaling_below_copies_is_blocked_unless_another_site_makes_up_for_it() {
    let mut world = World::healthy(4);
    world.scale(2);
    let plan = world.plan();
    assert_eq!((blocked(&plan), plan.sizes["a"], plan.draining.len()), (vec!["TooFewNodes"], 4, 0));

    let remote = Peer { name: "g-a-0.ucla".into(), alive: true, ..Peer::default() };
    world.site.views.values_mut().for_each(|view| view.nodes.push(remote.clone()));
    assert_eq!(world.plan().draining.len(), 2);
}

#[test]
fn removed_pool_is_drained() {
    let mut world = World::healthy(3);
    world.manifest["spec"]["pools"][0]["name"] = json!("b");
    let plan = world.plan();
    assert_eq!((plan.sizes["a"], plan.sizes["b"], plan.draining.len()), (3, 3, 3));
}

#[test]
fn node_that_never_had_a_volume_goes_without_a_drain() {
    let mut world = World::healthy(4);
    world.stop("g-a-3", 0);
    world.claim("g-a-3").capacity_bytes = None;
    world.scale(3);
    assert_eq!(world.plan().sizes["a"], 3);
}

#[test]
fn dead_surplus_node_goes_once_overdue_and_repaired() {
    for (minutes, short, size) in [(5, 0, 4), (40, 1, 4), (40, 0, 3)] {
        let mut world = World::healthy(4);
        world.scale(3);
        world.stop("g-a-3", minutes);
        world.site.views.values_mut().for_each(|view| view.files_short = short);
        assert_eq!(world.plan().sizes["a"], size, "{minutes} minutes, {short} short");
    }
}

#[test]
fn upgrade_restarts_one_pod_at_a_time_and_the_noc_last() {
    let mut world = World::healthy(3);
    world.set_image("hydra:2");
    for (pool, pod) in [("a", "g-a-2"), ("a", "g-a-1"), ("a", "g-a-0"), ("noc", "g-noc-0")] {
        assert_eq!(world.plan().actions, [Restart(pod.into())]);
        (world.pod(pod).ready, world.pod(pod).terminating) = (false, true);
        assert_eq!(world.plan().actions, []);
        world.pod(pod).revision = world.site.sets[pool].revision.clone().unwrap();
        (world.pod(pod).ready, world.pod(pod).terminating, world.pod(pod).since) = (true, false, world.now);
        assert_eq!(world.plan().actions, [], "a pod that has only just started holds the next one back");
        world.now += std::time::Duration::from_secs(10);
    }
    assert_eq!(world.plan().progress, []);
}

#[test]
fn upgrade_waits_for_the_stateful_set_to_have_the_template() {
    let mut world = World::healthy(3);
    world.manifest["spec"]["image"] = json!("hydra:2");
    let plan = world.plan();
    assert_eq!((plan.actions, plan.progress[0].reason), (vec![], "Upgrading"));
}

#[test]
fn files_at_risk_block_the_upgrade_and_evictions() {
    let mut world = World::healthy(3);
    world.set_image("hydra:2");
    world.tell("g-a-2", |peer| peer.files_at_risk = 1);
    let plan = world.plan();
    assert_eq!((blocked(&plan), plan.actions.len()), (vec!["FilesAtRisk"], 0));
    assert_eq!(world.object("PodDisruptionBudget", "g")["spec"]["maxUnavailable"], 0);
}

#[test]
fn bad_image_stops_at_one_pod_which_a_revert_restarts() {
    let mut world = World::healthy(4);
    world.set_image("hydra:bad");
    world.pod("g-a-3").revision = world.site.sets["a"].revision.clone().unwrap();
    world.stop("g-a-3", 600);
    for fault in ["ImagePullBackOff", "CrashLoopBackOff"] {
        world.pod("g-a-3").fault = Some(fault.into());
        assert_eq!(world.plan().actions, [], "{fault} costs neither another pod nor this volume");
    }
    world.stop("g-a-3", 1);
    world.set_image("hydra:1");
    assert_eq!(world.plan().actions, [Restart("g-a-3".into())]);
}

#[test]
fn revert_after_a_long_outage_restarts_the_pod_and_keeps_its_volume() {
    let mut world = World::healthy(4);
    world.pod("g-a-3").revision = "bad".into();
    world.pod("g-a-3").fault = Some("Unschedulable".into());
    world.stop("g-a-3", 600);
    assert_eq!(world.plan().actions, [Restart("g-a-3".into())]);
}

#[test]
fn rollout_restart_is_honoured() {
    let mut world = World::healthy(3);
    world.site.sets.get_mut("a").unwrap().restarted_at = Some("noon".into());
    assert_eq!(world.plan().actions, [Restart("g-a-2".into())]);
}

#[test]
fn lost_nodes_are_replaced_after_the_set_time_one_a_pass() {
    let mut world = World::healthy(5);
    world.stop("g-a-1", 29);
    assert_eq!(world.plan().actions, []);
    world.stop("g-a-1", 31);
    world.stop("g-a-2", 31);
    assert_eq!(world.plan().actions, [Replace("g-a-1".into())]);
    world.manifest["spec"]["replaceAfter"] = json!("Never");
    assert_eq!(world.plan().actions, []);
}

#[test]
fn volume_that_a_file_needs_or_that_no_node_reports_on_is_never_replaced() {
    let mut world = World::healthy(4);
    world.stop("g-a-1", 600);
    world.tell("g-a-1", |peer| peer.files_at_risk = 1);
    let plan = world.plan();
    assert_eq!((blocked(&plan), plan.actions.len()), (vec!["VolumeNeeded"], 0));
    world.site.views.clear();
    assert_eq!(world.plan().actions, []);
}

#[test]
fn volumes_grow_and_the_immutable_template_stays() {
    let mut world = World::healthy(1);
    world.manifest["spec"]["pools"][0]["storage"]["size"] = json!("2Gi");
    assert_eq!(world.plan().actions, [GrowClaim("g-a-0".into(), 2 << 30)]);
    let template = &world.object("StatefulSet", "g-a")["spec"]["volumeClaimTemplates"][0];
    assert_eq!(template["spec"]["resources"]["requests"]["storage"], "1Gi");
}

#[test]
fn claims_follow_the_deletion_policy() {
    let mut world = World::healthy(1);
    world.manifest["spec"]["deletionPolicy"] = json!("Delete");
    assert_eq!(world.plan().actions, [SetClaimOwner("g-a-0".into()), SetClaimOwner("g-noc-0".into())]);
}
