//! A node that may lack part of the view says so on every interface. A node that has all of it serves requests.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use hydra_ndn::face::ExpressError;
use hydra_ndn::packet::NackReason;
use hydra_ndn::{Face, Interest};
use rustix::process::Signal;
use serde_json::json;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], wiped_node_answers_nothing_until_it_has_met_a_node_with_the_view);
    suite.once(&[], wiped_nodes_do_not_take_each_others_word);
    suite.once(&[], node_that_restarts_alone_with_a_whole_view_serves_even_if_that_is_empty);
    suite.once(&[], catalogue_that_is_lost_with_its_last_node_is_given_up_only_by_an_admin);
}

/// Waits until `node` is not ready because of `words`, and checks that none of its interfaces says anything about
/// `/lab/a`.
#[track_caller]
pub fn assert_answers_nothing(federation: &Federation, node: &Node, words: &str) {
    wait_for("the node to need an admin", || node.status()["viewNeedsAdmin"] == true);
    wait_for("its forwarder", || node.get("/metrics").unwrap().1.contains("\nhydra_forwarder_up 1"));
    let status = node.status();
    assert_eq!([&status["ready"], &status["caughtUp"]], [false, false]);
    assert!(status["viewProblem"].as_str().unwrap().contains(words), "{status}");
    for path in [
        "/readyz",
        "/files/",
        "/files/lab/",
        "/api/v1/folders/lab",
        "/files/lab/a",
        "/api/v1/files",
        "/api/v1/files/lab/a",
        "/api/v1/summary",
    ] {
        let (code, body) = node.get(path).unwrap();
        assert!(code == 503 && body.contains(words), "{path}: {code} {body}");
    }
    let (_, metrics) = node.get("/metrics").unwrap();
    assert!(metrics.contains("\nhydra_ready 0") && metrics.contains("\nhydra_view_whole 0"), "{metrics}");
    assert!(!metrics.contains("hydra_files_short"), "{metrics}");

    let through = |arguments: &[&str]| federation.hydra(&[arguments, &["--face", &node.face]].concat());
    fs::write(federation.path("new"), "new").unwrap();
    for command in [
        &["query", "files"][..],
        &["query", "prefix", "/lab"],
        &["query", "file", "/lab/a"],
        &["fetch", "/lab/a", "-"],
        &["delete", "/lab/a"],
        &["insert", "new", "/lab/a"],
    ] {
        through(command).fails_with(words);
    }
    let summary = through(&["status", "--json"]).json();
    assert!(
        summary["state"] == "unknown" && summary["reason"].as_str().unwrap().contains(words),
        "{summary}"
    );
    assert_eq!(through(&["status", "--check"]).finish().status.code(), Some(1));

    // A Nack with no reason would say that there is no such file.
    let plain = block_on(async {
        let (face, _) = Face::connect(&node.face.parse().unwrap()).await.unwrap();
        face.express(Interest::new("/hydra/lab/a/seg=0".parse().unwrap()).fresh()).await
    });
    assert_eq!(plain.unwrap_err(), ExpressError::Nack(NackReason::Congestion));
}

fn remove_folders(dir: &Path) {
    ["packs", "index"].iter().for_each(|folder| fs::remove_dir_all(dir.join(folder)).unwrap());
}

fn empty_folders(dir: &Path) {
    remove_folders(dir);
    ["packs", "index"].iter().for_each(|folder| fs::create_dir(dir.join(folder)).unwrap());
}

fn wiped_node_answers_nothing_until_it_has_met_a_node_with_the_view() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.insert("/lab/a", b"precious");
    federation.hydra(&["sync", "/lab", "mirror"]).succeeds();
    let [first, second, wiped] = &federation.nodes()[..] else { unreachable!() };
    federation.end_node(&wiped.name, Signal::KILL);
    remove_folders(&wiped.dir);
    [first, second].iter().for_each(|peer| signal(peer.pid.unwrap(), Signal::STOP));

    let _running = federation.run_node(wiped);
    assert_answers_nothing(&federation, wiped, "has not read the whole catalogue yet");
    let sync = ["sync", "/lab", "mirror", "--delete", "--face", &wiped.face];
    federation.hydra(&sync).fails_with("has not read the whole catalogue yet");
    assert_eq!(fs::read(federation.path("mirror/a")).unwrap(), b"precious");
    let complaints = federation.path("complaints");
    let mut follow = federation.hydra(&sync);
    follow.arg("--follow").stdout(Stdio::null()).stderr(fs::File::create(&complaints).unwrap());
    let _following = Running(follow.spawn().unwrap());
    let has_said = |words| fs::read_to_string(&complaints).unwrap().contains(words);
    wait_for("a following mirror to wait", || has_said("offline, and trying again"));

    signal(first.pid.unwrap(), Signal::CONT);
    wait_for("the mirror to carry on", || has_said("back online"));
    wait_for("the node to be ready", || wiped.is_ready());
    assert_eq!(federation.listed(&["files", "--face", &wiped.face]), ["/lab/a"]);
}

fn wiped_nodes_do_not_take_each_others_word() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.insert("/lab/a", b"precious");
    let nodes = federation.nodes();
    nodes.iter().for_each(|node| federation.end_node(&node.name, Signal::KILL));
    empty_folders(&nodes[0].dir);
    fs::remove_dir_all(&nodes[1].dir).unwrap();

    let running = [&nodes[0], &nodes[1]].map(|node| federation.run_node(node));
    wait_for("the two to meet", || nodes[0].sees_alive(&nodes[1].name));
    nodes[..2].iter().for_each(|node| assert_answers_nothing(&federation, node, "all of node3.local;"));

    drop(running);
    federation.up();
    federation.assert_holds("/lab/a", b"precious");
}

fn node_that_restarts_alone_with_a_whole_view_serves_even_if_that_is_empty() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let restart_alone = |expected: &[&str]| {
        let nodes = federation.nodes();
        let is_labelled =
            || !fs::read_to_string(nodes[2].dir.join("label.yaml")).unwrap().contains("partialView");
        wait_for("the label to say that the view is whole", is_labelled);
        nodes.iter().for_each(|node| federation.end_node(&node.name, Signal::KILL));
        let _running = federation.run_node(&nodes[2]);
        wait_for("the node to be ready", || nodes[2].is_ready());
        assert_eq!(federation.listed(&["files", "--face", &nodes[2].face]), expected);
    };
    restart_alone(&[]);
    federation.up();
    federation.insert("/lab/a", b"x");
    restart_alone(&["/lab/a"]);
}

fn catalogue_that_is_lost_with_its_last_node_is_given_up_only_by_an_admin() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    federation.insert_command("/lab/a", b"lost").succeeds();
    let nodes = federation.nodes();
    nodes.iter().for_each(|node| federation.end_node(&node.name, Signal::KILL));
    remove_folders(&nodes[0].dir);
    let _running = federation.run_node(&nodes[0]);
    wait_for("the node to need an admin", || nodes[0].status()["viewNeedsAdmin"] == true);

    federation.hydra(&["admin", "remove-node", &nodes[1].name]).succeeds();
    wait_for("the node to be ready", || nodes[0].is_ready());
    assert_eq!(federation.hydra(&["query", "files", "--json"]).json(), json!([]));
}
