//! Nodes, forwarders, disks and clients that fail.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Child;

use rustix::process::Signal;

use crate::rig::*;

/// A size larger than what a client fetches ahead, so that a fetch whose output is not read stops in the middle.
pub const LONG: usize = 44 * MIB;

pub fn register(suite: &mut Suite) {
    suite.in_every_setup(&[], dead_holders_copy_is_made_again_and_is_whole);
    suite.in_every_setup(&[], fetch_carries_on_when_holders_die);
    suite.in_every_setup(&[], insert_carries_on_when_its_coordinator_dies);
    suite.in_every_setup(&[], interrupted_insert_and_fetch_resume);
    suite.in_every_setup(&[], acknowledged_file_survives_every_process_being_killed);
    suite.in_every_setup(&[], deleted_file_stays_deleted_when_a_holder_returns);
    suite.once(&[], wiped_disk_voids_its_copies_and_they_are_made_again);
    suite.once(&[], damaged_bytes_never_reach_the_user);
    suite.once(&[], forwarder_whose_node_is_dead_still_serves_reads);
    suite.once(&[], leaving_node_has_left_only_when_its_files_are_safe_elsewhere);
}

/// Starts a fetch to a pipe and reads its first byte, after which it waits for the rest to be read.
pub fn begin_fetch(federation: &Federation, name: &str, options: &[&str]) -> Child {
    let mut fetch = federation.spawn(&[&["fetch", name, "-"], options].concat());
    fetch.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    fetch
}

/// Starts an insert from a pipe, and waits until the nodes have stored part of `first_part`.
pub fn begin_insert(federation: &Federation, name: &str, first_part: &[u8], options: &[&str]) -> Child {
    let stored = || federation.nodes().iter().map(Node::stored_bytes).sum::<usize>();
    let (before, mut insert) =
        (stored(), federation.spawn(&[&["insert", "-", name, "--json"], options].concat()));
    insert.stdin.as_mut().unwrap().write_all(first_part).unwrap();
    // The client may still hold one block of input and one offer, so not all of the first part is stored.
    wait_for("the first part to be stored", || stored() > before + 3 * (first_part.len() - 8 * MIB));
    insert
}

fn dead_holders_copy_is_made_again_and_is_whole(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let bytes = random_bytes(1, 4 * MIB);
    let before = federation.insert("/lab/a", &bytes);
    federation.kill(&before[0]);
    wait_for(
        "the repair",
        || matches!(federation.holders("/lab/a"), now if now.len() == 3 && !now.contains(&before[0])),
    );
    before[1..].iter().for_each(|holder| federation.kill(holder));
    federation.assert_holds("/lab/a", &bytes);
}

fn fetch_carries_on_when_holders_die(setup: Setup) {
    let federation = Federation::start(setup, 3);
    let bytes = random_bytes(1, LONG);
    let holders = federation.insert("/lab/a", &bytes);
    let fetch = begin_fetch(&federation, "/lab/a", &[]);
    federation.kill(&holders[0]);
    // A paused node answers nothing and closes nothing, like a machine that lost power.
    signal(federation.node(&holders[1]).pid.unwrap(), Signal::STOP);
    assert!(fetch.succeeds() == bytes[1..]);
}

fn insert_carries_on_when_its_coordinator_dies(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let bytes = random_bytes(1, 20 * MIB);
    let mut insert = begin_insert(&federation, "/lab/a", &bytes[..12 * MIB], &[]);
    federation.kill("node1.local");
    insert.stdin.take().unwrap().write_all(&bytes[12 * MIB..]).unwrap();
    insert.succeeds();
    wait_for("every copy", || federation.holders("/lab/a").len() == 3);
    federation.assert_holds("/lab/a", &bytes);
}

fn interrupted_insert_and_fetch_resume(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let bytes = random_bytes(1, 24 * MIB);
    let mut insert = begin_insert(&federation, "/lab/a", &bytes[..20 * MIB], &[]);
    insert.kill().unwrap();
    insert.wait().unwrap();
    assert_eq!(federation.listed(&["files"]), [""; 0]);
    let resumed = federation.insert_command("/lab/a", &bytes).json();
    assert!(resumed["sent_bytes"].as_u64().unwrap() < 17 * MIB as u64, "{resumed}");

    let withheld = bytes[12 * MIB..].first_chunk().copied();
    let link = Link::to(&federation.nodes()[0].face, Faults { withheld, ..Faults::default() });
    fs::create_dir(federation.path("out")).unwrap();
    let fetch =
        federation.spawn(&["fetch", "/lab/a", "out", "--face", &link.face, "--data-path", "forwarder"]);
    let found = || {
        fs::read_dir(federation.path("out")).unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>()
    };
    let is_begun = |path: &PathBuf| path.metadata().is_ok_and(|part| part.len() > 8 * MIB as u64);
    wait_for("part of the file", || found().iter().any(is_begun));
    signal(fetch.id(), Signal::INT);
    assert_eq!(fetch.finish().status.code(), Some(130));
    assert!(!federation.path("out/a").exists());

    fs::File::options().write(true).open(&found()[0]).unwrap().write_all_at(b"scribble", 100).unwrap();
    let resumed = federation.hydra(&["fetch", "/lab/a", "out", "--json"]).json();
    assert!(resumed["received_bytes"].as_u64().unwrap() < 17 * MIB as u64, "{resumed}");
    assert_eq!(found(), [federation.path("out/a")]);
    assert!(fs::read(federation.path("out/a")).unwrap() == bytes);
}

