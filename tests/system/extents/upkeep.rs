//! Repair, trim, drain and rebalance, extent by extent.

use super::*;
use crate::durability::{compact, logged, wait_until_safe};

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], true, file_survives_two_lost_nodes_and_all_the_others_repair_it);
    suite.once(&[], report_and_status_follow_the_weakest_part);
    suite.once(&[], drain_a_new_disk_and_a_rebalance_move_extents);
}

fn file_survives_two_lost_nodes_and_all_the_others_repair_it(setup: Setup) {
    let federation = Federation::of_small_nodes(setup, &[64; 6]);
    let (bytes, nodes) = (random_bytes(1, 40 * MIB), federation.nodes());
    federation.insert("/lab/a", &bytes);
    nodes[4..].iter().for_each(|node| federation.kill(&node.name));
    federation.assert_holds("/lab/a", &bytes);

    federation.wait_until_missed(2);
    federation.wait_for_three_copies("/lab/a");
    let repairers = nodes[..4].iter().filter(|node| logged(node, "made a copy") > 0).count();
    assert!(repairers >= 3, "only {repairers} nodes made copies");
    federation.up();
    wait_until_safe(&federation);
    federation.wait_for_three_copies("/lab/a");
    nodes[..2].iter().for_each(|node| federation.kill(&node.name));
    federation.assert_holds("/lab/a", &bytes);
}

fn report_and_status_follow_the_weakest_part() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[64; 4]);
    federation.insert_command("/lab/a", &random_bytes(1, 24 * MIB)).args(["--copies", "2"]).succeeds();
    let (nodes, spread) = (federation.nodes(), federation.spread("/lab/a"));
    let shares = spread["nodes"].as_array().unwrap();
    assert_eq!(shares.iter().map(|share| number(share, "bytes")).sum::<usize>(), 2 * 24 * MIB);
    assert_eq!((&spread["weakest_copies"], federation.holders("/lab/a").len()), (&2.into(), 2));
    assert_eq!(nodes[0].api("files/lab/a")["spread"], spread);
    // The operator restarts a node only while nothing on it would be left with too few copies.
    wait_for("the counts", || nodes[0].series("hydra_extents") == spread["extents"].as_u64());
    for (member, share) in nodes[0].status()["nodes"].as_array().unwrap().iter().zip(shares) {
        assert_eq!((&member["filesAtRisk"], &member["extents"]), (&1.into(), &share["extents"]));
    }

    // With no room anywhere, nothing is repaired.
    federation.set_capacities(&[0; 4]);
    nodes[1..].iter().for_each(|node| federation.kill(&node.name));
    wait_for("the loss to be seen", || nodes[0].status()["filesUnavailable"] == 1);
    federation.wait_until_missed(3);
    let left = federation.spread("/lab/a");
    assert_eq!(number(&left, "bytes_unavailable"), 24 * MIB - number(&shares[0], "bytes"));
    assert_eq!((&left["weakest_copies"], &left["extents_short"]), (&0.into(), &spread["extents"]));
    assert_eq!(federation.hydra(&["query", "files", "--json"]).json()[0]["holders"], serde_json::json!([]));
    let screen = String::from_utf8(federation.hydra(&["query", "file", "/lab/a"]).succeeds()).unwrap();
    assert!(screen.contains("has no live copy") && screen.contains("not answering"), "{screen}");
}

fn drain_a_new_disk_and_a_rebalance_move_extents() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[64; 4]);
    let (bytes, moved) = (random_bytes(1, 20 * MIB), federation.node("node4.local"));
    federation.insert("/lab/a", &bytes);
    let has_share = || federation.spread("/lab/a")["nodes"].to_string().contains(&moved.name);
    assert!(has_share());
    federation.hydra(&["admin", "drain", &moved.name, "--wait"]).succeeds();
    federation.kill(&moved.name);
    wait_for("the node to be missed", || !federation.nodes()[0].sees_alive(&moved.name));
    assert_eq!(federation.spread("/lab/a")["weakest_copies"], 3);

    federation.hydra(&["admin", "undrain", &moved.name]).succeeds();
    fs::remove_dir_all(&moved.dir).unwrap();
    federation.up();
    wait_for("the old disk to be forgotten", || !has_share());
    federation.hydra(&["admin", "rebalance"]).succeeds();
    wait_for("the new disk to get extents", || moved.stored_bytes() > 4 * MIB);
    federation.wait_for_three_copies("/lab/a");

    // A node that starts from a snapshot knows which extents belong to a version.
    compact(&federation);
    federation.kill("node1.local");
    fs::remove_dir_all(federation.node("node1.local").dir).unwrap();
    federation.up();
    federation.node("node1.local").wait_for_log("loaded a snapshot");
    federation.wait_for_three_copies("/lab/a");
    federation.assert_holds("/lab/a", &bytes);
}
