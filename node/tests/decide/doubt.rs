use std::time::Duration;

use hydra_node::decide::doubt::Doubt;
use hydra_node::decide::history::Activity;
use hydra_node::decide::membership::Heard;
use hydra_node::decide::{Action, LogFailure};
use hydra_protocol::catalogue::{Page, SnapshotRequest};
use hydra_protocol::features::Support;
use hydra_protocol::group::Record;
use hydra_protocol::heartbeat::Heartbeat;
use hydra_protocol::peer::{Position, Progress};
use hydra_protocol::policy::Policy;

use crate::cast::*;

const NODES: [&str; 3] = ["a.lab", "b.lab", "c.lab"];

fn at(author: &str, sequence: u64) -> Position {
    Position { author: holder(author), sequence }
}

/// Tells the node that `peer` has applied a log this far.
fn report(stage: &mut Stage, peer: &str, position: Position) {
    let progress = Progress { applied: vec![position], members: Vec::new() };
    stage.core.handle_progress(stage.now, &holder(peer).node, Some(&progress));
}

#[test]
fn unknown_record_is_not_counted_as_applied_and_nothing_is_compacted_past_it() {
    let (mut stage, publisher) = (Stage::new("a.lab", &NODES, Duration::ZERO), user("one"));
    stage.core.set_compact_after(1);
    let [before, beside, after] =
        ["/a", "/b", "/c"].map(|name| insert(&manifest(name, 1, 1, &publisher), &[]));
    let log = [vec![before], vec![beside, Record::Unknown(200, Default::default())], vec![after]];
    for (records, sequence) in log.into_iter().zip(1..) {
        stage.core.handle_message(stage.now, &message("b.lab", sequence, records));
    }
    stage.run(HEARTBEAT * 10);
    assert_eq!((stage.core.logs().applied(&holder("b.lab")), stage.core.view().total().versions), (1, 1));
    assert_eq!(stage.core.progress().unwrap().applied, [at("b.lab", 1)]);
    assert_eq!(stage.core.logs().floor().get(&holder("b.lab")), 0);
    assert_eq!(stage.core.doubt(), Some(Doubt::NotUnderstood("message 2 in the log of b.lab".into())));
    assert_eq!(stage.core.heartbeat().favor.free, 0);

    // A snapshot would skip the record too.
    for peer in &NODES[1..] {
        stage.core.handle_log_fetched(stage.now, &at("b.lab", 2), Some(holder(peer).node));
    }
    let mut actions = std::iter::from_fn(|| stage.core.poll_action(stage.now));
    assert!(!actions.any(|action| matches!(action, Action::FetchSnapshot(..))));
}

#[test]
fn log_that_keeps_failing_is_never_taken_as_read_while_a_member_has_it() {
    let mut stage = Stage::new("a.lab", &NODES, Duration::ZERO);
    report(&mut stage, "b.lab", at("b.lab", 5));
    for _ in 0..20 {
        let failure = LogFailure::NotTaken("the disk is full".into());
        stage.core.handle_log_failure(&holder("b.lab").node, &at("b.lab", 1), failure);
        stage.core.handle_log_fetched(stage.now, &at("b.lab", 1), None);
    }
    // No user has heard OK for what only one node has, so the answers are still right.
    assert_eq!((stage.core.lag(), stage.core.doubt()), (5, None));
    report(&mut stage, "c.lab", at("b.lab", 5));
    let doubt = stage.core.doubt().unwrap();
    assert_eq!(doubt.to_string(), "cannot read message 1 in the log of b.lab (the disk is full)");
    assert!(!stage.core.is_passing(stage.now, &doubt));

    // The second node has the message, and a user may have heard OK for it, even when that node is down.
    stage.stop("c.lab");
    stage.run(HEARTBEAT * 4);
    // The stage's heartbeats have said meanwhile that the log is empty.
    report(&mut stage, "b.lab", at("b.lab", 5));
    assert_eq!(stage.core.doubt(), Some(doubt.clone()));
    stage.stop("b.lab");
    stage.run(HEARTBEAT * 4);
    assert_eq!(stage.core.doubt(), Some(doubt));
    stage.core.handle_policy(stage.now, &Policy { version: 2, ..policy() }, |_all_are_removed| true);
    assert_eq!((stage.core.lag(), stage.core.doubt()), (0, None));
}

