//! The JSON of every command and HTTP route, and the metrics, from real federations.
//!
//! Each case gives a value to as many optional fields as it can, since a null says nothing of a field's type.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::{FileExt, symlink};
use std::process::Stdio;

use hydra_ndn::time::UnixTime;
use hydra_protocol::identity::{Identity, save_certificate};
use rustix::process::Signal;
use serde_json::Value;

use super::{Surface, json, metrics};
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], json_about_files_is_kept);
    suite.once(&[], json_of_sync_is_kept);
    suite.once(&[], json_and_metrics_of_nodes_are_kept);
    suite.once(&[], json_of_admin_and_enrolment_is_kept);
    suite.once(&[], json_of_the_noc_is_kept);
    suite.once(&[], json_of_the_demo_is_kept);
    suite.in_own_namespaces(&[Need::Fuse], json_of_a_mount_is_kept);
}

/// A federation, and what it has printed so far.
struct Recorder {
    federation: Federation,
    surface: Surface,
}

impl Recorder {
    fn start(nodes: usize) -> Self {
        Self { federation: Federation::start(Setup::DEFAULT, nodes), surface: Surface::default() }
    }

    fn command(&self, line: &str) -> std::process::Command {
        let mut command = self.federation.hydra(&["--json"]);
        command.args(line.split(' '));
        command
    }

    /// Describes the JSON of a command that succeeds.
    #[track_caller]
    fn run(&mut self, line: &str) -> Value {
        self.run_as(line, line)
    }

    /// Like [`Self::run`], for a line that differs from run to run, or that is run twice.
    #[track_caller]
    fn run_as(&mut self, label: &str, line: &str) -> Value {
        let printed = self.command(line).json();
        json::describe(&mut self.surface, &format!("hydra {label}"), &printed);
        printed
    }

    /// Describes the exit status of a command, and each piece of JSON that it prints.
    fn run_allowing_failure(&mut self, label: &str, line: &str) {
        let (output, source) = (self.command(line).finish(), format!("hydra {label}"));
        self.surface.add(&source, format!("exits with {}", output.status.code().unwrap()));
        for printed in serde_json::Deserializer::from_slice(&output.stdout).into_iter() {
            self.describe_event(&source, &printed.unwrap());
        }
    }

    /// Each kind of event has fields of its own.
    fn describe_event(&mut self, source: &str, printed: &Value) {
        let kind = printed["event"].as_str().map_or(String::new(), |event| format!(" ({event})"));
        json::describe(&mut self.surface, &format!("{source}{kind}"), printed);
    }

    #[track_caller]
    fn get(&mut self, node: &Node, path: &str) {
        let (code, body) = node.get(path).unwrap();
        self.surface.add(&format!("GET {path}"), format!("answers {code}"));
        json::describe(&mut self.surface, &format!("GET {path}"), &serde_json::from_str(&body).unwrap());
    }

