//! Small files, which are published with one command.

use std::fs;

use hydra_client::InsertOptions;
use hydra_protocol::names::AddedVerb;
use rustix::process::Signal;

use crate::rig::*;

const ONE_COMMAND: &str = "hydra_small_inserts_total";

pub fn register(suite: &mut Suite) {
    suite.in_every_setup(&[], small_file_takes_one_command_and_a_larger_one_an_upload);
    suite.once(&[], refused_small_insert_publishes_nothing);
    suite.once(&[], small_insert_whose_reply_is_lost_makes_one_version);
}

fn small_file_takes_one_command_and_a_larger_one_an_upload(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let nodes = federation.nodes();
    let count = || nodes.iter().map(|node| node.metric(ONE_COMMAND)).sum::<usize>();
    // With the longest name the manifest leaves too little of the packet, and the same file needs an upload.
    let long_name = format!("/{}", "f".repeat(31)).repeat(32);
    let cases = [
        ("/lab/0", 0, 1),
        ("/lab/1", 4096, 1),
        ("/lab/2", 5120, 1),
        ("/lab/3", 5121, 0),
        (&long_name, 5120, 0),
    ];
    for (name, size, commands) in cases {
        let (bytes, before) = (random_bytes(size as u64, size), count());
        assert_eq!(federation.insert(name, &bytes).len(), 3);
        assert_eq!(count() - before, commands, "{size} bytes");
        federation.assert_holds(name, &bytes);
    }

    let (before, first) = (count(), random_bytes(4096, 4096));
    assert_eq!(federation.insert_command("/lab/1", &first).json()["unchanged"], true);
    federation.insert_command("/lab/1", b"other").fails_with("--new-version");
    federation.assert_holds("/lab/1", &first);
    federation.insert_command("/lab/1", b"other").args(["--new-version", "--encrypt"]).succeeds();
    federation.assert_holds("/lab/1", b"other");
    assert_eq!(count() - before, 1);
}

fn refused_small_insert_publishes_nothing() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.insert("/lab/before", b"x");
    let nodes = federation.nodes();
    // They still count as alive, so the coordinator tries them.
    nodes[1..].iter().for_each(|node| signal(node.pid.unwrap(), Signal::STOP));
    let refused = federation.insert_command("/lab/refused", b"y").args(["--face", &nodes[0].face]).finish();
    nodes[1..].iter().for_each(|node| signal(node.pid.unwrap(), Signal::CONT));
    let complaint = String::from_utf8_lossy(&refused.stderr);
    assert!(complaint.contains("1 of 3 nodes is reachable and 2 copies are required"), "{complaint}");

    // Each node logs this insert, so anything that it had logged before would now be known.
    wait_for("the nodes to answer", || nodes[1..].iter().all(|node| nodes[0].sees_alive(&node.name)));
    federation.insert("/lab/after", b"z");
    assert_eq!(federation.listed(&["files"]), ["/lab/after", "/lab/before"]);
}

fn small_insert_whose_reply_is_lost_makes_one_version() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.insert("/lab/a", b"first");
    let stand_in = federation.stand_in_that_loses_replies_to(AddedVerb::Put);
    let mut settings = federation.settings();
    settings.faces = vec![stand_in.face.parse().unwrap()];
    let client = block_on(hydra_client::Client::connect(&settings)).unwrap();
    let (mut options, path) = (InsertOptions::default(), federation.path("second"));
    options.new_version = true;
    fs::write(&path, b"second").unwrap();

    let inserted = block_on(client.insert(&path, &"/lab/a".parse().unwrap(), options)).unwrap();
    assert!(!inserted.unchanged && inserted.file.holders.len() >= 2);
    assert_eq!(federation.nodes()[0].metric(ONE_COMMAND), 2);
    assert_eq!(federation.report("/lab/a").versions.len(), 2);
    federation.assert_holds("/lab/a", b"second");
}
