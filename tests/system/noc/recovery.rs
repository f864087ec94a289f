//! A NOC that has lost its folder: finding the nodes, and `hydra noc backup` and `restore`.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use serde_json::Value;

use super::pod::Pod;
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], noc_that_lost_a_rolled_key_says_so_until_it_is_restored);
    suite.once(&[], restore_refuses_a_bad_archive_and_loses_nothing_to_an_old_one);
    suite.once(&[], policy_file_from_a_backup_brings_no_user_back);
    suite.once(&[], newer_backup_after_an_older_one_brings_nothing_old_back);
    suite.in_own_namespaces(&[], older_policy_file_that_cannot_be_replaced_undoes_nothing);
    suite.once(&[Need::Program("script")], archives_do_not_go_to_a_terminal);
    suite.in_own_namespaces(&[], noc_asks_at_each_address_of_a_peer_and_says_when_none_answers);
}

/// A node's forwarder takes a moment to find a NOC that has restarted.
fn wait_until_orders_work(federation: &Federation) {
    wait_for("an order", || federation.hydra(&["admin", "pin", "/lab"]).finish().status.success());
}

fn noc_that_lost_a_rolled_key_says_so_until_it_is_restored() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (node, mut pod) = (&federation.nodes()[0], Pod::in_place_of_the_noc(&federation));
    pod.start(&node.face);
    assert_eq!(pod.status()["keyProblem"], Value::Null);
    pod.noc(&["backup", "early.tar"]).succeeds();
    wait_until_orders_work(&federation);
    federation.enrol("mallory", "/lab");
    federation.admin(&["roll-anchor"]);
    fs::write(federation.path("invitation"), federation.admin(&["invite", "bob@example.edu"])).unwrap();
    fs::write(federation.path("noc.tar"), pod.noc(&["backup"]).succeeds()).unwrap();
    federation.admin(&["remove-user", "mallory@example.edu"]);
    let version = node.status()["policyVersion"].take();

    // Without its key the NOC signs nothing. It still reports why after a restart in which it can reach no node.
    pod.lose_volume();
    for peers in [node.face.as_str(), ""] {
        pod.start(peers);
        let status = pod.status();
        assert!(status["keyProblem"].as_str().unwrap().contains("hydra noc restore"), "{status}");
        assert_eq!((&status["policyVersion"], &status["declaredProblem"]), (&version, &Value::Null));
        assert_eq!(pod.log().matches("the NOC can sign nothing").count(), 1);
    }
    wait_for("the node to find the NOC", || {
        let refusal = federation.hydra(&["admin", "pin", "/lab"]).finish().stderr;
        String::from_utf8_lossy(&refusal).contains("lost the current anchor's key")
    });

    pod.noc(&["restore", "noc.tar"]).fails_with("stop it or hold it first");
    pod.hold();
    let early = pod.noc(&["restore", "early.tar"]).finish();
    assert!(
        !early.status.success()
            && String::from_utf8_lossy(&early.stderr).contains("before the last rollover")
    );
    let archive = fs::File::open(federation.path("noc.tar")).unwrap();
    let restored = pod.noc(&["restore", "--json"]).stdin(archive).json();
    assert_eq!((&restored["keys_added"], &restored["policy_version"]), (&1.into(), &version));
    pod.release();
    assert_eq!(pod.status()["keyProblem"], Value::Null);
    wait_until_orders_work(&federation);
    federation.by("bob", &["enroll", "invitation"]).succeeds();
    federation.wait_for_policy();
    federation.insert_by("mallory", "/lab/m").fails_with("is revoked");
}

