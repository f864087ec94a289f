//! Compaction of the logs, and nodes that join or return after it.

use std::time::Duration;

use rustix::process::Signal;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], false, joiner_that_is_killed_twenty_times_ends_with_its_peers_view);
    suite.once(&[], node_that_left_returns_after_its_deletes_are_forgotten_and_none_comes_back);
    suite.once(&[], lost_checkpoint_is_made_good_from_the_others);
}

fn fill(federation: &Federation, count: usize) {
    (0..count).for_each(|number| drop(federation.insert(&format!("/lab/{number}"), b"x")));
}

/// Makes the nodes compact all that has been logged so far.
pub fn compact(federation: &Federation) {
    let nodes: Vec<_> = federation.nodes().into_iter().filter(|node| node.pid.is_some()).collect();
    let rounds = |node: &Node| logged(node, "compacted the logs");
    // A round of compaction that is under way may have begun before the last delete, so wait for two rounds.
    let wanted: Vec<_> = nodes.iter().map(|node| rounds(node) + 2).collect();
    nodes.iter().for_each(|node| fs::write(node.file("live.yaml"), "upkeep: {compactLogsAfter: 1}").unwrap());
    wait_for("compaction", || {
        federation.insert("/churn", b"x");
        federation.hydra(&["delete", "/churn"]).succeeds();
        nodes.iter().zip(&wanted).all(|(node, wanted)| rounds(node) >= *wanted)
    });
}

fn listing_at(federation: &Federation, node: &str) -> Value {
    federation.hydra(&["query", "files", "--json", "--face", &federation.node(node).face]).json()
}

fn joiner_that_is_killed_twenty_times_ends_with_its_peers_view(setup: Setup) {
    let federation = Federation::start(setup, 3);
    federation.plant((0..2000).map(|number| format!("/lab/{number}")));
    federation.up();
    wait_for("compaction", || federation.nodes().iter().all(|node| logged(node, "compacted the logs") > 0));
    federation.hydra(&["delete", "/seed"]).succeeds();
    // Let the node create its folder and enrol, and then remove its packs, so that it must load the view again.
    federation.hydra(&["local", "up", "--detach", "--nodes", "4"]).succeeds();
    let joiner = federation.node("node4.local");
    federation.end_node(&joiner.name, Signal::KILL);
    fs::remove_dir_all(joiner.dir.join("packs")).unwrap();

    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20 {
        let before = logged(&joiner, "started");
        let _killed = federation.run_node(&joiner);
        wait_for("the joiner to start", || logged(&joiner, "started") > before);
        std::thread::sleep(Duration::from_millis(rng.u64(..500)));
    }
    federation.up();
    assert!(logged(&joiner, "loading a snapshot") >= 2);
    wait_for("the same view", || {
        listing_at(&federation, &joiner.name) == listing_at(&federation, "node1.local")
    });
    assert_eq!(listing_at(&federation, &joiner.name).as_array().unwrap().len(), 2000);
    federation.hydra(&["fetch", "/lab/299", "-", "--face", &joiner.face]).succeeds();
}

fn node_that_left_returns_after_its_deletes_are_forgotten_and_none_comes_back() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    fill(&federation, 6);
    federation.hydra(&["admin", "drain", "node4.local", "--wait"]).succeeds();
    federation.kill("node4.local");
    (0..5).for_each(|number| drop(federation.hydra(&["delete", &format!("/lab/{number}")]).succeeds()));
    compact(&federation);

    federation.hydra(&["admin", "undrain", "node4.local"]).succeeds();
    federation.up();
    wait_for("a snapshot", || logged(&federation.node("node4.local"), "loaded a snapshot") > 0);
    for node in federation.nodes() {
        wait_for("the one file", || federation.listed(&["files", "--face", &node.face]) == ["/lab/5"]);
    }
}

fn lost_checkpoint_is_made_good_from_the_others() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    fill(&federation, 5);
    compact(&federation);
    let node = federation.node("node1.local");
    federation.end_node(&node.name, Signal::TERM);
    let mut spoiled = 0;
    for path in fs::read_dir(node.dir.join("packs")).unwrap().map(|pack| pack.unwrap().path()) {
        let mut pack = fs::read(&path).unwrap();
        let is_page = |record: &[u8]| record.starts_with(&[0xd7, b'H', b'R', 14]) && record[12] == b'p';
        let pages: Vec<_> =
            pack.windows(13).enumerate().filter(|(_, bytes)| is_page(bytes)).map(|(at, _)| at).collect();
        pages.iter().for_each(|at| pack[at + 30] ^= 1);
        spoiled += pages.len();
        fs::write(path, pack).unwrap();
    }
    assert!(spoiled > 0);
    let exported =
        federation.hydra(&["export", node.dir.to_str().unwrap(), "out", "--prefix", "/lab", "--json"]).json();
    assert_eq!(
        (exported["files"].as_u64(), exported["catalogue_is_damaged"].as_bool()),
        (Some(5), Some(true))
    );
    federation.up();
    wait_until_safe(&federation);
    ["node2.local", "node3.local"].iter().for_each(|other| federation.kill(other));
    (0..5).for_each(|number| federation.assert_holds(&format!("/lab/{number}"), b"x"));
}
