use std::time::Duration;

use hydra_node::decide::doubt::Doubt;
use hydra_node::decide::history::Activity;
use hydra_node::decide::{Action, LogFailure};
use hydra_protocol::catalogue::{Page, SnapshotRequest};
use hydra_protocol::group::Record;
use hydra_protocol::peer::{Position, Progress};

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
fn log_that_keeps_failing_is_never_taken_as_read_while_a_live_node_has_it() {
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

    NODES[1..].iter().for_each(|peer| stage.stop(peer));
    stage.run(HEARTBEAT * 4);
    assert_eq!((stage.core.lag(), stage.core.doubt()), (0, None));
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
