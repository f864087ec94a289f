use std::time::Duration;

use hydra_node::decide::Action;
use hydra_node::decide::logs::Logs;
use hydra_protocol::heartbeat::Heartbeat;
use hydra_protocol::peer::Position;

use crate::cast::*;

#[test]
fn node_is_dead_after_three_missed_heartbeats_and_alive_when_it_answers() {
    let mut stage = Stage::new("a.lab", &["b.lab"], Duration::ZERO);
    stage.stop("b.lab");
    stage.run(HEARTBEAT * 3 - Duration::from_secs(1));
    assert!(stage.is_alive("b.lab"));
    stage.run(Duration::from_secs(1));
    assert!(!stage.is_alive("b.lab"));
    stage.answering.push(holder("b.lab"));
    stage.run(Duration::from_secs(2));
    assert!(stage.is_alive("b.lab"));
}

#[test]
fn node_that_was_paused_asks_before_it_finds_anyone_dead() {
    let mut stage = Stage::new("a.lab", &["b.lab"], Duration::ZERO);
    stage.now += HEARTBEAT * 10;
    assert_eq!(stage.core.poll_action(stage.now), Some(Action::Probe(holder("b.lab").node)));
    assert!(stage.is_alive("b.lab"));
}

#[test]
fn node_that_answers_other_requests_is_alive_without_heartbeats() {
    let mut stage = Stage::new("a.lab", &["b.lab"], Duration::ZERO);
    stage.stop("b.lab");
    for _ in 0..3 {
        stage.run(HEARTBEAT * 2);
        stage.core.handle_sign_of_life(stage.now, &holder("b.lab").node);
    }
    assert!(stage.is_alive("b.lab"));
}

#[test]
fn replayed_heartbeats_keep_no_node_alive() {
    let mut stage = Stage::new("a.lab", &["b.lab"], Duration::ZERO);
    stage.stop("b.lab");
    for _ in 0..4 {
        let recorded = Heartbeat { incarnation: 1, ..Heartbeat::default() };
        stage.core.handle_heartbeat_request(stage.now, &holder("b.lab").node, &recorded).unwrap();
        stage.run(HEARTBEAT);
    }
    assert!(!stage.is_alive("b.lab"));
}

#[test]
fn log_is_asked_of_its_author_and_then_of_each_live_node() {
    let [a, b, c] = ["a.lab", "b.lab", "c.lab"].map(holder);
    let (mut logs, mut now, alive) =
        (Logs::default(), std::time::Instant::now(), [&a.node, &b.node, &c.node]);
    logs.handle_applied(&b, 1);
    logs.handle_known(&Position { author: b.clone(), sequence: 5 });
    for server in [&b, &c, &a, &b] {
        let from = Position { author: b.clone(), sequence: 2 };
        assert_eq!(logs.poll_fetch(now, &alive), Some((from.clone(), server.node.clone())));
        logs.handle_fetched(now, &from, None);
        assert_eq!(logs.poll_fetch(now, &alive), None);
        now = logs.next_deadline(true).unwrap();
    }
}
