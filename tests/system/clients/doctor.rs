//! `hydra doctor`, with one thing wrong at a time.

use std::fs;
use std::process::Command;
use std::time::Duration;

use hydra_client::Settings;
use hydra_ndn::time::UnixTime;
use hydra_protocol::identity::{Identity, save_certificate};
use rustix::process::Signal;
use serde_json::Value;

use crate::rig::*;

const HOUR: Duration = Duration::from_secs(3600);

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], true, doctor_finds_what_is_wrong_with_a_client);
    suite.once(&[], doctor_finds_what_is_wrong_with_a_node);
    suite.once(&[Need::Program("faketime")], doctor_finds_a_wrong_clock);
}

/// Checks that the problems found are exactly `expected`, that each comes with advice, and that the exit status
/// agrees.
#[track_caller]
fn assert_finds(doctor: &mut Command, expected: &[(&str, &str, &str)]) {
    let output = doctor.arg("--json").finish();
    let findings: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    let problems: Vec<_> = findings.iter().filter(|finding| finding["outcome"] != "ok").collect();
    assert_eq!(problems.len(), expected.len(), "{findings:#?}");
    for (found, (outcome, check, words)) in problems.iter().zip(expected) {
        let is_as_expected =
            found["outcome"] == *outcome && found["check"] == *check && found["advice"].is_string();
        assert!(is_as_expected && found["detail"].as_str().unwrap().contains(words), "{found:#}");
    }
    assert_eq!(output.status.success(), expected.iter().all(|(outcome, ..)| *outcome != "failed"));
}

fn doctor_finds_what_is_wrong_with_a_client(setup: Setup) {
    let (federation, now) = (Federation::start(setup, 2), UnixTime::now());
    let (good, nodes) = (federation.settings(), federation.nodes());
    let doctor = |settings: Settings| {
        fs::write(federation.path("client.yaml"), serde_yaml::to_string(&settings).unwrap()).unwrap();
        federation.hydra(&["doctor", "--config", "client.yaml"])
    };
    assert_finds(&mut doctor(good.clone()), &[]);
    assert_finds(
        &mut federation.hydra(&["doctor", "--config", "absent"]),
        &[("failed", "settings", "absent")],
    );
    let nowhere = format!("unix://{}", federation.path("absent.sock").display());
    assert_finds(doctor(good.clone()).args(["--face", &nowhere]), &[("failed", "forwarder", "absent.sock")]);
    let misspelt = Settings { prefix: "/hdyra".parse().unwrap(), ..good.clone() };
    assert_finds(&mut doctor(misspelt), &[("failed", "route", "no node answers under /hdyra (no route)")]);

    save_certificate(&federation.path("other"), Identity::new_anchor(&good.prefix, now).certificate())
        .unwrap();
    let mistrusting = Settings { anchor: "other".into(), ..good.clone() };
    assert_finds(&mut doctor(mistrusting), &[("failed", "anchor", "not signed by this trust anchor")]);
    let user = good.prefix.user(&"admin@localhost".parse().unwrap());
    federation.anchor().issue(&user, now - HOUR * 2, HOUR).save(&federation.path("old")).unwrap();
    let expired = Settings { identity: Some("old".into()), ..good.clone() };
    assert_finds(&mut doctor(expired), &[("failed", "certificate", "expired at")]);

    // A port that takes connections and never answers, as a firewall's proxy may.
    let blocked = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("tcp4://{}", blocked.local_addr().unwrap());
    fs::write(nodes[1].file("live.yaml"), format!("external: {{direct: '{address}'}}")).unwrap();
    wait_for("the address to spread", || nodes[0].status()["nodes"][1]["direct"] == address);
    assert_finds(
        &mut doctor(good.clone()),
        &[("warning", "direct face", &format!("node2.local at {address}"))],
    );

    federation.kill("node2.local");
    wait_for("the node to be dead", || !nodes[0].sees_alive("node2.local"));
    assert_finds(&mut doctor(good), &[("failed", "nodes", "1 of 2 are alive, and an insert needs 2")]);
}

fn doctor_finds_what_is_wrong_with_a_node() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    let node = federation.node("node1.local");
    let doctor = || federation.hydra(&["doctor", "--node", node.file("node.yaml").to_str().unwrap()]);
    assert_finds(&mut doctor(), &[]);
    federation.end_node(&node.name, Signal::TERM);
    assert_finds(&mut doctor(), &[("failed", "node", "does not answer through its forwarder")]);

    fs::remove_dir_all(node.dir.join("identity")).unwrap();
    fs::write(federation.dir().join("invitation"), "hydra-invitation-1:AAAA").unwrap();
    federation.kill("node2.local");
    let peers = ("warning", "peers", "none answers");
    assert_finds(
        &mut doctor(),
        &[peers, ("failed", "certificate", "has not enrolled"), ("failed", "invitation", "damaged")],
    );
    federation.kill_forwarder(&node.name);
    assert_finds(&mut doctor(), &[("failed", "forwarder", "nfd.sock")]);
}

fn doctor_finds_a_wrong_clock() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    for (offset, outcome, words) in
        [("+2m", "warning", "ahead of the nearest node"), ("-30d", "failed", "behind")]
    {
        let mut doctor = federation.tool("faketime");
        doctor.args([
            "-m",
            "--exclude-monotonic",
            "-f",
            offset,
            env!("CARGO_BIN_EXE_hydra"),
            "doctor",
            "--config",
        ]);
        assert_finds(doctor.arg(federation.dir().join("client.yaml")), &[(outcome, "clock", words)]);
    }
}
