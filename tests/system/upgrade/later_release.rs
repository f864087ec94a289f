//! What a node does with messages, policies and requests from a later release.

use std::fs;

use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{Bytes, Field, Value, Writer};
use hydra_ndn::{Face, Interest};
use hydra_protocol::Extended;
use hydra_protocol::group::{GroupMessage, Holder, Insertion, Record, Standing};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::Service;
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::{self, Signed};
use rustix::process::Signal;

use crate::durability::logged;
use crate::noc::rogue::{NAME, Rogue};
use crate::rig::*;
use crate::views::assert_answers_nothing;

pub fn register(suite: &mut Suite) {
    suite.once(&[], record_of_an_unknown_kind_stops_the_node_until_its_author_is_removed);
    suite.once(&[], message_that_cannot_be_decoded_stops_the_node_until_its_author_is_removed);
    suite.once(&[], value_beyond_a_limit_stops_the_node_until_its_author_is_removed);
    suite.once(&[], forged_log_is_reported_and_the_node_is_not_caught_up_but_serves);
    suite.once(&[], policy_that_cannot_be_enforced_fails_closed);
    suite.once(&[RELEASED], first_release_refuses_a_folder_whose_policy_it_would_misread);
    suite.on_each_forwarder(&[], true, unknown_requests_are_answered_as_unsupported);
}

/// One node that holds `/lab/a`, beside a member that the test plays.
fn node_with_a_peer() -> (Federation, Node, Rogue) {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.insert_command("/lab/a", b"x").succeeds();
    let (node, peer) = (federation.node("node1.local"), Rogue::new(&federation));
    peer.join(&federation, &node);
    (federation, node, peer)
}

/// Makes the peer publish a message with two records: that it is leaving, and `record`.
fn log(peer: &Rogue, record: Record) {
    let author = Holder { node: NAME.parse().unwrap(), incarnation: 1 };
    let message = GroupMessage {
        author,
        sequence: 1,
        policy_version: 1,
        records: vec![Record::Leave(Standing::Leaving), record],
    };
    peer.script.lock().unwrap().message = Some(message.sign(peer.trust.names(), &peer.identity));
}

fn assert_stops_at(record: impl FnOnce(&Federation) -> Record) {
    let (federation, node, peer) = node_with_a_peer();
    log(&peer, record(&federation));
    assert_answers_nothing(
        &federation,
        &node,
        "does not understand message 1 in the log of rogue.local; upgrade it",
    );
    assert!(node.get("/metrics").unwrap().1.contains("\nhydra_needs_upgrade 1"));
    assert!(!node.status().to_string().contains("Leaving"), "part of the message was applied");

    // The node must save that its view is partial, in case it restarts while the author is away.
    wait_for("the label", || {
        fs::read_to_string(node.dir.join("label.yaml")).unwrap().contains("partialView: true")
    });
    federation.declare(&format!("removeNodes: [{NAME}]"));
    wait_for("the node to be ready", || node.is_ready());
    federation.assert_holds("/lab/a", b"x");
}

fn record_of_an_unknown_kind_stops_the_node_until_its_author_is_removed() {
    assert_stops_at(|_| Record::Unknown(200, Bytes::from_static(b"later")));
}

fn message_that_cannot_be_decoded_stops_the_node_until_its_author_is_removed() {
    // On the wire this is Leave, with a standing that this release does not have.
    assert_stops_at(|_| Record::Unknown(133, 77u64.to_value()));
}

fn value_beyond_a_limit_stops_the_node_until_its_author_is_removed() {
    assert_stops_at(|federation| {
        let (client, held) = (federation.client(), federation.report("/lab/a").manifest);
        let manifest = Manifest { copies: 12, generation: 2, ..held.body().clone() };
        let manifest = manifest.sign(client.trust().names(), &client.identity().unwrap());
        Record::Insert(Insertion { manifest, placed: Vec::new() })
    });
}

fn forged_log_is_reported_and_the_node_is_not_caught_up_but_serves() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    federation.insert_command("/lab/a", b"x").succeeds();
    let (node, peer) = (federation.node("node1.local"), Rogue::new(&federation));
    peer.join(&federation, &node);
    let forged = federation.report("/lab/a").manifest.body().clone().sign(peer.trust.names(), &peer.identity);
    log(&peer, Record::Insert(Insertion { manifest: forged, placed: Vec::new() }));

    // Every other try goes to the second node, so after five refusals the log has been requested more than eight
    // times.
    wait_for("five refusals", || logged(&node, "refused a group message") >= 5);
    assert!(node.get("/metrics").unwrap().1.contains("\nhydra_stalled_logs 1"));
    let status = node.status();
    assert_eq!([&status["ready"], &status["caughtUp"]], [true, false]);
    let summary = federation.hydra(&["status", "--json", "--face", &node.face]).json();
    assert_eq!(summary["state"], "degraded");
    assert!(
        summary.to_string().contains("node1.local cannot read message 1 in the log of rogue.local"),
        "{summary}"
    );
    federation.assert_holds("/lab/a", b"x");
}

