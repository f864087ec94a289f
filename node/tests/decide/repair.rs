use std::time::Duration;

use hydra_node::decide::LocalInfo;
use hydra_protocol::group::{Insertion, Record, Standing};
use hydra_protocol::heartbeat::FavorInputs;
use hydra_protocol::manifest::VersionKey;

use crate::cast::*;

const NODES: [&str; 5] = ["a.lab", "b.lab", "c.lab", "d.lab", "e.lab"];
const HOUR: Duration = Duration::from_secs(3600);

fn store(stage: &mut Stage, name: &str, holders: &[&str]) -> VersionKey {
    let version = manifest(name, 1, 1, &user("one"));
    holders
        .iter()
        .for_each(|node| stage.hear(node, vec![insert(&version, holders), Record::Store(version.key())]));
    version.key()
}

/// The stages of the two nodes that lack a file, the one that ranks first for it first, just as a holder stops.
fn after_a_holder_stops(grace: Duration) -> [(Stage, VersionKey, &'static str); 2] {
    let mut stages = ["d.lab", "e.lab"].map(|me| {
        let mut stage = Stage::new(me, &NODES, grace);
        let key = store(&mut stage, "/a", &NODES[..3]);
        stage.stop("a.lab");
        (stage, key, me)
    });
    let (seats, name) = (stages[0].0.core.member_list(stages[0].0.now).seats, stages[0].1.name.clone());
    if hydra_node::decide::placement::rank(&name, 1, &seats[3..], &[])[0].holder != holder("d.lab") {
        stages.reverse();
    }
    stages
}

#[test]
fn first_ranked_node_repairs_at_once_and_the_backup_only_later() {
    let [first, backup] =
        after_a_holder_stops(Duration::ZERO).map(|(mut stage, ..)| stage.run(HOUR).unwrap().1);
    assert!((HEARTBEAT * 3..HEARTBEAT * 4).contains(&first), "{first:?}");
    assert_eq!(backup, first + HEARTBEAT * 2);
}

#[test]
fn backup_waits_on_a_claim_and_steps_in_when_it_stalls_or_is_released() {
    let wait_after = |records: fn(VersionKey) -> Vec<Record>| {
        let [(_, _, first), (mut backup, key, _)] = after_a_holder_stops(Duration::ZERO);
        assert_eq!(backup.run(HEARTBEAT * 4), None);
        backup.hear(first, records(key));
        backup.run(HOUR).map(|(_, waited)| waited)
    };
    assert_eq!(wait_after(|key| vec![Record::Claim(key)]), Some(HEARTBEAT * 4));
    assert_eq!(
        wait_after(|key| vec![Record::Claim(key.clone()), Record::Release(key)]),
        Some(Duration::ZERO)
    );
    assert_eq!(wait_after(|key| vec![Record::Claim(key.clone()), Record::Store(key)]), None);
}

#[test]
fn restart_within_the_grace_moves_no_data_and_a_wiped_disk_gets_none() {
    let grace = Duration::from_secs(300);
    let outcome = |incarnation| {
        let [(mut stage, ..), _] = after_a_holder_stops(grace);
        assert_eq!(stage.run(grace), None);
        stage.answering.push(hydra_protocol::group::Holder { incarnation, ..holder("a.lab") });
        stage.run(HOUR).is_some()
    };
    assert_eq!((outcome(1), outcome(2)), (false, true));
    let [(mut stage, ..), _] = after_a_holder_stops(grace);
    assert_eq!(stage.run(HOUR).unwrap().1, HEARTBEAT * 3 + grace);
}

#[test]
fn failed_copy_is_tried_again_with_growing_pauses() {
    let [(mut stage, key, _), _] = after_a_holder_stops(Duration::ZERO);
    stage.run(HOUR).unwrap();
    let pauses = [(); 3].map(|()| {
        stage.core.handle_task_finished(stage.now, key.clone(), false);
        stage.run(HOUR).unwrap().1
    });
    assert_eq!(pauses, [4, 8, 16].map(|heartbeats| HEARTBEAT * heartbeats));
}

#[test]
fn file_with_the_fewest_copies_is_repaired_first() {
    let mut stage = Stage::new("d.lab", &NODES[..4], Duration::ZERO);
    stage.stop("c.lab");
    stage.run(HEARTBEAT * 4);
    (0..20).for_each(|number| drop(store(&mut stage, &format!("/two/{number}"), &NODES[..3])));
    let last_copy = store(&mut stage, "/zzz", &NODES[1..3]);
    assert_eq!(stage.run(HOUR).unwrap().0, last_copy);
}

#[test]
fn holders_that_all_trim_at_once_vouch_for_no_one_and_so_drop_nothing() {
    for me in &NODES[..4] {
        let mut stage = Stage::new(me, &NODES[..4], Duration::ZERO);
        // Each has just run out of favor, and thinks that the others have not.
        let weary = FavorInputs { weight_percent: 0, ..favor() };
        stage.core.handle_local_info(stage.now, LocalInfo { favor: weary, ..LocalInfo::default() });
        let key = store(&mut stage, "/a", &NODES[..4]);
        assert!(stage.core.may_confirm(&key));
        assert_eq!(stage.run(HOUR).unwrap().0, key);
        assert!(!stage.core.may_confirm(&key));
        let drops_it = |confirmed| stage.core.record_of_trim(&key, confirmed).is_some();
        assert_eq!([0, 2, 3].map(drops_it), [false, false, true]);
    }
}

#[test]
fn upload_in_progress_a_change_of_favor_and_a_deleted_file_move_nothing() {
    let (mut stage, publisher) = (Stage::new("d.lab", &NODES, Duration::ZERO), user("one"));
    let version = manifest("/a", 1, 1, &publisher);
    stage.hear("a.lab", vec![insert(&version, &NODES[..3]), Record::Store(version.key())]);
    assert_eq!(stage.run(HEARTBEAT), None);
    ["b.lab", "c.lab"].into_iter().for_each(|node| stage.hear(node, vec![Record::Store(version.key())]));

    let eager = FavorInputs { weight_percent: 100_000, free: 1 << 50, ..favor() };
    stage.core.handle_local_info(stage.now, LocalInfo { favor: eager, ..LocalInfo::default() });
    assert_eq!(stage.run(HOUR), None);

    stage.hear("b.lab", vec![delete(&version.key(), &publisher, false)]);
    stage.stop("a.lab");
    assert_eq!(stage.run(HOUR), None);
}

#[test]
fn node_has_left_only_while_its_files_have_their_copies_on_live_nodes() {
    let mut stage = Stage::new("a.lab", &NODES[..4], Duration::ZERO);
    let key = store(&mut stage, "/a", &NODES[..3]);
    let step = |stage: &mut Stage| {
        let next = stage.core.next_standing(stage.now, true);
        next.inspect(|standing| stage.hear("a.lab", vec![Record::Leave(*standing)]))
    };
    assert_eq!([step(&mut stage), step(&mut stage)], [Some(Standing::Leaving), None]);
    stage.hear("d.lab", vec![Record::Store(key)]);
    assert_eq!(step(&mut stage), Some(Standing::Left));
    stage.stop("d.lab");
    stage.run(HEARTBEAT * 4);
    assert_eq!(step(&mut stage), Some(Standing::Leaving));
}

#[test]
fn upload_that_ends_after_its_holder_began_to_leave_is_refused() {
    let mut stage = Stage::new("a.lab", &NODES, Duration::ZERO);
    let manifest = manifest("/a", 1, 1, &user("one"));
    let (key, insertion) = (manifest.key(), Insertion { manifest, placed: Vec::new() });
    for standing in [Standing::Leaving, Standing::Left, Standing::Active] {
        stage.hear("a.lab", vec![Record::Leave(standing)]);
        let records = stage.core.records_of_store(&key, Some(insertion.clone()));
        assert_eq!(records.is_ok(), standing == Standing::Active, "{standing:?}");
    }
}

#[test]
fn look_at_every_file_ends_as_soon_as_every_file_has_its_copies_again() {
    let (mut stage, publisher) = (Stage::new("d.lab", &NODES, Duration::ZERO), user("one"));
    let versions: Vec<_> =
        (0..4500).map(|number| manifest(&format!("/{number}"), 1, 1, &publisher)).collect();
    stage.hear("a.lab", versions.iter().map(|version| insert(version, &[])).collect());
    for node in &NODES[..3] {
        stage.hear(node, versions.iter().map(|version| Record::Store(version.key())).collect());
    }
    let has_more_to_look_at = |stage: &mut Stage| {
        stage.core.poll_action(stage.now);
        stage.core.next_deadline(stage.now) <= stage.now
    };
    while has_more_to_look_at(&mut stage) {}

    stage.hear("c.lab", vec![Record::Leave(Standing::Leaving)]);
    assert!(has_more_to_look_at(&mut stage));
    stage.hear("c.lab", vec![Record::Leave(Standing::Active)]);
    assert!(!has_more_to_look_at(&mut stage));
}
