//! A delete that is sent again because its reply was lost.

use std::sync::atomic::{AtomicBool, Ordering};

use hydra_protocol::Status;
use hydra_protocol::manifest::VersionId;
use hydra_protocol::names::Service;
use rustix::process::Signal;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], node_says_ok_to_a_repeat_only_once_enough_nodes_have_synced_it);
    suite.once(&[], client_does_not_take_one_nodes_not_found_for_a_durable_delete);
}

/// Two nodes that go on counting each other as alive while one is stopped.
fn pair() -> Federation {
    let federation = Federation::start(Setup::DEFAULT, 2);
    federation.declare("{copies: 2, heartbeat: 60s}");
    federation
}

/// Stops the second node's process for as long as `work` takes.
fn without_second_node<T>(federation: &Federation, work: impl FnOnce() -> T) -> T {
    let pid = federation.node("node2.local").pid.unwrap();
    signal(pid, Signal::STOP);
    let result = work();
    signal(pid, Signal::CONT);
    result
}

fn node_says_ok_to_a_repeat_only_once_enough_nodes_have_synced_it() {
    let federation = pair();
    federation.insert("/lab/a", b"a");
    let versions = federation.reported_versions("/lab/a");
    let delete = federation.deletion("/lab/a", &versions);
    let refusals = without_second_node(&federation, || [delete(), delete()]);
    for refusal in refusals.map(Result::unwrap_err) {
        assert!(refusal.status == Status::NodeDisconnect && refusal.reason.contains("only 1"), "{refusal}");
    }
    wait_for("the repeat to succeed", || delete().is_ok());

    // A client of release 0.1.0 would take NOT_FOUND for success here too.
    let unheard_of = [VersionInfo { id: VersionId([7; 32]), ..versions[0].clone() }];
    let refusal = federation.deletion("/lab/a", &unheard_of)().unwrap_err();
    assert_eq!(refusal.status, Status::BadRequest, "{refusal}");
}

/// Loses the reply to one delete. From then on each node that is running answers NOT_FOUND, as release 0.1.0 does.
fn lose_the_reply(federation: &Federation, running: &'static [&str]) -> StandIn {
    let is_lost = AtomicBool::new(false);
    federation.stand_in(move |asked| {
        if asked.service != Service::Verb(Verb::Delete) || !running.contains(&asked.node.as_str()) {
            return Outcome::Real;
        }
        if is_lost.load(Ordering::SeqCst) {
            return Outcome::Reply(Status::NotFound.because("they are already deleted").into());
        }
        match asked.real_reply(asked.interest.clone()) {
            Some(reply) if reply.status == Status::Fetching => return Outcome::Reply(reply),
            reply => is_lost.store(reply.is_some(), Ordering::SeqCst),
        }
        Outcome::Silence
    })
}

fn client_does_not_take_one_nodes_not_found_for_a_durable_delete() {
    let federation = pair();
    ["/lab/a", "/lab/b"].iter().for_each(|name| drop(federation.insert(name, b"x")));
    let both = lose_the_reply(&federation, &["node1.local", "node2.local"]);
    federation.hydra(&["delete", "/lab/a", "--face", &both.face, "--data-path", "forwarder"]).succeeds();

    let alone = lose_the_reply(&federation, &["node1.local"]);
    let mut delete =
        federation.hydra(&["delete", "/lab/b", "--face", &alone.face, "--data-path", "forwarder"]);
    let output = without_second_node(&federation, || delete.finish());
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && error.contains("only 1 of the 2"), "{}: {error}", output.status);
    assert_eq!(federation.listed(&["files"]), [""; 0]);
}
