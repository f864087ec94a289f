//! Nodes that have left and been switched off, as when a site scales down.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], node_that_has_left_comes_off_the_roster_and_its_name_can_return);
    suite.once(&[RELEASED], departed_node_of_the_first_release_holds_up_no_feature_and_can_return);
}

const LEAVER: &str = "node3.local";

fn is_on_roster(federation: &Federation, name: &str) -> bool {
    federation.policy()["roster"].as_array().unwrap().contains(&name.into())
}

/// Drains a node through its `live.yaml`, switches it off, and waits until it is off the roster.
fn scale_down(federation: &Federation, node: &Node) {
    fs::write(node.file("live.yaml"), "drain: true").unwrap();
    wait_for("the others to see that it has left", || {
        federation.nodes().iter().filter(|other| other.pid.is_some()).all(|other| {
            let seen = other.status()["nodes"].as_array().cloned().unwrap_or_default();
            seen.iter().any(|member| member["name"] == node.name && member["state"] == "Left")
        })
    });
    assert!(is_on_roster(federation, &node.name));
    federation.kill(&node.name);
    fs::write(node.file("live.yaml"), "{}").unwrap();
    wait_for("it to come off the roster", || !is_on_roster(federation, &node.name));
    assert_eq!(federation.policy()["departed"], json!([node.name]));
}

fn run_with_forwarder(node: &Node, hydra: impl Fn(&[&str]) -> Command) -> [Running; 2] {
    ["forwarder", "node"].map(|role| {
        let mut server = hydra(&[role, "--config"]);
        let log = node.append_to_log(role);
        Running(server.arg(node.file(&format!("{role}.yaml"))).stderr(log).spawn().unwrap())
    })
}

fn assert_takes_copies(federation: &Federation, name: &str) {
    wait_for("an insert", || {
        federation.insert_command(name, b"x").args(["--copies", "3"]).finish().status.success()
    });
    wait_for("it to take a copy", || federation.holders(name).iter().any(|holder| holder == LEAVER));
    let policy = federation.policy();
    assert_eq!((&policy["departed"], &policy["revocations"]), (&json!([]), &json!([])));
    assert!(is_on_roster(federation, LEAVER));
}

fn node_that_has_left_comes_off_the_roster_and_its_name_can_return() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    federation.declare("{heartbeat: 200ms, copies: 2}");
    let node = federation.node(LEAVER);
    federation.insert("/lab/kept", b"kept");
    federation.insert("/lab/deleted", b"deleted");
    scale_down(&federation, &node);

    // It returns with its folder, after the others have forgotten a delete.
    federation.hydra(&["delete", "/lab/deleted"]).succeeds();
    crate::durability::compact(&federation);
    federation.kill_noc();
    let by_hand = run_with_forwarder(&node, |arguments| federation.hydra(arguments));
    wait_for("it to hear from its peers that it is shut out", || {
        node.get("/readyz").is_some_and(|(_, reason)| reason.contains("revoked"))
    });
    drop(by_hand);
    federation.up();
    // From here on another node is dead, which is no reason to take it off the roster.
    federation.kill("node4.local");
    assert_takes_copies(&federation, "/lab/returned");
    wait_for("its view", || node.is_ready());
    assert_eq!(federation.listed(&["files", "--node", LEAVER]), ["/lab/kept", "/lab/returned"]);

    // It returns with an empty volume.
    federation.hydra(&["delete", "/lab/returned"]).succeeds();
    scale_down(&federation, &node);
    assert!(is_on_roster(&federation, "node4.local"));
    fs::remove_dir_all(&node.dir).unwrap();
    federation.up();
    federation.kill("node4.local");
    assert_takes_copies(&federation, "/lab/anew");
    federation.assert_holds("/lab/kept", b"kept");
}

fn departed_node_of_the_first_release_holds_up_no_feature_and_can_return() {
    let federation = Federation::start_from(RELEASED_HYDRA.as_ref(), Setup::DEFAULT, 3);
    federation.declare("{heartbeat: 200ms, copies: 2}");
    ["node1.local", "node2.local"].iter().for_each(|name| federation.kill(name));
    federation.kill_noc();
    federation.up();
    let feature = || -> Value { federation.node("node1.local").status()["features"][0].take() };
    wait_for("the old node to hold the feature up", || feature()["lacking"] == json!([LEAVER]));

    scale_down(&federation, &federation.node(LEAVER));
    wait_for("the feature", || feature()["on"] == true && feature()["lacking"] == json!([]));
    let _by_hand = run_with_forwarder(&federation.node(LEAVER), |arguments| federation.released(arguments));
    assert_takes_copies(&federation, "/lab/returned");
}