fn restore_refuses_a_bad_archive_and_loses_nothing_to_an_old_one() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let folder = federation.dir().join("noc");
    let noc = |arguments: &[&str]| {
        let mut command = federation.hydra(&["noc", "--config", folder.join("noc.yaml").to_str().unwrap()]);
        command.args(arguments);
        command
    };
    federation.admin(&["invite-site", "leaked"]);
    let archive = noc(&["backup"]).succeeds();
    federation.admin(&["close-site", "leaked"]);
    federation.admin(&["roll-anchor"]);
    federation.kill_noc();
    let registry = fs::read(folder.join("registry")).unwrap();
    let restore = |bytes: &[u8]| {
        fs::write(federation.path("given.tar"), bytes).unwrap();
        noc(&["restore", "given.tar"])
    };

    restore(b"").fails_with("the archive is empty");
    for len in [100, 1024, archive.len() - 2048, archive.len() - 512, archive.len() - 1] {
        restore(&archive[..len]).fails_with("cut short");
    }
    for at in [10, 600] {
        let mut damaged = archive.clone();
        damaged[at] ^= 1;
        restore(&damaged).fails_with("the archive is damaged");
    }
    federation.hydra(&["noc", "init", "--dir", "other", "--admin", "a@example.edu"]).succeeds();
    let foreign = federation.hydra(&["noc", "backup", "--config", "other/noc.yaml"]).succeeds();
    restore(&foreign).fails_with("another federation's");
    restore(&archive).succeeds();
    assert_eq!(fs::read(folder.join("registry")).unwrap(), registry);
    assert_eq!(noc(&["backup", "new.tar", "--json"]).json()["keys"], 2);

    // A folder that has lost its registry is not mistaken for the folder of a NOC that has never run.
    fs::remove_file(folder.join("registry")).unwrap();
    noc(&["backup"]).fails_with("has lost its registry");
    let good = fs::read(federation.path("new.tar")).unwrap();
    federation.hydra(&["noc", "backup", "new.tar", "--config", "other/noc.yaml"]).fails_with("not replaced");
    assert_eq!(fs::read(federation.path("new.tar")).unwrap(), good);

    // Damaged files are replaced, and kept beside their replacements.
    let rolled = fs::read_dir(folder.join("anchors")).unwrap().next().unwrap().unwrap().path();
    [folder.join("registry"), rolled.join("key.pem")].iter().for_each(|file| fs::write(file, "rot").unwrap());
    noc(&["backup"]).fails_with("registry is damaged");
    noc(&["restore", "new.tar"]).succeeds();
    assert_eq!(restore(&archive).arg("--json").json()["sites"], serde_json::json!([]));
    let files = fs::read_dir(&rolled).unwrap().map(|file| fs::read(file.unwrap().path()).unwrap());
    assert_eq!(files.filter(|bytes| bytes == b"rot").count(), 1);
    federation.up();
    wait_until_orders_work(&federation);
}

fn policy_file_from_a_backup_brings_no_user_back() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (folder, admin) = (federation.dir().join("noc"), "{email: admin@localhost, admin: true}");
    let config = folder.join("noc.yaml");
    federation.declare(&format!("users: [{admin}, {{email: mallory@example.edu, namespaces: [/lab]}}]"));
    federation.hydra(&["noc", "backup", "noc.tar", "--config"]).arg(&config).succeeds();
    federation.declare(&format!("users: [{admin}]"));
    federation.kill_noc();
    for lost in ["noc/registry", "noc/policy.yaml", "anchor/key.pem", "anchor/cert"] {
        fs::remove_file(federation.dir().join(lost)).unwrap();
    }

    federation.hydra(&["noc", "restore", "noc.tar", "--config"]).arg(&config).succeeds();
    federation.up();
    wait_for("the complaint", || {
        fs::read_to_string(folder.join("noc.log")).unwrap().contains("would give mallory@example.edu rights")
    });
    let users = || federation.hydra(&["admin", "users"]).finish();
    wait_for("the node to find the NOC", || users().status.success());
    assert!(!String::from_utf8_lossy(&users().stdout).contains("mallory"));
    federation.declare(&format!("users: [{admin}]\npins: [/lab]"));
    federation.admin(&["invite", "bob@example.edu"]);
}

fn newer_backup_after_an_older_one_brings_nothing_old_back() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (folder, admin) = (federation.dir().join("noc"), "{email: admin@localhost, admin: true}");
    let noc = |arguments: &[&str]| {
        federation.hydra(&["noc", "--json", "--config"]).arg(folder.join("noc.yaml")).args(arguments).json()
    };
    let invite = |site: &str| drop(federation.admin(&["invite-site", site]));
    federation.declare(&format!("users: [{admin}, {{email: mallory@example.edu, admin: true}}]"));
    ["replaced", "closed", "closed-later"].into_iter().for_each(invite);
    noc(&["backup", "older.tar"]);
    let older_file = fs::read(folder.join("policy.yaml")).unwrap();
    federation.declare(&format!("users: [{admin}, {{email: bob@example.edu, namespaces: [/lab]}}]"));
    ["replaced", "new"].into_iter().for_each(invite);
    federation.admin(&["close-site", "closed"]);
    noc(&["backup", "newer.tar"]);
    let newer_file = fs::read(folder.join("policy.yaml")).unwrap();

    let lose = |files: &[&str]| {
        federation.kill_noc();
        files.iter().for_each(|file| fs::remove_file(folder.join(file)).unwrap());
    };
    let start = || {
        federation.up();
        wait_for("the node to find the NOC", || {
            federation.hydra(&["admin", "users"]).finish().status.success()
        });
    };
    let start_with_newer_users = || {
        start();
        let users = String::from_utf8(federation.admin(&["users"])).unwrap();
        assert!(users.contains("bob@") && !users.contains("mallory@"), "{users}");
    };
    for runs_between in [false, true] {
        lose(&["registry", "policy.yaml"]);
        noc(&["restore", "older.tar"]);
        if runs_between {
            // Orders are refused until the old file has been edited.
            federation.up();
            federation.declare(&format!("users: [{admin}]\npins: [/lab]"));
            start();
            invite("between");
            federation.admin(&["close-site", "closed-later"]);
            federation.kill_noc();
        }
        let restored = noc(&["restore", "newer.tar"]);
        assert_eq!(restored["sites"], serde_json::json!(["replaced", "new"]));
        assert_eq!(fs::read(folder.join("policy.yaml")).unwrap() == newer_file, !runs_between);
        start_with_newer_users();
        for (site, is_open) in [("closed", false), ("closed-later", !runs_between), ("between", runs_between)]
        {
            assert_eq!(
                federation.hydra(&["admin", "close-site", site]).finish().status.success(),
                is_open,
                "{site}"
            );
        }
    }

    // The NOC cannot tell that this policy file is the older one, but the file still restores no withdrawn right.
    lose(&["registry"]);
    fs::write(folder.join("policy.yaml"), older_file).unwrap();
    noc(&["restore", "newer.tar"]);
    start_with_newer_users();
}

