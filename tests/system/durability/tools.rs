//! `hydra status`, `hydra fsck` and `hydra export`, and folders that were copied.

use std::process::{Command, Stdio};

use rustix::process::Signal;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], status_says_how_safe_the_data_is);
    suite.once(&[], fsck_finds_damage_and_rebuilds_a_lost_or_scrambled_index);
    suite.once(&[], files_are_exported_from_one_folder_with_no_federation);
    suite.once(&[], node_started_from_a_copy_of_a_live_folder_is_reported);
    suite.once(&[], folder_from_a_backup_is_reported_and_can_join_again);
    suite.once(&[], file_that_survives_only_in_a_restored_folder_is_served_and_copied_again);
}

fn status_says_how_safe_the_data_is() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let holders = federation.insert("/lab/a", b"x");
    wait_until_safe(&federation);
    let screen = String::from_utf8(federation.hydra(&["status", "--check"]).succeeds()).unwrap();
    assert!(screen.starts_with("SAFE: ") && screen.lines().count() <= 24, "{screen}");
    for job in ["repair", "trim", "sync", "scrub", "mend", "reclaim"] {
        assert!(screen.contains(&format!("  {job}  ")), "{screen}");
    }

    let in_full = String::from_utf8(federation.hydra(&["status", "--workers"]).succeeds()).unwrap();
    let workers = status(&federation)["nodes"][0]["jobs"].as_array().unwrap().clone();
    assert!(workers.len() > 6);
    for name in workers.iter().map(|worker| worker["name"].as_str().unwrap()) {
        assert!(
            screen.contains(&format!(" {name}")) && in_full.contains(&format!("  {name}  ")),
            "{name}: {screen}"
        );
    }

    let spare = federation.nodes().into_iter().find(|node| !holders.contains(&node.name)).unwrap();
    fs::write(spare.file("live.yaml"), "capacity: 0").unwrap();
    for (holder, state) in holders.iter().zip(["degraded", "at risk", "unavailable"]) {
        federation.kill(holder);
        wait_for(state, || status(&federation)["state"] == state);
    }
    assert_eq!(federation.hydra(&["status", "--check"]).finish().status.code(), Some(1));
}

fn fsck_finds_damage_and_rebuilds_a_lost_or_scrambled_index() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let bytes = random_bytes(1, MIB);
    federation.insert("/lab/a", &bytes);
    let node = federation.node("node1.local");
    let fsck =
        |options: &[&str]| federation.hydra(&[&["fsck", node.dir.to_str().unwrap()], options].concat());
    let complaint = || String::from_utf8(fsck(&[]).finish().stderr).unwrap();
    fsck(&[]).fails_with("stop the node first");
    federation.hydra(&["fsck", "."]).fails_with("it has no packs");
    federation.end_node(&node.name, Signal::TERM);
    assert_eq!(fsck(&["--json"]).json()["intact"], 1);

    let (index, database) = (node.dir.join("index"), node.dir.join("index/db"));
    let scramble = || fs::write(&database, random_bytes(2, MIB)).unwrap();
    for spoil in [&scramble as &dyn Fn(), &|| fs::remove_dir_all(&index).unwrap()] {
        spoil();
        assert!(complaint().contains("the index is lost or damaged"), "{}", complaint());
        fsck(&["--repair"]).succeeds();
        fsck(&[]).succeeds();
    }

    damage_largest_pack(&node);
    assert!(complaint().contains("the folder is damaged"), "{}", complaint());
    assert_eq!(fsck(&["--repair", "--json"]).json()["damaged"][0]["name"], "/lab/a");
    federation.up();
    wait_for("the mending", || logged(&node, "mended a copy") > 0);
    federation.down();
    assert_eq!(fsck(&["--json"]).json()["intact"], 1);
}