    fn write(&self, name: &str, text: &str) {
        let path = self.federation.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
}

fn json_about_files_is_kept() {
    let mut recorder = Recorder::start(1);
    for name in ["a.csv", "tree/changed", "tree/deleted", "tree/folder/kept"] {
        recorder.write(name, "one");
    }
    symlink("changed", recorder.federation.path("tree/link")).unwrap();
    recorder.run("insert a.csv /lab/a --subject first --parent /lab/unpublished");
    recorder.run("insert tree /lab/run/tree --parent /lab/a");
    recorder.run("insert a.csv /lab/secret --encrypt");
    recorder.write("tree/changed", "two");
    fs::rename(recorder.federation.path("tree/deleted"), recorder.federation.path("tree/added")).unwrap();
    recorder.run("insert tree /lab/run/tree --new-version --keep 2 --parent /lab/a");
    for line in [
        "fetch /lab/a copy",
        "fetch /lab/run/tree/folder part",
        "ls /lab",
        "ls /lab/run/tree -R",
        "log /lab/run/tree",
        "diff /lab/run/tree",
        "share /lab/secret",
        "query files",
        "query prefix /lab/run",
        "query file /lab/a",
    ] {
        recorder.run(line);
    }
    let beside_the_file = recorder.command("fetch /lab/a -").finish().stderr;
    let printed = serde_json::from_slice(&beside_the_file).unwrap();
    json::describe(&mut recorder.surface, "hydra fetch /lab/a - (standard error)", &printed);

    let node = recorder.federation.node("node1.local");
    for path in [
        "/api/v1/files?prefix=/lab&search=a&limit=1",
        "/api/v1/files?after=/lab/a",
        "/api/v1/files/lab/a",
        "/api/v1/files/lab/absent",
        "/api/v1/files?limit=0",
        "/files/lab/run/tree",
        "/files/lab/secret",
    ] {
        recorder.get(&node, path);
    }
    recorder.run("rollback /lab/run/tree");
    recorder.run("delete /lab/a");
    recorder.surface.assert_keeps("json-files");
}

fn json_of_sync_is_kept() {
    let mut recorder = Recorder::start(1);
    recorder.write("a.csv", "one");
    recorder.write("mirror/blocked", "a local file that is in the way");
    for name in [
        "/lab/a",
        "/lab/b",
        "/lab/c",
        "/lab/blocked",
        "/lab/secret --encrypt --secret-file theirs --new-secret",
    ] {
        recorder.command(&format!("insert a.csv {name}")).succeeds();
    }
    recorder.run_allowing_failure("sync", "sync /lab mirror");
    recorder.command("delete /lab/a").succeeds();
    recorder.run_allowing_failure("sync --delete", "sync /lab mirror --delete");
    recorder.surface.assert_keeps("json-sync");
}

fn json_and_metrics_of_nodes_are_kept() {
    let mut recorder = Recorder::start(4);
    // At this rate a repair is still under way when it is asked about.
    for node in recorder.federation.nodes() {
        fs::write(node.file("live.yaml"), "upkeep: {repairRate: 64Ki}").unwrap();
    }
    let holders = recorder.federation.insert("/lab/a", &random_bytes(1, 8 * MIB));
    let spare = recorder.federation.nodes().into_iter().find(|node| !holders.contains(&node.name)).unwrap();
    for node in recorder.federation.nodes() {
        wait_for("each node to count every copy", || {
            let status = node.status();
            status["files"] == 1 && status["filesShort"] == 0
        });
    }
    for line in ["local up --detach", "local status", "query nodes", "status", "doctor"] {
        recorder.run(line);
    }
    recorder.run_as("doctor --node", &format!("doctor --node {}", spare.file("node.yaml").display()));
    recorder.run_allowing_failure("doctor --config absent", "doctor --config absent");
    recorder.get(&spare, "/status");
    recorder.get(&spare, "/api/v1/nodes");

    let victim = recorder.federation.node(holders.iter().max().unwrap());
    recorder.federation.kill(&victim.name);
    wait_for("a repair to show", || {
        let summary: Value = serde_json::from_str(&spare.get("/api/v1/summary").unwrap().1).unwrap();
        let is_repairing = summary["transfers"][0]["kind"] == "repair" && summary["copying"][0].is_object();
        is_repairing && recorder.federation.holders("/lab/a").len() == 2
    });
    let mut summary: Value = serde_json::from_str(&spare.get("/api/v1/summary").unwrap().1).unwrap();
    // Whether this node also coordinated the insert is a matter of chance.
    summary["transfers"].as_array_mut().unwrap().truncate(1);
    json::describe(&mut recorder.surface, "GET /api/v1/summary", &summary);
    recorder.run_as("status (a holder is dead)", "status");
    recorder.run_as("query file (a holder is dead)", "query file /lab/a");
    let mut exported = Surface::default();
    metrics::describe(&mut exported, &spare.get("/metrics").unwrap().1);

    recorder.run("local down");
    let dir = victim.dir.display();
    recorder.run_allowing_failure("fsck", &format!("fsck {dir}"));
    recorder.run_allowing_failure("export", &format!("export {dir} whole"));
    let packs = fs::read_dir(victim.dir.join("packs")).unwrap().map(|pack| pack.unwrap().path());
    let largest = packs.max_by_key(|pack| pack.metadata().unwrap().len()).unwrap();
    fs::File::options().write(true).open(largest).unwrap().write_all_at(b"rot", MIB as u64).unwrap();
    recorder.run_allowing_failure("fsck (a copy is damaged)", &format!("fsck {dir}"));
    recorder.run_allowing_failure("export (a copy is damaged)", &format!("export {dir} damaged"));
    recorder.surface.assert_keeps("json-nodes");
    exported.assert_keeps("metrics");
}

fn json_of_admin_and_enrolment_is_kept() {
    let mut recorder = Recorder::start(2);
    let other = Identity::new_anchor(&"/edu/other".parse().unwrap(), UnixTime::now());
    save_certificate(&recorder.federation.path("other.cert"), other.certificate()).unwrap();
    recorder.federation.declare(
        "{keepVersions: 5, expireUnusedAfter: 30d, queriesOff: [prefix], announce: [/lab], openNamespaces: [/open]}",
    );
    let invited = recorder.run("admin invite alice@example.edu /alice /old --code");
    recorder.write("invitation", invited["invitation"].as_str().unwrap());
    recorder.run("enroll invitation --config alice/client.yaml");
    recorder.federation.wait_for_policy();
    let alice = recorder.run("whoami --config alice/client.yaml");
    for line in ["admin users", "admin anchor", "admin invite-site clemson"] {
        recorder.run(line);
    }
    let revoke = format!("revoke {}", alice["certificate"].as_str().unwrap());
    let give = |recorder: &mut Recorder, order: &str| {
        recorder.run_as(&format!("admin {}", order.split(' ').next().unwrap()), &format!("admin {order}"));
    };
    for order in [
        "grant alice@example.edu --admin",
        "withdraw alice@example.edu /old --admin",
        "quota /alice 1Gi",
        "pin /alice",
        "accept-anchor other.cert /shared",
        "rebalance",
        "drain node2.local",
        &revoke,
    ] {
        give(&mut recorder, order);
    }
    recorder.federation.wait_for_policy();
    recorder.run("admin policy");
    recorder.run_as("whoami (revoked)", "whoami --config alice/client.yaml");
    for order in [
        "undrain node2.local",
        "drop-anchor /edu/other",
        "unpin /alice",
        "drop-quota /alice",
        "remove-user alice@example.edu",
        "close-site clemson",
        "remove-node node2.local",
        "readmit-node node2.local",
        "roll-anchor",
    ] {
        give(&mut recorder, order);
    }
    recorder.surface.assert_keeps("json-admin");
}

fn json_of_the_noc_is_kept() {
    let (home, mut surface) = (tempfile::tempdir().unwrap(), Surface::default());
    let mut init = hydra(home.path());
    init.args("noc init --json --dir noc --admin you@example.edu --listen 127.0.0.1:0".split(' '));
    json::describe(&mut surface, "hydra noc init", &init.json());

    let (path, http) = (home.path().join("noc/noc.yaml"), free_address());
    let mut config: Value = serde_yaml::from_slice(&fs::read(&path).unwrap()).unwrap();
    config["listen"]["http"] = http.to_string().into();
    fs::write(&path, config.to_string()).unwrap();
    let mut noc = hydra(home.path());
    let _noc = Running(noc.args(["noc", "--config", "noc/noc.yaml"]).stderr(Stdio::null()).spawn().unwrap());
    wait_for("the NOC to listen", || TcpStream::connect(http).is_ok());
    let (mut stream, mut response) = (TcpStream::connect(http).unwrap(), String::new());
    stream.write_all(b"GET /status HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    let status = serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap();
    json::describe(&mut surface, "GET /status", &status);
    surface.assert_keeps("json-noc");
}

fn json_of_the_demo_is_kept() {
    let (home, mut surface) = (tempfile::tempdir().unwrap(), Surface::default());
    fs::write(home.path().join("small"), "one").unwrap();
    let printed = hydra(home.path()).args(["demo", "small", "--json"]).env("TMPDIR", home.path()).json();
    json::describe(&mut surface, "hydra demo", &printed);
    surface.assert_keeps("json-demo");
}

fn json_of_a_mount_is_kept() {
    let mut recorder = Recorder::start(1);
    fs::create_dir(recorder.federation.path("mnt")).unwrap();
    let mut mount = Running(recorder.command("mount mnt").stdout(Stdio::piped()).spawn().unwrap());
    for line in BufReader::new(mount.0.stdout.take().unwrap()).lines() {
        let event: Value = serde_json::from_str(&line.unwrap()).unwrap();
        recorder.describe_event("hydra mount", &event);
        if event["event"] == "mounted" {
            signal(mount.0.id(), Signal::TERM);
        }
    }
    recorder.surface.assert_keeps("json-mount");
}