fn older_policy_file_that_cannot_be_replaced_undoes_nothing() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (folder, admin) = (federation.dir().join("noc"), "{email: admin@localhost, admin: true}");
    let (config, file) = (folder.join("noc.yaml"), folder.join("policy.yaml"));
    let noc =
        |verb, archive| federation.hydra(&["noc", verb, archive, "--json", "--config"]).arg(&config).json();
    noc("backup", "older.tar");
    federation.declare(&format!("users: [{admin}, {{email: bob@example.edu, namespaces: [/lab]}}]"));
    noc("backup", "newer.tar");
    federation.kill_noc();
    [&folder.join("registry"), &file].iter().for_each(|lost| fs::remove_file(lost).unwrap());

    noc("restore", "older.tar");
    Command::new("mount").arg("--bind").args([&file, &file]).succeeds();
    assert!(noc("restore", "newer.tar")["policy_file_note"].as_str().unwrap().contains("but stays"));
    Command::new("umount").arg(&file).succeeds();
    federation.up();
    wait_until_orders_work(&federation);
    assert!(String::from_utf8_lossy(&federation.admin(&["users"])).contains("bob@"));
}

fn archives_do_not_go_to_a_terminal() {
    let home = tempfile::tempdir().unwrap();
    hydra(home.path()).args(["noc", "init", "--dir", ".", "--admin", "a@example.edu"]).succeeds();
    for (line, refusal) in [
        ("noc backup --config noc.yaml", "cannot go to a terminal"),
        ("export . -", "cannot go to a terminal"),
        ("noc restore --config noc.yaml", "name the archive"),
    ] {
        let line = format!("'{}' {line}", hydra(home.path()).get_program().display());
        let output = Command::new("script").args(["-qec", &line, "/dev/null"]).current_dir(&home).finish();
        let shown = String::from_utf8_lossy(&output.stdout);
        assert!(!output.status.success() && shown.contains(refusal), "{line}: {shown}");
    }
}

fn noc_asks_at_each_address_of_a_peer_and_says_when_none_answers() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.admin(&["pin", "/kept"]);
    let node = federation.node("node1.local");
    let (version, port) = (node.status()["policyVersion"].as_u64(), node.face.rsplit(':').next().unwrap());
    let mut pod = Pod::in_place_of_the_noc(&federation);
    pod.noc(&[]).env("HYDRA_NOC_PEERS", "nodes:6363").fails_with("HYDRA_NOC_PEERS");

    // The name's first address accepts a connection and never answers.
    ip("address add 10.0.0.1/32 dev lo");
    let _silent = TcpListener::bind(format!("10.0.0.1:{port}")).unwrap();
    fs::write(federation.path("hosts"), "10.0.0.1 nodes.test\n127.0.0.1 nodes.test\n").unwrap();
    Command::new("mount").arg("--bind").arg(federation.path("hosts")).arg("/etc/hosts").succeeds();
    federation.end_node(&node.name, rustix::process::Signal::TERM);
    pod.start(&format!("tcp://nodes.test:{port}"));
    for address in ["10.0.0.1", "127.0.0.1"] {
        let tried = format!("tcp://nodes.test:{port} at tcp4://{address}:{port}");
        assert!(pod.log().contains(&tried), "{}", pod.log());
        assert!(pod.status()["peerProblem"].as_str().unwrap().contains(&tried));
    }

    let _node = federation.run_node(&node);
    wait_for("the NOC to catch up", || pod.status()["policyVersion"].as_u64() > version);
    assert_eq!(pod.status()["peerProblem"], Value::Null);
    assert_eq!(pod.log().matches("cannot reach any node").count(), 1);
}
