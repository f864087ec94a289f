//! Extra copies, damaged copies, and copies on the wrong nodes.

use std::time::{Duration, Instant};

use super::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], false, returning_holder_keeps_its_copy_and_the_extra_one_goes);
    suite.once(&[], damage_met_by_a_read_is_mended);
    suite.once(&[], scrub_finds_damage_that_nobody_reads);
    suite.once(&[], rebalance_fills_new_nodes_only_when_asked_and_within_the_rate);
    suite.once(&[], next_node_repairs_when_the_first_is_full);
    suite.once(&[], repair_carries_on_when_a_source_dies);
}

fn returning_holder_keeps_its_copy_and_the_extra_one_goes(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let bytes = random_bytes(1, 2 * MIB);
    let holders = federation.insert("/lab/a", &bytes);
    federation.kill(&holders[0]);
    wait_for(
        "the repair",
        || matches!(federation.holders("/lab/a"), now if now.len() == 3 && now != holders),
    );
    federation.up();
    wait_for("the extra copy to be given up", || {
        federation.nodes().iter().filter(|node| node.stored_bytes() > MIB).count() == 3
    });
    wait_for("three holders", || federation.holders("/lab/a").len() == 3);
    assert_eq!(logged(&federation.node(&holders[0]), "made a copy"), 0);
    federation.assert_holds("/lab/a", &bytes);
}

fn assert_mended(federation: &Federation, holders: &[String], bytes: &[u8]) {
    holders[1..].iter().for_each(|holder| federation.kill(holder));
    federation.assert_holds("/lab/a", bytes);
}

fn damage_met_by_a_read_is_mended() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let bytes = random_bytes(1, MIB);
    let holders = federation.insert("/lab/a", &bytes);
    let damaged = federation.node(&holders[0]);
    damage_largest_pack(&damaged);
    wait_for("a read to meet the damage", || {
        federation.assert_holds("/lab/a", &bytes);
        logged(&damaged, "mended a copy") > 0
    });
    assert_mended(&federation, &holders, &bytes);
}

fn scrub_finds_damage_that_nobody_reads() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let bytes = random_bytes(1, MIB);
    let holders = federation.insert("/lab/a", &bytes);
    let damaged = federation.node(&holders[0]);
    damage_largest_pack(&damaged);
    fs::write(damaged.file("live.yaml"), "upkeep: {scrubEvery: 1s}").unwrap();
    wait_for("the scrub", || logged(&damaged, "mended a copy") > 0);
    assert_mended(&federation, &holders, &bytes);
}

fn rebalance_fills_new_nodes_only_when_asked_and_within_the_rate() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let files: Vec<_> =
        (0..12).map(|number| (format!("/lab/{number}"), random_bytes(number, MIB / 4))).collect();
    files.iter().for_each(|(name, bytes)| drop(federation.insert(name, bytes)));
    federation.hydra(&["local", "up", "--detach", "--nodes", "4"]).succeeds();
    set_upkeep(&federation, "{repairRate: 256Ki}");
    let newcomer = federation.node("node4.local");
    let holders = || files.iter().map(|(name, _)| federation.holders(name)).collect::<Vec<_>>();
    wait_until_safe(&federation);
    assert!(!holders().concat().contains(&newcomer.name));

    let asked = Instant::now();
    federation.hydra(&["admin", "rebalance"]).succeeds();
    wait_for("the rebalance", || {
        let is_over =
            logged(&newcomer, "made a copy") > 0 && !status(&federation).to_string().contains("rebalance");
        is_over && holders().iter().all(|holders| holders.len() == 3)
    });
    let moved = holders().concat().iter().filter(|holder| **holder == newcomer.name).count();
    assert!(moved >= 3, "the new node took {moved} of 12 files");
    assert!(asked.elapsed() > Duration::from_secs(moved as u64 - 1));
    files.iter().for_each(|(name, bytes)| federation.assert_holds(name, bytes));
}

fn next_node_repairs_when_the_first_is_full() {
    let federation = Federation::start(Setup::DEFAULT, 5);
    let holders = federation.insert("/lab/a", &random_bytes(1, MIB));
    let spare: Vec<_> = federation.nodes().into_iter().filter(|node| !holders.contains(&node.name)).collect();
    // Each spare node is made full in turn, so in one of the two rounds the full node is the best-ranked one.
    for (full, lost) in spare.iter().zip(&holders) {
        fs::write(full.file("live.yaml"), "capacity: 1Ki").unwrap();
        federation.kill(lost);
        wait_for(
            "the repair",
            || matches!(federation.holders("/lab/a"), now if now.len() == 3 && !now.contains(lost)),
        );
        fs::remove_file(full.file("live.yaml")).unwrap();
    }
}

fn repair_carries_on_when_a_source_dies() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    set_upkeep(&federation, "{repairRate: 2Mi}");
    let bytes = random_bytes(1, 40 * MIB);
    let holders = federation.insert("/lab/a", &bytes);
    let spare = federation.nodes().into_iter().find(|node| !holders.contains(&node.name)).unwrap();
    federation.kill(&holders[0]);
    wait_for("part of the copy", || spare.stored_bytes() > MIB);
    federation.kill(&holders[1]);
    assert_eq!(logged(&spare, "made a copy"), 0);
    fs::remove_file(spare.file("live.yaml")).unwrap();
    spare.wait_for_log("made a copy");
    federation.kill(&holders[2]);
    federation.assert_holds("/lab/a", &bytes);
}
