//! Correcting storage, losing the NOC's host, and holding a pod for a rescue.

use serde_json::json;

use super::{NOC_POD, World};
use crate::cluster::Class;
use crate::plan::Action::Replace;
use crate::plan::Correction::{ForceDeletePod, ProtectClaim, RemakeClaim, RemakeStatefulSet};
use crate::report::volume_bytes;

/// The NOC's claim has no volume, and has this class.
fn unbound_noc(class: &str, was_asked_for: bool) -> World {
    let mut world = World::healthy();
    world.site.claims.get_mut(NOC_POD).unwrap().capacity_bytes = None;
    world.cluster.claims.get_mut(NOC_POD).unwrap().class = Class { name: Some(class.into()), was_asked_for };
    world
}

#[test]
fn status_gives_the_size_that_claims_with_volumes_have_and_not_the_one_that_is_wanted() {
    let mut world = unbound_noc("wrong", true);
    world.spec["pools"][0]["storage"]["size"] = json!("5Ti");
    world.site.claims.get_mut("g-a-1").unwrap().requested_bytes = 2 << 30;
    world.site.claims.get_mut("g-a-2").unwrap().capacity_bytes = Some(8 << 30);
    assert_eq!(json!(world.with(volume_bytes)), json!({"a": 2_u64 << 30, "noc": 0}));
}

#[test]
fn wrong_class_is_corrected_in_the_template_first_and_then_in_the_claim() {
    let mut world = unbound_noc("wrong", true);
    world.site.sets.get_mut("noc").unwrap().storage.class_name = Some("wrong".into());
    assert_eq!(world.corrections(), [RemakeStatefulSet("noc".into())]);
    world.site.sets.remove("noc");
    assert_eq!(world.corrections(), [RemakeClaim(NOC_POD.into())]);
}

#[test]
fn claim_that_has_a_volume_or_a_snapshot_or_the_clusters_default_class_is_never_remade() {
    let mut restoring = unbound_noc("other", true);
    restoring.cluster.claims.get_mut(NOC_POD).unwrap().has_source = true;
    assert_eq!(restoring.corrections(), []);
    assert_eq!(unbound_noc("default", false).corrections(), []);
    let mut world = unbound_noc("wrong", true);
    let claim = world.site.claims.get_mut(NOC_POD).unwrap();
    (claim.capacity_bytes, claim.requested_bytes) = (Some(2 << 30), 2 << 30);
    assert_eq!(world.corrections(), []);
}

#[test]
fn claim_that_is_too_large_to_be_provided_is_remade() {
    let mut world = unbound_noc("default", false);
    world.site.claims.get_mut(NOC_POD).unwrap().requested_bytes = 1 << 50;
    assert_eq!(world.corrections(), [RemakeClaim(NOC_POD.into())]);
}

#[test]
fn claim_template_follows_the_deletion_policy_and_no_pod_restarts_for_it() {
    let mut world = World::healthy();
    world.spec["deletionPolicy"] = json!("Delete");
    assert_eq!(world.corrections(), ["a", "noc"].map(|pool| RemakeStatefulSet(pool.into())));
    assert!(world.condition("Progressing").starts_with("Remaking"));
    world.pod("g-a-0").restarted_at = Some("noon".into());
    world.site.sets.remove("noc");
    world.cluster.template_owners.insert("a".into(), "id".into());
    assert_eq!(world.plan().progress, []);
    let template = &world.object("StatefulSet", "g-noc")["spec"]["volumeClaimTemplates"][0];
    assert_eq!(template["metadata"]["ownerReferences"][0]["uid"], "id");
}

#[test]
fn claim_of_the_first_release_is_protected_from_pruning() {
    let mut world = World::healthy();
    world.cluster.claims.get_mut("g-a-1").unwrap().is_protected = false;
    assert_eq!(world.corrections(), [ProtectClaim("g-a-1".into())]);
}

#[test]
fn noc_on_a_lost_host_is_moved_in_time_and_only_a_person_gives_up_its_volume() {
    let mut world = World::healthy();
    world.lose_host_of(NOC_POD, 1);
    let blocked = world.condition("Blocked");
    assert!(
        blocked.starts_with("NocHostLost")
            && blocked.contains("`kubectl delete pvc data-g-noc-0 --namespace lab`")
    );
    assert_eq!(world.corrections(), []);

    world.lose_host_of(NOC_POD, 31);
    assert_eq!((world.plan().actions, world.corrections()), (vec![], vec![ForceDeletePod(NOC_POD.into())]));
    world.spec["replaceAfter"] = json!("Never");
    assert_eq!(world.corrections(), []);
    world.site.claims.get_mut(NOC_POD).unwrap().terminating = true;
    assert_eq!(world.corrections(), [ForceDeletePod(NOC_POD.into())]);
}

#[test]
fn noc_that_cannot_follow_its_volume_names_the_step_and_one_that_only_fails_does_not() {
    let mut world = World::healthy();
    world.stop(NOC_POD, 600);
    for (is_stranded, reason) in [(false, "NothingBlocked"), (true, "NocHostLost")] {
        world.cluster.pods.get_mut(NOC_POD).unwrap().is_stranded = is_stranded;
        assert!(world.condition("Blocked").starts_with(reason), "{reason}");
        assert_eq!(world.corrections(), []);
    }
}

#[test]
fn held_pod_is_neither_replaced_nor_restarted() {
    let mut world = World::healthy();
    world.stop("g-a-1", 600);
    assert_eq!(world.plan().actions, [Replace("g-a-1".into())]);
    world.spec["hold"] = json!(["g-a-1"]);
    assert_eq!(world.plan().actions, []);
    world.pod("g-a-1").revision = "old".into();
    assert_eq!(world.plan().actions, []);
}

#[test]
fn status_says_held_only_once_the_process_has_let_go_of_its_folder() {
    let mut world = World::healthy();
    world.spec["hold"] = json!(["g-a-1"]);
    assert_eq!(world.object("ConfigMap", "g-followed")["data"]["g-a-1.hold"], "");
    assert!(world.condition("Blocked").starts_with("AwaitingHold"));
    world.cluster.pods.get_mut("g-a-1").unwrap().is_holding = true;
    assert!(world.condition("Blocked").starts_with("Held"));
    world.spec["hold"] = json!(["g-a-1", "typo"]);
    assert_eq!(world.condition("Blocked"), "AwaitingHold: spec.hold names typo, but there is no such pod");
}
