//! The first release and this one in one federation.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use hydra_protocol::features::{FIRST_RELEASE, NAME_LOCKS, RELEASE, SUPPORTED};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::durability::{compact, logged, wait_until_safe};
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(
        &[RELEASED, READS],
        true,
        federation_is_upgraded_node_by_node_under_a_reader_and_a_writer,
    );
    suite.on_each_forwarder(&[RELEASED, READS], true, half_old_and_half_new_federation_does_the_main_job);
    suite.once(&[RELEASED], node_and_noc_that_go_back_to_the_first_release_work_and_damage_nothing);
}

#[derive(Clone, Copy, Debug)]
enum Release {
    Old,
    New,
}

const BOTH: [Release; 2] = [Release::Old, Release::New];

impl Release {
    fn hydra(self, federation: &Federation, arguments: &[&str]) -> Command {
        match self {
            Self::Old => federation.released(arguments),
            Self::New => federation.hydra(arguments),
        }
    }

    /// Stops a node and its forwarder, and starts both from this release.
    fn install(self, federation: &Federation, node: &str) {
        federation.end_node(node, Signal::TERM);
        federation.kill_forwarder(node);
        self.start_what_is_down(federation);
    }

    fn start_what_is_down(self, federation: &Federation) {
        self.hydra(federation, &["local", "up", "--detach"]).succeeds();
    }
}

/// Four nodes of the first release, to which its client has given real files of every kind.
fn old_federation_with_files(setup: Setup) -> Federation {
    let federation = Federation::start_from(Path::new(RELEASED_HYDRA), setup, 4);
    let insert =
        |arguments: &[&str]| federation.released(&["insert", "--wait", "all"]).args(arguments).succeeds();
    insert(&[&example("reads/reads_2.fq.gz"), "/lab/reads"]);
    insert(&[&example("reads/reads_1.fq.gz"), "/lab/reads", "--new-version"]);
    insert(&[&example("reads"), "/lab/run"]);
    insert(&[&example("reference/lambda_virus.fa.gz"), "/lab/private", "--encrypt"]);
    insert(&[&example("reads/longreads.fq.gz"), "/lab/deleted"]);
    federation.released(&["delete", "/lab/deleted"]).succeeds();
    federation
}

fn example(path: &str) -> String {
    format!("{EXAMPLES}/{path}")
}

/// Each name that refers to a single file, with the path of that file's expected content.
const FILES: [(&str, &str); 3] = [
    ("/lab/reads", "reads/reads_1.fq.gz"),
    ("/lab/run/longreads.fq.gz", "reads/longreads.fq.gz"),
    ("/lab/private", "reference/lambda_virus.fa.gz"),
];

/// Checks the first files through one node, with one client.
fn assert_serves_the_files(federation: &Federation, client: Release, node: &Node) {
    let run = |arguments: &[&str]| client.hydra(federation, &[arguments, &["--face", &node.face]].concat());
    for (name, path) in FILES {
        assert!(
            run(&["fetch", name, "-"]).succeeds() == fs::read(example(path)).unwrap(),
            "{name} at {}",
            node.name
        );
    }
    assert_eq!(
        run(&["query", "file", "/lab/reads", "--json"]).json()["versions"].as_array().unwrap().len(),
        2
    );
    run(&["fetch", "/lab/deleted", "-"]).fails_with("no file has that name");
}

/// A reader and a writer, who each use the two clients in turn.
#[derive(Default)]
struct Load {
    is_over: AtomicBool,
    reads: AtomicUsize,
    written: Mutex<Vec<u64>>,
    failures: Mutex<Vec<String>>,
}

impl Load {
    fn rounds(&self) -> impl Iterator<Item = (u64, Release)> {
        (0..).zip(BOTH.into_iter().cycle()).take_while(|_| !self.is_over.load(Ordering::Relaxed))
    }

