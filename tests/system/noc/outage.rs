//! The NOC stopped, and restored.

use std::fs;

use rustix::process::Signal;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], true, everything_but_enrolment_goes_on_without_the_noc);
    suite.once(&[], noc_restored_from_an_old_backup_undoes_nothing);
}

fn everything_but_enrolment_goes_on_without_the_noc(setup: Setup) {
    let federation = Federation::start(setup, 4);
    federation.enrol("alice", "/lab");
    fs::write(federation.path("later"), federation.admin(&["invite", "bob@example.edu"])).unwrap();
    let policy = federation.policy();
    federation.kill_noc();

    federation.insert_by("alice", "/lab/a").succeeds();
    let holders = federation.holders("/lab/a");
    federation.kill(&holders[0]);
    wait_for(
        "the repair",
        || matches!(federation.holders("/lab/a"), now if now.len() == 3 && !now.contains(&holders[0])),
    );
    let restarted = federation.node(&holders[1]);
    federation.end_node(&restarted.name, Signal::KILL);
    let by_hand = federation.run_node(&restarted);
    wait_for("the node to restart", || restarted.is_ready());
    federation.assert_holds("/lab/a", b"/lab/a");
    assert_eq!(federation.policy(), policy);
    federation.by("bob", &["enroll", "later"]).fails_with("the NOC cannot be reached");

    drop(by_hand);
    federation.up();
    federation.by("bob", &["enroll", "later"]).succeeds();
    assert_eq!(federation.policy(), policy);
}

fn noc_restored_from_an_old_backup_undoes_nothing() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let registry = federation.dir().join("noc/registry");
    federation.enrol("mallory", "/lab");
    let backup = fs::read(&registry).unwrap();
    federation.enrol("alice", "/lab");
    federation.admin(&["remove-user", "mallory@example.edu"]);
    let version = federation.policy()["version"].as_u64();

    // With the nodes down the NOC has nobody to catch up with, and serves the old policy to them.
    federation.down();
    fs::write(&registry, backup).unwrap();
    federation.up();
    assert!(federation.nodes().iter().all(|node| node.status()["policyVersion"].as_u64() >= version));
    federation.insert_by("mallory", "/lab/m").fails_with("is revoked");

    federation.kill_noc();
    federation.up();
    federation.admin(&["grant", "alice@example.edu", "/more"]);
    federation.insert_by("alice", "/more/a").succeeds();
    federation.insert_by("mallory", "/lab/m").fails_with("is revoked");
}
