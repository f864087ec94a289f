//! Locks under the rules of NFS, and on folders that cannot be written.

use std::path::Path;
use std::process::Command;

use super::*;

const COMPILER: Need = Need::Program("cc");

pub fn register(suite: &mut Suite) {
    suite.once(&[COMPILER], federation_on_nfs_starts_again_and_each_folder_has_one_user);
    suite.once(&[COMPILER], second_sync_or_fetch_on_nfs_is_refused);
    suite.in_own_namespaces(&[COMPILER], fsck_and_export_work_on_a_read_only_folder);
}

/// Returns a way to make `hydra` commands whose locks follow the rules of NFS, as do their children's.
fn on_nfs(federation: &Federation) -> impl Fn(&[&str]) -> Command {
    fs::write(federation.path("nfs_locks.c"), include_str!("nfs_locks.c")).unwrap();
    federation.tool("cc").args(["-shared", "-fPIC", "-o", "nfs_locks.so", "nfs_locks.c"]).succeeds();
    move |arguments| {
        let mut command = federation.hydra(arguments);
        command.env("LD_PRELOAD", federation.path("nfs_locks.so"));
        command
    }
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn federation_on_nfs_starts_again_and_each_folder_has_one_user() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.insert_command("/lab/a", b"x").succeeds();
    let (hydra, node) = (on_nfs(&federation), federation.node("node1.local"));
    hydra(&["local", "down"]).succeeds();
    hydra(&["fsck", text(&node.dir)]).succeeds();
    hydra(&["fsck", text(&node.dir), "--repair"]).succeeds();
    hydra(&["local", "up", "--detach"]).succeeds();
    federation.assert_holds("/lab/a", b"x");

    let mut config: Value = serde_yaml::from_slice(&fs::read(node.file("node.yaml")).unwrap()).unwrap();
    config["listen"] = serde_json::json!({"direct": free_address(), "http": free_address()});
    fs::write(node.file("second.yaml"), config.to_string()).unwrap();
    hydra(&["node", "--config", text(&node.file("second.yaml"))]).fails_with("another node is using");
    hydra(&["fsck", text(&node.dir)]).fails_with("stop the node first");
    hydra(&["export", text(&node.dir), "out"]).fails_with("stop the node first");
    hydra(&["noc", "--config", text(&federation.dir().join("noc/noc.yaml"))]).fails_with("another NOC");
}

fn second_sync_or_fetch_on_nfs_is_refused() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let hydra = on_nfs(&federation);
    fs::create_dir(federation.path("tree")).unwrap();
    fs::write(federation.path("tree/a"), random_bytes(1, 4 * MIB)).unwrap();
    hydra(&["insert", "tree", "/tree"]).succeeds();
    federation.insert_command("/lab/a", b"x").succeeds();

    let mut follow = hydra(&["sync", "/lab", "mirror", "--follow"]);
    let _follower = Running(follow.stdout(std::process::Stdio::null()).spawn().unwrap());
    wait_for("the first sync", || federation.path("mirror/a").exists());
    hydra(&["sync", "/lab", "mirror"]).fails_with("another sync is running");

    for (name, destination) in [("/tree", "copy"), ("/tree/a", "file")] {
        let outage = Some((2 * MIB, std::time::Duration::from_secs(600)));
        let link = Link::to(&federation.nodes()[0].face, Faults { outage, ..Faults::default() });
        let mut stalled = hydra(&["fetch", name, destination, "--data-path", "forwarder"]);
        let stalled = Running(stalled.args(["--face", &link.face]).spawn().unwrap());
        wait_for("the first fetch to stall", || link.has_gone_down());
        hydra(&["fetch", name, destination]).fails_with("another fetch is writing it");
        drop(stalled);
        hydra(&["fetch", name, destination]).succeeds();
    }
    let mut names = fs::read_dir(federation.path("")).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.find(|name| name.to_string_lossy().starts_with(".hydra-")), None);
}

fn fsck_and_export_work_on_a_read_only_folder() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.insert_command("/lab/a", b"x").succeeds();
    let (hydra, node) = (on_nfs(&federation), federation.node("node1.local"));
    let mount = "mkdir mounted && mount --bind \"$0\" mounted && mount -o remount,bind,ro mounted";
    federation.tool("sh").args(["-c", mount, text(&node.dir)]).succeeds();
    hydra(&["fsck", "mounted"]).fails_with("stop the node first");
    federation.down();

    let reads = |into: &str| {
        assert_eq!(hydra(&["fsck", "mounted", "--json"]).json()["intact"], 1);
        assert_eq!(hydra(&["export", "mounted", into, "--json"]).json()["files"], 1);
    };
    reads("with-lock");
    // A backup may have left the lock out.
    fs::remove_file(node.dir.join("lock")).unwrap();
    reads("without-lock");

    // In a user namespace that maps no user, file permissions apply to root too.
    federation.tool("chmod").args(["-R", "a-w", text(&node.dir)]).succeeds();
    let mut fsck = federation.tool("unshare");
    fsck.args(["--user", env!("CARGO_BIN_EXE_hydra"), "fsck", text(&node.dir)]).succeeds();
    federation.tool("chmod").args(["-R", "u+w", text(&node.dir)]).succeeds();
}