    fn read(&self, federation: &Federation) {
        for ((_, client), (name, path)) in self.rounds().zip(FILES.into_iter().cycle()) {
            let output = client.hydra(federation, &["fetch", name, "-"]).finish();
            if !output.status.success() || output.stdout != fs::read(example(path)).unwrap() {
                let error = String::from_utf8_lossy(&output.stderr);
                self.failures.lock().unwrap().push(format!("{client:?} client, {name}: {error}"));
            }
            self.reads.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// An insert may fail while its holder restarts. Only those that succeed are recorded, and checked later.
    fn write(&self, federation: &Federation) {
        for (number, client) in self.rounds() {
            fs::write(federation.path("next"), written_bytes(number)).unwrap();
            if client
                .hydra(federation, &["insert", "next", &format!("/written/{number}")])
                .finish()
                .status
                .success()
            {
                self.written.lock().unwrap().push(number);
            }
        }
    }

    fn wait_for_more(&self) {
        let done = || (self.reads.load(Ordering::Relaxed), self.written.lock().unwrap().len());
        let (reads, writes) = done();
        wait_for("more reads and writes", || done().0 >= reads + 2 && done().1 >= writes + 2);
    }
}

/// Ends the load when the case does, even by a panic.
struct StopOnDrop<'a>(&'a Load);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Ordering::Relaxed);
    }
}

fn written_bytes(number: u64) -> Vec<u8> {
    // Every other file is small enough for one command.
    random_bytes(number, if number.is_multiple_of(2) { 1000 } else { 100_000 })
}

/// The status of every feature, if all are alike.
fn every_feature(on: bool, lacking: &[&str]) -> Value {
    SUPPORTED.iter().map(|name| json!({"name": name, "on": on, "lacking": lacking})).collect()
}

fn features(federation: &Federation) -> Value {
    federation.hydra(&["status", "--json"]).json()["features"].take()
}

fn federation_is_upgraded_node_by_node_under_a_reader_and_a_writer(setup: Setup) {
    let (federation, load) = (old_federation_with_files(setup), Load::default());
    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&load);
        scope.spawn(|| load.read(&federation));
        scope.spawn(|| load.write(&federation));
        for node in federation.nodes() {
            load.wait_for_more();
            Release::New.install(&federation, &node.name);
        }
        assert_eq!(features(&federation), every_feature(false, &[]));
        federation.kill_noc();
        Release::New.start_what_is_down(&federation);
        wait_for("the feature", || {
            federation.hydra(&["status", "--require-feature", NAME_LOCKS]).finish().status.success()
        });
        load.wait_for_more();
    });
    assert_eq!(*load.failures.lock().unwrap(), [""; 0]);

    wait_until_safe(&federation);
    let written = load.written.lock().unwrap();
    written
        .iter()
        .for_each(|number| federation.assert_holds(&format!("/written/{number}"), &written_bytes(*number)));
    BOTH.into_iter().for_each(|client| assert_serves_the_files(&federation, client, &federation.nodes()[0]));
    println!(
        "{} reads, none failed; {} inserts, none lost",
        load.reads.load(Ordering::Relaxed),
        written.len()
    );
}

fn half_old_and_half_new_federation_does_the_main_job(setup: Setup) {
    let federation = old_federation_with_files(setup);
    federation.kill_noc();
    ["node1.local", "node2.local"].iter().for_each(|node| Release::New.install(&federation, node));
    // The old nodes would ignore the trash, so it waits for them. The other setting shows that the file has been read.
    federation.declare("{trashFor: 1h, keepVersions: 9}");
    assert!(federation.policy()["trashFor"].is_null());
    let nodes = federation.nodes();
    let (new, old) = (&nodes[0], &nodes[3]);
    assert_shows_who_holds_the_feature_up(&federation, new, old);

    for (client, (node, other)) in
        BOTH.into_iter().flat_map(|client| [(client, (new, old)), (client, (old, new))])
    {
        assert_serves_the_files(&federation, client, node);
        let (name, path) = (format!("/mixed/{client:?}/{}", node.name), example("reads/reads_2.fq.gz"));
        let run = |arguments: &[&str], at: &Node| {
            client.hydra(&federation, &[arguments, &["--face", &at.face]].concat())
        };
        run(&["insert", &path, &name, "--wait", "all"], node).succeeds();
        wait_for("the other release to list it", || {
            run(&["query", "file", &name], other).finish().status.success()
        });
        assert!(run(&["fetch", &name, "-"], other).succeeds() == fs::read(&path).unwrap());
        run(&["delete", &name], other).succeeds();
        run(&["query", "file", &name], node).fails_with("no file has that name");
    }

    // What needs a feature says who holds it up. The rest works through either release.
    for node in [new, old] {
        let run = |arguments: &[&str]| federation.hydra(&[arguments, &["--face", &node.face]].concat());
        run(&["mv", "/lab/reads", "/moved"]).fails_with("it is held up by node3.local, node4.local");
        assert_eq!(run(&["du", "/lab", "--json"]).json()["versions"], 4);
        let name = format!("/brief/{}", node.name);
        federation.insert(&name, b"x");
        wait_for("the delete", || {
            run(&["delete", "-r", "/brief", "--yes", "--purge"]).finish().status.success()
        });
    }

    // Each release loses a disk, loads a snapshot, and is given its copies again.
    compact(&federation);
    for (node, release) in [(new, Release::New), (old, Release::Old)] {
        federation.kill(&node.name);
        wait_for("the copies to be made elsewhere", || {
            FILES.iter().step_by(2).all(|(name, _)| matches!(federation.holders(name), now if now.len() == 3 && !now.contains(&node.name)))
        });
        fs::remove_dir_all(&node.dir).unwrap();
        release.start_what_is_down(&federation);
        wait_for("a snapshot", || logged(node, "loaded a snapshot") > 0);
        wait_until_safe(&federation);
        BOTH.into_iter().for_each(|client| assert_serves_the_files(&federation, client, node));
    }
}

