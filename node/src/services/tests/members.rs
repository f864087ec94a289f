//! What a node believes of the others: heartbeats and Sync Interests.

use std::time::Duration;

use hydra_ndn::sync::{self, Producer, StateVector};
use hydra_protocol::features::Support;
use hydra_protocol::heartbeat::Heartbeat;
use hydra_protocol::identity::Identity;
use hydra_protocol::{Extended, Status};

use super::fixture::*;

#[tokio::test(start_paused = true)]
async fn heartbeat_answer_tells_of_the_log_the_features_and_the_live_nodes() {
    let [a, b] = &Cluster::start(["a.x", "b.x"]).await.nodes;
    let position = a.hold(&File::new("/lab/f")).await;
    let Extended { base: answer, added: support } =
        a.heartbeats.answer(&"new.x".parse().unwrap(), &Heartbeat::default()).unwrap();
    assert_eq!((answer.incarnation, answer.sequence), (position.author.incarnation, position.sequence));
    assert_eq!(support.base, Support::own());
    assert_eq!(answer.introductions.iter().map(|other| &other.name).collect::<Vec<_>>(), [&b.name]);
    // The request could be a replay, so the asker is not yet taken for alive.
    assert_eq!(a.peers.alive(), std::slice::from_ref(&b.name));
}

#[tokio::test(start_paused = true)]
async fn second_process_under_one_name_is_refused_once_the_first_has_answered_again() {
    let [a, b] = &Cluster::start(["a.x", "b.x"]).await.nodes;
    let first = b.decisions.lock().heartbeat();
    let second = Heartbeat { run: !first.run, ..first.clone() };
    assert_eq!(status(a.heartbeats.answer(&b.name, &second)), Status::Ok);
    a.skip(Duration::from_secs(1)).await;
    a.hear_from(b);
    assert_eq!(status(a.heartbeats.answer(&b.name, &second)), Status::Unauthorized);
    assert_eq!(status(a.heartbeats.answer(&b.name, &first)), Status::Ok);
}

#[tokio::test(start_paused = true)]
async fn unanswered_heartbeat_counts_as_missed_until_any_request_is_answered() {
    let [a, b] = &Cluster::start(["a.x", "b.x"]).await.nodes;
    let missed = || a.decisions.lock().membership().get(&b.name).unwrap().missed;
    // A heartbeat goes through the forwarder, and this node has none.
    a.heartbeats.probe(b.name.clone()).await;
    assert_eq!(missed(), 1);
    a.compaction.ask_progress(b.name.clone()).await;
    assert_eq!(missed(), 0);
}

#[tokio::test(start_paused = true)]
async fn only_a_members_vector_counts() {
    let [a, b] = &Cluster::start(["a.x", "b.x"]).await.nodes;
    let author = b.decisions.me();
    let producer = Producer { name: NAMES.node(&b.name), bootstrap_time: author.incarnation };
    let vector: StateVector = [(producer, 7)].into_iter().collect();
    let known_after = |signer: &Identity| {
        a.sync_interests.receive(&sync::interest(&NAMES.group(), &vector, signer));
        a.decisions.lock().logs().known(author)
    };
    let (never_heard, other_key) =
        (certify(&NAMES.node(&"c.x".parse().unwrap())), certify(&NAMES.node(&b.name)));
    assert_eq!([&*ALICE, &never_heard, &other_key].map(known_after), [0; 3]);
    assert_eq!(known_after(&b.credentials.identity()), 7);
}