fn files_are_exported_from_one_folder_with_no_federation() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let [old, new] = [1, 2].map(|seed| random_bytes(seed, MIB));
    let first =
        federation.insert_command("/lab/réads 1.bam", &old).args(["--wait", "all"]).json()["version"].take();
    federation.insert_command("/lab/réads 1.bam", &new).args(["--wait", "all", "--new-version"]).succeeds();
    ["/lab/empty", "/gone", "/other", "/other/inner"]
        .iter()
        .for_each(|name| drop(federation.insert(name, b"")));
    federation.hydra(&["delete", "/gone"]).succeeds();
    let dir = federation.node("node2.local").dir;
    federation.down();
    fs::remove_dir_all(dir.join("index")).unwrap();

    let export = |options: &[&str]| federation.hydra(&[&["export", dir.to_str().unwrap()], options].concat());
    assert_eq!(export(&["out", "--json"]).json()["files"], 5);
    let read = |name: &str| fs::read(federation.path("out").join(name)).unwrap();
    assert!(read("lab/réads 1.bam") == new && read(&format!("lab/réads 1.bam.v{first}")) == old);
    assert!(
        read("lab/empty").is_empty()
            && read("other/inner").is_empty()
            && !federation.path("out/gone").exists()
    );
    assert_eq!(export(&["part", "--prefix", "/other", "--json"]).json()["files"], 2);

    fs::write(federation.path("out/lab/empty"), "mine").unwrap();
    assert_eq!(export(&["out"]).finish().status.code(), Some(1));
    assert_eq!((read("lab/empty"), dir.join("index").exists()), (b"mine".into(), false));
}

fn copy_folder(from: &std::path::Path, to: &std::path::Path) {
    Command::new("cp").arg("-a").args([from, to]).succeeds();
}

fn node_started_from_a_copy_of_a_live_folder_is_reported() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let [original, host] = ["node1.local", "node4.local"].map(|name| federation.node(name));
    [&original, &host].iter().for_each(|node| federation.end_node(&node.name, Signal::TERM));
    copy_folder(&original.dir, &host.file("copy"));
    federation.up();
    federation.end_node(&host.name, Signal::TERM);

    let config = fs::read_to_string(host.file("node.yaml")).unwrap();
    let config = config.replace("name: node4.local", "name: node1.local").replace("dir: data", "dir: copy");
    fs::write(host.file("clone.yaml"), config).unwrap();
    let mut clone = federation.hydra(&["node", "--config", host.file("clone.yaml").to_str().unwrap()]);
    let clone = Running(clone.stderr(Stdio::null()).spawn().unwrap());
    wait_for("the report", || {
        let output = federation.hydra(&["status", "--node", "node2.local"]).finish();
        String::from_utf8_lossy(&output.stdout).contains("two processes are running as node1.local")
    });
    drop(clone);
    wait_for("the report to end", || status(&federation)["state"] == "safe");
}

fn folder_from_a_backup_is_reported_and_can_join_again() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let node = federation.node("node3.local");
    federation.insert("/lab/before", b"before");
    federation.end_node(&node.name, Signal::TERM);
    copy_folder(&node.dir, &node.file("backup"));
    federation.up();
    for number in 0..5 {
        federation.insert(&format!("/lab/after/{number}"), b"after");
    }
    federation.end_node(&node.name, Signal::TERM);
    fs::remove_dir_all(&node.dir).unwrap();
    fs::rename(node.file("backup"), &node.dir).unwrap();

    federation.up();
    wait_for("the report", || status(&federation).to_string().contains("node3.local is older than its log"));
    federation.end_node(&node.name, Signal::TERM);
    federation.hydra(&["fsck", node.dir.to_str().unwrap(), "--restored"]).succeeds();
    federation.up();
    node.wait_for_log("announced the copies");
    wait_until_safe(&federation);
    ["node1.local", "node2.local"].iter().for_each(|other| federation.kill(other));
    federation.assert_holds("/lab/before", b"before");
    federation.assert_holds("/lab/after/4", b"after");
}

fn file_that_survives_only_in_a_restored_folder_is_served_and_copied_again() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.insert("/lab/a", b"precious");
    let nodes = federation.nodes();
    federation.down();
    nodes[1..].iter().for_each(|node| fs::remove_dir_all(&node.dir).unwrap());
    federation.hydra(&["fsck", nodes[0].dir.to_str().unwrap(), "--restored"]).succeeds();
    set_upkeep(&federation, "{keepAbandoned: 0s}");
    wait_for("three copies", || {
        federation.hydra(&["query", "files"]).succeeds().windows(3).any(|w| w == b"3/3")
    });
    federation.assert_holds("/lab/a", b"precious");
}