fn assert_shows_who_holds_the_feature_up(federation: &Federation, new: &Node, old: &Node) {
    let held_up = "name-locks is off: it is held up by node3.local, node4.local";
    let expected =
        json!([[RELEASE, []], [RELEASE, []], [FIRST_RELEASE, SUPPORTED], [FIRST_RELEASE, SUPPORTED]]);
    let shown = |nodes: Value| {
        nodes.as_array().unwrap().iter().map(|n| json!([n["release"], n["holds_up"]])).collect::<Value>()
    };
    wait_for("the releases to be known", || {
        shown(serde_json::from_str(&new.get("/api/v1/nodes").unwrap().1).unwrap()) == expected
    });
    assert!(new.get("/metrics").unwrap().1.contains("hydra_feature_lacking_nodes{feature=\"name-locks\"} 2"));
    for node in [new, old] {
        let run = |arguments: &[&str]| federation.hydra(&[arguments, &["--face", &node.face]].concat());
        assert_eq!(shown(run(&["query", "nodes", "--json"]).json()), expected);
        let screen = String::from_utf8(run(&["status"]).succeeds()).unwrap();
        assert!(screen.contains(held_up) && screen.contains(&format!("{FIRST_RELEASE} on node")), "{screen}");
        let required = run(&["status", "--require-feature", NAME_LOCKS]).finish();
        assert!(!required.status.success() && String::from_utf8_lossy(&required.stderr).contains(held_up));
    }
}

fn node_and_noc_that_go_back_to_the_first_release_work_and_damage_nothing() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    assert_eq!(features(&federation), every_feature(true, &[]));
    federation.insert("/lab/before", &written_bytes(1));
    compact(&federation);

    federation.kill_noc();
    Release::Old.install(&federation, "node1.local");
    wait_for("the node to be found out", || features(&federation) == every_feature(true, &["node1.local"]));
    federation.released(&["admin", "pin", "/lab"]).succeeds();
    federation.insert("/lab/meanwhile", &written_bytes(2));
    compact(&federation);

    federation.kill_noc();
    Release::New.install(&federation, "node1.local");
    wait_for("the feature", || features(&federation) == every_feature(true, &[]));
    ["node2.local", "node3.local"].iter().for_each(|other| federation.kill(other));
    federation.assert_holds("/lab/before", &written_bytes(1));
    federation.assert_holds("/lab/meanwhile", &written_bytes(2));
    let folders: Vec<_> = federation.nodes().into_iter().map(|node| node.dir).collect();
    federation.down();
    for (folder, release) in folders.iter().flat_map(|folder| BOTH.map(|release| (folder, release))) {
        assert_eq!(
            release.hydra(&federation, &["fsck", folder.to_str().unwrap(), "--json"]).json()["intact"],
            2
        );
    }
}
