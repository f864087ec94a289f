//! The order of syncs, as `strace` sees it.
//!
//! On ext4 any sync commits the journal for every file, so a power cut there cannot show that a
//! folder or a second file was left unsynced. Other file systems are less forgiving.

use std::process::{Command, Stdio};

use rustix::process::Signal;

use super::*;

pub fn register(suite: &mut Suite) {
    let needs = [Need::Program("strace")];
    suite.once(&needs, index_is_synced_before_a_pack_is_removed);
    suite.once(&needs, new_index_is_synced_before_fsck_puts_it_in_place);
    suite.once(&needs, every_folder_that_holds_a_new_anchor_is_synced);
}

/// A `hydra` command that runs under `strace`. The child process is `hydra` itself, and not the tracer.
fn traced(federation: &Federation, arguments: &[&str]) -> Command {
    let mut strace = federation.tool("strace");
    strace.args(["-D", "-ff", "-y", "--seccomp-bpf", "-o", "trace"]);
    strace.args(["-e", "trace=/^(fsync|fdatasync|unlink|rename|mkdir)", env!("CARGO_BIN_EXE_hydra")]);
    strace.args(arguments).env(hydra_client::discovery::SWITCH, "off");
    strace
}

/// Waits until some thread has made a call that `is_wanted`, and returns its calls up to that one.
fn calls_before(federation: &Federation, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let of_thread = |entry: fs::DirEntry| {
        let is_trace = entry.file_name().to_string_lossy().starts_with("trace.");
        let trace = is_trace.then(|| fs::read_to_string(entry.path()).unwrap())?;
        let count = trace.lines().position(&is_wanted)?;
        Some(trace.lines().take(count).map(String::from).collect())
    };
    let mut calls = None;
    wait_for("the call", || {
        calls = fs::read_dir(federation.path("")).unwrap().flatten().find_map(of_thread);
        calls.is_some()
    });
    calls.unwrap()
}

/// Checks that a path with each of these endings is synced after the last successful call that has `since` in it.
#[track_caller]
fn assert_synced(calls: &[String], since: &str, endings: &[&str]) {
    let later = calls.rsplit(|call| call.contains(since) && call.ends_with("= 0")).next().unwrap();
    for ending in endings {
        let is_sync = |call: &String| call.starts_with("fsync(") && call.contains(&format!("{ending}>"));
        assert!(later.iter().any(is_sync), "{ending} is not synced in {calls:#?}");
    }
}

fn index_is_synced_before_a_pack_is_removed() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let node = federation.node("node1.local");
    federation.insert_command("/lab/a", &random_bytes(1, MIB)).succeeds();
    federation.end_node(&node.name, Signal::TERM);
    let mut command = traced(&federation, &["node", "--config", node.file("node.yaml").to_str().unwrap()]);
    let _node = Running(command.stderr(Stdio::null()).spawn().unwrap());
    wait_for("the delete", || federation.hydra(&["delete", "/lab/a"]).finish().status.success());

    let calls = calls_before(&federation, |call| call.starts_with("unlink") && call.contains(".pack"));
    assert_synced(&calls, ".pack>", &["/index/db", "/index"]);
}

fn new_index_is_synced_before_fsck_puts_it_in_place() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let node = federation.node("node1.local");
    federation.down();
    traced(&federation, &["fsck", node.dir.to_str().unwrap(), "--repair"]).succeeds();
    let calls =
        calls_before(&federation, |call| call.starts_with("rename") && call.matches("/index\"").count() == 2);
    assert_synced(&calls, ".pack>", &["/index/db", "/index/conf", "/index"]);
}

fn every_folder_that_holds_a_new_anchor_is_synced() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    traced(&federation, &["noc", "init", "--dir", "outer/inner", "--admin", "admin@example.org"]).succeeds();
    let calls = calls_before(&federation, |call| call.starts_with("rename") && call.contains("/noc.yaml"));
    let home = federation.path("").canonicalize().unwrap();
    assert_synced(&calls, "\"outer\"", &[home.to_str().unwrap()]);
    assert_synced(&calls, "\"outer/inner\"", &["/outer"]);
    assert_synced(&calls, "\"outer/inner/anchor\"", &["/outer/inner", "/outer/inner/anchor"]);
}