/// Elements that are written as they are given.
struct Raw(Vec<(u32, Bytes)>);

impl Value for Raw {
    fn encode_value(&self, out: &mut Writer) {
        self.0.iter().for_each(|(typ, value)| value.put(*typ, out));
    }

    fn decode_value(_: Bytes) -> Result<Self, hydra_ndn::tlv::DecodeError> {
        Ok(Self(Vec::new()))
    }
}

/// Has the peer offer the policy as `version`, signed by the anchor with one more element in it.
fn offer_policy(federation: &Federation, peer: &Rogue, version: u64, element: (u32, Bytes)) {
    let policy =
        Extended { base: Policy { version, ..peer.trust.policy().clone() }, added: Raw(vec![element]) };
    let name = peer.trust.names().service(&Service::Policy).version(version);
    let signed = Signed::new(name, policy, &federation.anchor());
    peer.script.lock().unwrap().policy = Some((version, signed.data().wire().clone()));
}

fn policy_that_cannot_be_enforced_fails_closed() {
    let (federation, node, peer) = node_with_a_peer();
    let restrictions = [
        ((160, Bytes::from_static(b"teleport")), "the feature \"teleport\" in the policy"),
        ((170, Bytes::new()), "a rule of type 170 in the policy"),
        ((141, 9u64.to_value()), "version 104 of the policy"),
    ];
    for ((element, words), version) in restrictions.into_iter().zip((100..).step_by(2)) {
        offer_policy(&federation, &peer, version, element);
        wait_for(words, || {
            node.status()["viewProblem"].as_str().is_some_and(|problem| problem.contains(words))
        });
        assert_answers_nothing(&federation, &node, "the policy; upgrade it");

        // An unknown element of a high type restricts nothing.
        offer_policy(&federation, &peer, version + 1, (4096, Bytes::new()));
        wait_for("the node to be ready", || node.is_ready());
        federation.assert_holds("/lab/a", b"x");
    }
}

fn first_release_refuses_a_folder_whose_policy_it_would_misread() {
    let (federation, node, peer) = node_with_a_peer();
    offer_policy(&federation, &peer, 100, (170, Bytes::new()));
    wait_for("the policy", || node.status()["policyVersion"] == 100);
    federation.end_node(&node.name, Signal::TERM);

    let config = node.file("node.yaml");
    let mut old = federation.released(&["node", "--config", config.to_str().unwrap()]);
    let log = node.append_to_log("node");
    let mut old = Running(old.stderr(log).spawn().unwrap());
    wait_for("the first release to refuse", || {
        old.0.try_wait().unwrap().is_some_and(|status| !status.success())
    });
    assert_eq!(logged(&node, "it has format 2, and this release reads 1"), 1);
    assert_eq!(federation.hydra(&["fsck", node.dir.to_str().unwrap(), "--json"]).json()["intact"], 1);
    let _running = federation.run_node(&node);
    assert_answers_nothing(&federation, &node, "a rule of type 170");
}

fn unknown_requests_are_answered_as_unsupported(setup: Setup) {
    let federation = Federation::start(setup, 1);
    let (client, node) = (federation.client(), federation.node("node1.local"));
    let (names, admin) = (client.trust().names().clone(), client.identity().unwrap());
    let at_node = names.node(&node.name.parse().unwrap());
    let command = |name| signed::command(name, &Raw(vec![(999, Bytes::new())]), &admin, UnixTime::now());
    for interest in [
        command(names.prefix().keyword("teleport")),
        command(names.prefix().child("undelete")),
        command(at_node.keyword("teleport")),
        Interest::new(names.prefix().child("query").child("trash")).fresh().with_parameters(&[]),
    ] {
        let refusal = federation.verdict(&node, interest).unwrap_err();
        assert!(refusal.is_unsupported() && refusal.reason.contains("node1.local runs release"), "{refusal}");
    }
    let noc = block_on(client.admin()).unwrap();
    for name in [names.admin(), names.noc().child("teleport")] {
        let refusal = block_on(noc.send(command(name))).unwrap_err().to_string();
        assert!(refusal.starts_with("unsupported: the NOC runs release"), "{refusal}");
    }
    // What is meant for another node is still left to that node.
    let elsewhere = command(names.node(&"other.local".parse().unwrap()).keyword("teleport"));
    let answer = block_on(async {
        Face::connect(&node.face.parse().unwrap()).await.unwrap().0.express(elsewhere).await
    });
    assert!(answer.is_err(), "{answer:?}");
}