fn acknowledged_file_survives_every_process_being_killed(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let (nodes, bytes) = (federation.nodes(), random_bytes(1, 2 * MIB));
    federation.insert_command("/lab/a", &bytes).succeeds();
    nodes.iter().for_each(|node| signal(node.pid.unwrap(), Signal::KILL));
    nodes.iter().for_each(|node| federation.kill(&node.name));
    fs::remove_dir_all(nodes[0].dir.join("index")).unwrap();
    federation.up();
    federation.assert_holds("/lab/a", &bytes);
    wait_for("every copy", || federation.holders("/lab/a").len() == 3);
}

fn deleted_file_stays_deleted_when_a_holder_returns(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let away = federation.insert("/lab/gone", b"gone").remove(0);
    federation.kill(&away);
    federation.hydra(&["delete", "/lab/gone"]).succeeds();
    federation.insert("/lab/new", b"new");
    federation.up();
    for _ in 0..2 {
        for node in federation.nodes() {
            assert_eq!(federation.listed(&["files", "--face", &node.face]), ["/lab/new"]);
        }
        federation.down();
        federation.up();
    }
}

fn wiped_disk_voids_its_copies_and_they_are_made_again() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let bytes = random_bytes(1, 2 * MIB);
    federation.insert("/lab/a", &bytes);
    federation.kill("node1.local");
    fs::remove_dir_all(federation.node("node1.local").dir).unwrap();
    federation.up();
    wait_for("the new disk to be filled", || federation.node("node1.local").stored_bytes() > bytes.len());
    wait_for("every copy", || federation.holders("/lab/a").len() == 3);
    ["node2.local", "node3.local"].into_iter().for_each(|name| federation.kill(name));
    federation.assert_holds("/lab/a", &bytes);
}

fn damaged_bytes_never_reach_the_user() {
    let bytes = random_bytes(1, 4 * MIB);
    // A read makes the nodes mend what they can, so each number of damaged copies needs a federation of its own.
    let with_damaged_copies = |count: usize| {
        let federation = Federation::start(Setup::DEFAULT, 3);
        federation.insert("/lab/a", &bytes);
        for node in &federation.nodes()[..count] {
            let pack = fs::File::options().write(true).open(node.dir.join("packs/00000001.pack")).unwrap();
            (1..200).for_each(|step| pack.write_all_at(b"rot", (MIB + step * 10_000) as u64).unwrap());
        }
        federation
    };
    with_damaged_copies(2).assert_holds("/lab/a", &bytes);
    let federation = with_damaged_copies(3);
    federation.hydra(&["fetch", "/lab/a"]).fails_with("damaged");
    assert!(!federation.path("a").exists());
}

fn forwarder_whose_node_is_dead_still_serves_reads() {
    let federation = Federation::start(Setup { direct: false, ..Setup::DEFAULT }, 4);
    federation.insert("/lab/a", b"content");
    federation.end_node("node1.local", Signal::KILL);
    assert_eq!(
        federation.hydra(&["fetch", "/lab/a", "-", "--face", &federation.nodes()[0].face]).succeeds(),
        b"content"
    );
    federation.insert("/lab/b", b"through the next face");
}

fn leaving_node_has_left_only_when_its_files_are_safe_elsewhere() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let state = || federation.hydra(&["query", "nodes", "--json"]).json()[0]["state"].take();
    federation.insert("/lab/a", b"content");
    let live = federation.node("node1.local").file("live.yaml");
    fs::write(&live, "drain: true").unwrap();
    wait_for("it to begin leaving", || state() == "Leaving");
    // Two other nodes cannot hold three copies.
    let holders = federation.insert_command("/lab/b", b"later").json()["holders"].take();
    assert_eq!((holders, state()), (serde_json::json!(["node2.local", "node3.local"]), "Leaving".into()));

    federation.hydra(&["local", "up", "--detach", "--nodes", "4"]).succeeds();
    wait_for("it to have left", || state() == "Left");
    assert_eq!(federation.holders("/lab/a").len(), 4);
    fs::remove_file(live).unwrap();
    wait_for("it to stay after all", || state() == "Active");
}