#[test]
fn clients_are_told_to_wait_while_busy_nodes_do_not_send_a_log_and_not_for_ever() {
    let mut stage = Stage::new("a.lab", &NODES, Duration::ZERO);
    NODES[1..].iter().for_each(|peer| report(&mut stage, peer, at("b.lab", 5)));
    let mut is_passing_after = |more_failures| {
        for _ in 0..more_failures {
            let failure = LogFailure::NotSent("no answer".into());
            stage.core.handle_log_failure(&holder("b.lab").node, &at("b.lab", 1), failure);
            stage.core.handle_log_fetched(stage.now, &at("b.lab", 1), None);
        }
        stage.core.is_passing(stage.now, &stage.core.doubt().unwrap())
    };
    assert_eq!([is_passing_after(8), is_passing_after(8)], [true, false]);
}

/// Has `peer` answer a heartbeat as one that has applied a message which this node has not.
fn meet(stage: &mut Stage, peer: &str, support: Support) {
    let heartbeat = Heartbeat { incarnation: 1, applied_total: 1, applied_digest: 7, ..Heartbeat::default() };
    let heard = Heard { at: stage.now, heartbeat, certificate: user("peer").certificate().clone() };
    stage.core.handle_heartbeat_answer_with(&holder(peer).node, heard, support);
}

#[test]
fn node_that_was_paused_doubts_until_it_has_read_what_a_peer_has_even_if_an_answer_is_lost() {
    let mut stage = Stage::new("a.lab", &NODES, Duration::ZERO);
    (0..3).for_each(|_| stage.hear("a.lab", Vec::new()));
    meet(&mut stage, "b.lab", Support::own());
    assert_eq!(stage.core.doubt(), None, "an ordinary delay is no doubt");

    stage.now += HEARTBEAT * 100;
    meet(&mut stage, "b.lab", Support::own());
    stage.core.handle_progress(stage.now, &holder("b.lab").node, None);
    assert_eq!(stage.core.doubt(), Some(Doubt::CatchingUp));
    report(&mut stage, "b.lab", at("b.lab", 1));
    assert_eq!(stage.core.doubt(), Some(Doubt::CatchingUp));
    stage.hear("b.lab", Vec::new());
    assert_eq!(stage.core.doubt(), None);
}

#[test]
fn joiner_takes_the_word_of_one_node_that_would_report_a_partial_view_or_of_two_that_would_not() {
    for (support, needed) in [(Support::own(), 1), (Support::default(), 2)] {
        let mut stage = Stage::new("a.lab", &["a.lab"], Duration::ZERO);
        let roster = ["a.lab", "b.lab", "c.lab", "d.lab"].map(|node| holder(node).node).into();
        stage.core.handle_policy(stage.now, &Policy { version: 2, roster, ..policy() }, |_| false);
        stage.core.begin_joining();
        stage.hear("b.lab", Vec::new());
        for peer in &NODES[1..=needed] {
            assert!(matches!(stage.core.doubt(), Some(Doubt::Joining(_))));
            meet(&mut stage, peer, support.clone());
            report(&mut stage, peer, at("b.lab", 1));
        }
        assert_eq!(stage.core.doubt(), None);
    }
}

#[test]
fn node_that_was_whole_doubts_from_the_moment_that_it_needs_a_snapshot_until_it_has_loaded_it() {
    let mut stage = Stage::new("a.lab", &NODES, Duration::ZERO);
    report(&mut stage, "b.lab", at("b.lab", 5));
    for peer in &NODES[1..] {
        assert_eq!(stage.core.doubt(), None);
        stage.core.handle_log_fetched(stage.now, &at("b.lab", 1), Some(holder(peer).node));
    }
    for opening in [true, false] {
        assert_eq!(stage.core.doubt(), Some(Doubt::Loading));
        let positions = vec![at("b.lab", 5)];
        let mut page = Page { floor: positions.clone(), applied: positions, last: true, ..Page::default() };
        let key = stage.core.accept_snapshot_page(&SnapshotRequest { opening, after: None }, &mut page);
        assert!(stage.core.handle_snapshot_page(key.unwrap(), &page));
    }
    assert_eq!((stage.core.doubt(), stage.core.activity()), (None, Activity::Checkpointing));
}
