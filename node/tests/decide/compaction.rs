use std::time::Duration;

use hydra_node::decide::history::Activity;
use hydra_protocol::group::{GroupMessage, Record, Standing};
use hydra_protocol::policy::Policy;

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
