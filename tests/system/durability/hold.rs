//! A node that is held, so that its folder can be worked on while its process stays up.

use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::json;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], held_node_gives_up_its_folder_and_resumes_in_the_same_process);
}

fn held_node_gives_up_its_folder_and_resumes_in_the_same_process() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.insert_command("/lab/a", b"kept").succeeds();
    let (node, hold) = (federation.node("node1.local"), federation.path("hold"));
    federation.end_node(&node.name, Signal::TERM);
    let start = || federation.run_node_with(&node, &[("HYDRA_HOLD_FILE", hold.to_str().unwrap())]);
    let wait_until_held = || wait_for("the hold", || node.status() == json!({"held": true}));
    let assert_ends_on_sigterm = |mut process: Running| {
        signal(process.0.id(), Signal::TERM);
        assert!(process.0.wait().unwrap().success());
    };

    // A node that cannot start on its folder can be held all the same.
    let (label, intact) = (node.dir.join("label.yaml"), fs::read(node.dir.join("label.yaml")).unwrap());
    fs::write(&label, "rot").unwrap();
    assert!(!start().0.wait().unwrap().success());
    fs::write(&hold, "").unwrap();
    let process = start();
    wait_until_held();
    assert_ends_on_sigterm(process);
    fs::write(&label, intact).unwrap();
    fs::remove_file(&hold).unwrap();

    let process = start();
    wait_for("the node", || node.is_ready());
    fs::write(&hold, "").unwrap();
    wait_until_held();
    assert_eq!(["/healthz", "/readyz"].map(|path| node.get(path).unwrap().0), [200, 503]);
    let config: Value = serde_yaml::from_slice(&fs::read(node.file("node.yaml")).unwrap()).unwrap();
    drop(TcpListener::bind(config["listen"]["direct"].as_str().unwrap()).unwrap());
    fs::File::open(node.dir.join("index/db")).unwrap().try_lock().unwrap();
    federation.hydra(&["fsck", node.dir.to_str().unwrap(), "--repair"]).succeeds();

    // This is the lock of an export that is still under way when the hold ends.
    let export = fs::File::open(node.dir.join("lock")).unwrap();
    export.lock_shared().unwrap();
    fs::remove_file(&hold).unwrap();
    node.wait_for_log("waiting for another process");
    wait_until_held();
    drop(export);
    wait_for("the node", || node.is_ready());
    federation.assert_holds("/lab/a", b"kept");
    assert_ends_on_sigterm(process);
}
