//! Real file systems that fill up, and writes that fail.

use std::process::{Command, Stdio};

use rustix::process::Signal;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.in_own_namespaces(&[], excess_is_refused_up_front_and_a_full_node_fetches_deletes_and_restarts);
    suite.in_own_namespaces(&[], disk_that_someone_else_fills_loses_nothing_and_recovers);
    suite.in_own_namespaces(&[], node_on_a_shared_disk_leaves_its_share_free_and_says_so);
    suite.once(&[], holder_whose_writes_fail_drops_out_and_claims_nothing);
}

/// Three nodes, each on a file system of 100 MB.
fn on_small_disks() -> Federation {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.down();
    for node in federation.nodes() {
        let script =
            "mv data old && mkdir data && mount -t tmpfs -o size=100000000 small data && cp -a old/. data";
        Command::new("sh").args(["-c", script]).current_dir(node.file("")).succeeds();
    }
    federation.up();
    federation
}

fn excess_is_refused_up_front_and_a_full_node_fetches_deletes_and_restarts() {
    let federation = on_small_disks();
    let files: Vec<_> =
        (0..5).map(|number| (format!("/lab/{number}"), random_bytes(number, 30_000_000))).collect();
    let mut commands: Vec<_> =
        files.iter().map(|(name, bytes)| federation.insert_command(name, bytes)).collect();
    let start = |insert: &mut Command| insert.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let inserts: Vec<_> = commands.iter_mut().map(start).collect();
    let (mut stored, mut refused) = (Vec::new(), Vec::new());
    for (file, insert) in files.iter().zip(inserts) {
        let output = insert.finish();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() || error.contains("nodes have room"), "{error}");
        if output.status.success() { stored.push(file) } else { refused.push(file) }
    }
    // Two copies are enough for an OK, and three disks have room for nine.
    assert!((2..=4).contains(&stored.len()), "{} were stored", stored.len());
    assert!(federation.nodes().iter().all(|node| logged(node, "the disk failed") == 0));

    federation.down();
    federation.up();
    for (name, bytes) in stored {
        federation.assert_holds(name, bytes);
        federation.hydra(&["delete", name]).succeeds();
    }
    wait_for("the space", || federation.nodes().iter().all(|node| node.stored_bytes() < 3 * MIB));
    let (name, bytes) = refused[0];
    wait_for("room to be announced", || federation.insert_command(name, bytes).finish().status.success());
    federation.assert_holds(name, bytes);
}

fn disk_that_someone_else_fills_loses_nothing_and_recovers() {
    let federation = on_small_disks();
    let [before, during] = [1, 2].map(|seed| random_bytes(seed, 4 * MIB));
    federation.insert("/lab/before", &before);
    let full = federation.node("node3.local");
    assert!(fs::write(full.dir.join("filler"), vec![0; 100 * MIB]).is_err());
    federation.insert_command("/lab/during", &during).succeeds();
    assert!(!federation.holders("/lab/during").contains(&full.name));

    // The full node has missed that insert, unless its last pack had room for the messages. If it has missed it, it
    // must report that its view is incomplete.
    wait_for("the full node to read or to doubt", || {
        let status = full.status();
        status["files"] == 2 || status["viewNeedsAdmin"] == true
    });

    ["node1.local", "node2.local"].iter().for_each(|other| federation.kill(other));
    federation.assert_holds("/lab/before", &before);
    let missed = federation.hydra(&["query", "file", "/lab/during"]).finish();
    assert!(!String::from_utf8_lossy(&missed.stderr).contains("no file has that name"));
    fs::remove_file(full.dir.join("filler")).unwrap();
    wait_for("the third copy", || {
        // If the index failed on the full disk, restart the node as a liveness probe would.
        if full.get("/healthz").is_some_and(|(code, _)| code != 200) {
            federation.end_node(&full.name, Signal::KILL);
        }
        federation.up();
        federation.holders("/lab/during").len() == 3
    });
    ["node1.local", "node2.local"].iter().for_each(|other| federation.kill(other));
    federation.assert_holds("/lab/during", &during);
}

fn node_on_a_shared_disk_leaves_its_share_free_and_says_so() {
    let federation = on_small_disks();
    let node = federation.node("node3.local");
    federation.end_node(&node.name, Signal::TERM);
    fs::write(node.dir.join("filler"), vec![0; 85_000_000]).unwrap();
    fs::write(node.file("live.yaml"), "capacity: 50M").unwrap();
    let _running = federation.run_node_with(&node, &[("HYDRA_SHARED_DISK_RESERVE", "17")]);
    let words = "17% (16.2 MiB) must stay free; make room there, or set favor.reserve";
    node.wait_for_log(words);
    wait_for("the node", || node.is_ready());
    assert!(node.status()["spaceProblem"].as_str().unwrap().contains(words));
    assert_eq!(
        ["hydra_shared_disk_full", "hydra_store_free_bytes"].map(|name| node.series(name)),
        [Some(1), Some(0)]
    );
    federation.insert_command("/lab/a", &random_bytes(1, MIB)).succeeds();
    assert!(!federation.holders("/lab/a").contains(&node.name));

    // With a capacity as large as the disk, the node takes the disk for its own and keeps only a twentieth free.
    fs::write(node.file("live.yaml"), "capacity: 100M").unwrap();
    wait_for("the third copy", || federation.holders("/lab/a").contains(&node.name));
    assert!(node.status()["spaceProblem"].is_null());
}

fn holder_whose_writes_fail_drops_out_and_claims_nothing() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let failing = federation.node("node3.local");
    federation.end_node(&failing.name, Signal::TERM);
    // The node may not write any file larger than 8 MiB.
    let script = "trap '' XFSZ; ulimit -f 16384; exec \"$0\" node --config node.yaml >>node.log 2>&1";
    let mut node = Command::new("sh");
    let node = node.args(["-c", script, env!("CARGO_BIN_EXE_hydra")]).current_dir(failing.file(""));
    let mut node = Running(node.spawn().unwrap());
    wait_for("the node", || failing.is_ready());
    wait_until_safe(&federation);

    let bytes = random_bytes(1, 20 * MIB);
    federation.insert_command("/lab/a", &bytes).args(["--wait", "all"]).fails_with("File too large");
    federation.insert_command("/lab/a", &bytes).succeeds();
    assert_eq!(federation.holders("/lab/a"), ["node1.local", "node2.local"]);
    assert!(node.0.try_wait().unwrap().is_none());

    drop(node);
    federation.up();
    wait_for("the third copy", || federation.holders("/lab/a").len() == 3);
    ["node1.local", "node2.local"].iter().for_each(|other| federation.kill(other));
    federation.assert_holds("/lab/a", &bytes);
}
