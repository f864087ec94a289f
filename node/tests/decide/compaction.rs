use std::time::Duration;

use hydra_node::decide::history::Activity;
use hydra_protocol::extent::SpreadId;
use hydra_protocol::group::{GroupMessage, Holder, Record, Standing};
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;

use crate::cast::*;

#[test]
fn tombstone_stays_while_a_holder_that_has_left_may_have_logged_the_insert_unread() {
    let (mut stage, publisher) = (Stage::new("a.lab", &["a.lab", "b.lab"], Duration::ZERO), user("one"));
    stage.core.set_compact_after(1);
    stage.hear("c.lab", vec![Record::Leave(Standing::Left)]);
    let [plain, doubtful] = [("/plain", "a.lab"), ("/doubtful", "c.lab")].map(|(name, other)| {
        let version = manifest(name, 1, 1, &publisher);
        stage.hear("b.lab", vec![insert(&version, &["b.lab", other]), Record::Store(version.key())]);
        stage.hear("b.lab", vec![delete(&version.key(), &publisher, false)]);
        version.key()
    });
    stage.run(HEARTBEAT * 4);
    assert!(!stage.core.view().is_deleted(&plain));
    assert!(stage.core.view().is_deleted(&doubtful));
}

#[test]
fn tombstone_stays_while_a_node_that_has_left_may_have_read_the_insert_from_a_disk_that_is_lost() {
    for (roster, stays) in [(&["a.lab", "b.lab"][..], false), (&["a.lab", "b.lab", "c.lab"], true)] {
        let mut stage = Stage::new("a.lab", &["a.lab", "b.lab"], Duration::ZERO);
        let roster = roster.iter().map(|node| holder(node).node).collect();
        stage.core.handle_policy(stage.now, &Policy { version: 2, roster, ..policy() }, |_| false);
        stage.core.set_compact_after(1);
        stage.hear("c.lab", vec![Record::Leave(Standing::Left)]);
        let version = manifest("/a", 1, 1, &user("one"));
        stage.hear("a.lab", vec![insert(&version, &["a.lab", "b.lab"]), Record::Store(version.key())]);
        stage.answering[0].incarnation += 1;
        stage.hear("a.lab", vec![delete(&version.key(), &user("one"), false)]);
        stage.run(HEARTBEAT * 4);
        assert_eq!(stage.core.view().is_deleted(&version.key()), stays);
    }
}

#[test]
fn holder_gives_up_what_it_never_spoke_of_before_it_leaves_so_that_no_tombstone_waits_for_it() {
    let version = manifest("/a", 1, 1, &user("one"));
    let inserted = vec![insert(&version, &["b.lab", "c.lab"]), Record::Store(version.key())];
    let mut leaver = Stage::new("c.lab", &["a.lab", "b.lab", "c.lab"], Duration::ZERO);
    let mut stayer = Stage::new("a.lab", &["a.lab", "b.lab"], Duration::ZERO);
    [&mut leaver, &mut stayer].into_iter().for_each(|stage| stage.hear("b.lab", inserted.clone()));
    for _leaving_and_left in 0..2 {
        let records = leaver.core.records_of_standing(leaver.now, true);
        [&mut leaver, &mut stayer].into_iter().for_each(|stage| stage.hear("c.lab", records.clone()));
    }
    assert_eq!(stayer.core.view().standing(&holder("c.lab")), Standing::Left);

    stayer.core.set_compact_after(1);
    stayer.hear("b.lab", vec![delete(&version.key(), &user("one"), false)]);
    assert!(stayer.core.view().is_deleted(&version.key()));
    stayer.run(HEARTBEAT * 4);
    assert!(stayer.core.view().tombstones().is_empty());
}

