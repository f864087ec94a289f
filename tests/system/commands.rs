//! The demo, `hydra local`, logs and completions.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, test_kill_process};

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], demo_heals_fetches_and_leaves_nothing_behind);
    suite.once(&[], demo_cleans_up_on_ctrl_c);
    suite.once(&[], local_up_in_the_foreground_stops_on_ctrl_c_wherever_its_folder_is);
    suite.once(&[], local_up_restarts_only_what_is_down_and_never_drops_a_node);
    suite.once(&[], node_logs_json_and_stops_cleanly_on_sigterm);
    suite.once(&[], completions_name_the_commands);
}

fn has_ended(pid: u32) -> bool {
    test_kill_process(Pid::from_raw(pid as i32).unwrap()).is_err()
}

fn demo_heals_fetches_and_leaves_nothing_behind() {
    let home = tempfile::tempdir().unwrap();
    let shown = hydra(home.path()).args(["demo", "--json"]).env("TMPDIR", home.path()).json();
    assert_eq!(shown["sha256"], sha256sum(env!("CARGO_BIN_EXE_hydra").as_ref()));
    let (before, after) = (shown["holders"].as_array().unwrap(), shown["holders_after"].as_array().unwrap());
    assert_eq!((before.len(), after.len()), (3, 3));
    assert!(before.contains(&shown["killed"]) && !after.contains(&shown["killed"]));
    assert_eq!(fs::read_dir(home.path()).unwrap().count(), 0);
    hydra(home.path()).args(["demo", "absent"]).fails_with("cannot read absent");
}

fn demo_cleans_up_on_ctrl_c() {
    let home = tempfile::tempdir().unwrap();
    let mut demo = hydra(home.path())
        .arg("demo")
        .env("TMPDIR", home.path())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("Inserting")));
    let dir = fs::read_dir(home.path()).unwrap().next().unwrap().unwrap().path();
    let status = hydra(home.path()).args(["local", "status", "--json", "--dir"]).arg(dir).json();
    let nodes: Vec<Node> = serde_json::from_value(status["nodes"].clone()).unwrap();
    signal(demo.id(), Signal::INT);
    assert_eq!(demo.wait().unwrap().code(), Some(130));
    wait_for("the processes to end", || {
        nodes.iter().flat_map(|node| [node.pid, node.forwarder_pid]).flatten().all(has_ended)
    });
    assert_eq!(fs::read_dir(home.path()).unwrap().count(), 0);
}

fn local_up_in_the_foreground_stops_on_ctrl_c_wherever_its_folder_is() {
    let home = tempfile::tempdir().unwrap();
    let dir = format!("my lab #1/{}", "deep/".repeat(30));
    let local = |command: &str| {
        let mut local = hydra(home.path());
        local.args(["local", command, "--dir", &dir, "--json"]);
        local
    };
    local("status").fails_with("holds no federation");
    let mut up =
        local("up").args(["--nodes", "2"]).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(up.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("Running")));
    let nodes = hydra(home.path())
        .args(["query", "nodes", "--json"])
        .env("HYDRA_CONFIG", format!("{dir}/client.yaml"))
        .finish();
    signal(up.id(), Signal::INT);
    assert!(up.wait().unwrap().success());
    assert_eq!(serde_json::from_slice::<Vec<serde_json::Value>>(&nodes.stdout).unwrap().len(), 2);
    assert!(local("status").json()["nodes"].as_array().unwrap().iter().all(|node| node["pid"].is_null()));
}

fn local_up_restarts_only_what_is_down_and_never_drops_a_node() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    let before = federation.nodes();
    assert!(before[0].face.starts_with("tcp4://127.0.0.1:") && before[0].is_ready());
    federation.end_node("node2.local", Signal::KILL);
    let squatter = std::net::TcpListener::bind(before[1].http.strip_prefix("http://").unwrap()).unwrap();
    federation.up();
    drop(squatter);
    let after = federation.nodes();
    assert_eq!((after[0].pid, after[1].forwarder_pid), (before[0].pid, before[1].forwarder_pid));
    assert!(after[1].is_ready() && after[1].http != before[1].http);
    federation.hydra(&["local", "up", "--detach", "--nodes", "1"]).fails_with("could lose files");
}

fn node_logs_json_and_stops_cleanly_on_sigterm() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.end_node("node1.local", Signal::TERM);
    let node = federation.node("node1.local");
    let config = fs::read_to_string(node.file("node.yaml")).unwrap().replace("format: plain", "format: json");
    fs::write(node.file("json.yaml"), config).unwrap();
    let process = federation.spawn(&["node", "--config", node.file("json.yaml").to_str().unwrap()]);
    wait_for("the node to be ready", || node.is_ready());
    signal(process.id(), Signal::TERM);
    let output = process.finish();
    assert!(output.status.success());
    let lines =
        output.stderr.lines().map(|line| serde_json::from_str::<serde_json::Value>(&line.unwrap()).unwrap());
    assert_eq!(lines.last().unwrap()["message"], "stopped");
}

fn completions_name_the_commands() {
    let home = tempfile::tempdir().unwrap();
    for shell in ["bash", "zsh", "fish"] {
        let script = String::from_utf8(hydra(home.path()).args(["completions", shell]).succeeds()).unwrap();
        assert!(["insert", "new-version", "detach"].iter().all(|word| script.contains(word)), "{shell}");
    }
}