#[test]
fn node_that_cites_a_newer_policy_is_waited_for_until_it_is_removed() {
    let (mut stage, stranger) = (Stage::new("a.lab", &["a.lab"], Duration::ZERO), holder("b.lab").node);
    stage.core.set_compact_after(1);
    let first = message("b.lab", 1, vec![Record::Leave(Standing::Active)]);
    stage.core.handle_message(stage.now, &GroupMessage { policy_version: u64::MAX, ..first });
    stage.run(HEARTBEAT * 4);
    assert_eq!(stage.core.activity(), Activity::Awaiting(vec![stranger.clone()]));

    let removal = Policy { version: 2, revocations: vec![NAMES.node(&stranger)], ..policy() };
    stage.core.handle_policy(stage.now, &removal, |_| false);
    stage.run(HEARTBEAT * 4);
    assert_eq!(stage.core.activity(), Activity::Idle(0));
}

const SPREAD: SpreadId = SpreadId([1; 16]);

fn extent() -> Signed<Manifest> {
    manifest_as(Role::Extent { spread: SPREAD, start: 0 }, "/a", 1, &user("one"))
}

/// Lets a round run, and says whether the node still knows the extent afterwards.
fn outlasts_compaction(stage: &mut Stage, extent: &Signed<Manifest>) -> bool {
    stage.core.set_compact_after(1);
    stage.run(HEARTBEAT * 4);
    stage.core.view().entry(&extent.key()).is_some()
}

#[test]
fn loose_extent_on_a_disk_that_is_newer_than_the_last_heartbeat_is_not_forgotten() {
    for (incarnation, stays) in [(0, false), (1, true), (2, true)] {
        let (mut stage, extent) = (Stage::new("a.lab", &["a.lab", "b.lab"], Duration::ZERO), extent());
        let stored = message("b.lab", 1, vec![insert(&extent, &[]), Record::Store(extent.key())]);
        let author = Holder { incarnation, ..holder("b.lab") };
        stage.core.handle_message(stage.now, &GroupMessage { author, ..stored });
        assert_eq!(outlasts_compaction(&mut stage, &extent), stays, "incarnation {incarnation}");
    }
}

#[test]
fn released_extent_is_not_forgotten_while_a_member_is_storing_it_or_its_version() {
    let (extent, version) = (extent(), manifest_as(Role::Spread(SPREAD), "/a", 1, &user("one")));
    let other_file = manifest("/a/b", 1, 1, &user("one"));
    for (stored, holds_up) in [(&extent, true), (&version, true), (&other_file, false)] {
        let mut stage = Stage::new("a.lab", &["a.lab", "b.lab"], Duration::ZERO);
        stage.core.handle_upload_ending(stored.key());
        stage.hear("b.lab", vec![insert(&extent, &["a.lab", "b.lab"]), Record::Store(extent.key())]);
        stage.hear("b.lab", vec![Record::Release(extent.key())]);
        assert_eq!(stage.core.progress().is_none(), holds_up);
        stage.core.handle_upload_ended(&stored.key());
        assert!(!outlasts_compaction(&mut stage, &extent));
    }
}

#[test]
fn released_extent_stays_while_a_holder_that_has_left_may_have_logged_its_insert_unread() {
    for leaves_in_order in [false, true] {
        let (mut stage, extent) = (Stage::new("a.lab", &["a.lab", "b.lab"], Duration::ZERO), extent());
        let mut leaver = Stage::new("c.lab", &["a.lab", "b.lab", "c.lab"], Duration::ZERO);
        for stage in [&mut stage, &mut leaver] {
            stage.hear("b.lab", vec![insert(&extent, &["b.lab", "c.lab"]), Record::Store(extent.key())]);
            stage.hear("b.lab", vec![Record::Release(extent.key())]);
            stage.hear("c.lab", vec![Record::Leave(Standing::Leaving)]);
        }
        let in_order = leaver.core.records_of_standing(leaver.now, true);
        stage.hear("c.lab", if leaves_in_order { in_order } else { vec![Record::Leave(Standing::Left)] });
        assert_eq!(outlasts_compaction(&mut stage, &extent), !leaves_in_order);
    }
}
