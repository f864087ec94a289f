//! The ways in which systems of this kind have failed their users.

use std::fs;
use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hydra_client::{Client, InsertOptions};
use hydra_ndn::mgmt::Controller;
use hydra_ndn::{Face, FaceUri, Name};
use hydra_protocol::manifest::{MAX_MEDIA_TYPE_BYTES, MAX_SUBJECT_BYTES};
use hydra_protocol::names::MAX_FILE_NAME_BYTES;
use hydra_protocol::{FileName, Status};
use rustix::process::Signal;

use crate::failures::{LONG, begin_fetch, begin_insert};
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], true, every_prefix_is_registered_at_each_of_fifty_starts);
    suite.in_every_setup(&[], insert_works_on_three_nodes_and_says_why_it_cannot_on_one);
    suite.in_every_setup(&[], longest_name_and_fields_fit_the_packet_size);
    suite.on_each_forwarder(&[], false, ten_thousand_files_are_listed);
    suite.on_each_forwarder(&[], false, node_waits_twenty_seconds_for_its_forwarder);
    suite.in_every_setup(&[], transfers_survive_their_forwarder_being_killed);
    suite.on_each_forwarder(&[], false, fetch_survives_loss_delay_and_an_outage);
    suite.in_every_setup(&[], two_thousand_inserts_from_fifty_clients_kill_no_node);
}

fn every_prefix_is_registered_at_each_of_fifty_starts(setup: Setup) {
    let federation = Federation::start(setup, 1);
    let node = federation.node("node1.local");
    let (face, _) = block_on(Face::connect(&FaceUri::Unix(node.socket.clone().into()))).unwrap();
    let controller = Controller::new(face);
    let services = [
        "insert",
        "delete",
        "query",
        "group",
        "bootstrap",
        "32=lookup",
        "32=chunk",
        "32=heartbeat",
        "32=nodes/node1.local",
    ];
    federation.end_node(&node.name, Signal::TERM);
    for start in 0..50 {
        let config = node.file("node.yaml");
        let mut process = federation
            .hydra(&["node", "--config", config.to_str().unwrap()])
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        wait_for("the node to be ready", || node.is_ready());
        let routed: Vec<Name> =
            block_on(controller.fib()).unwrap().into_iter().map(|entry| entry.name).collect();
        let answered = federation.hydra(&["query", "files"]).finish();
        signal(process.id(), Signal::TERM);
        assert!(process.wait().unwrap().success());
        assert!(answered.status.success(), "start {start}: {answered:?}");
        for prefix in services.map(|service| format!("/hydra/{service}").parse().unwrap()) {
            assert!(routed.contains(&prefix), "start {start} lacks {prefix}");
        }
    }
}

fn insert_works_on_three_nodes_and_says_why_it_cannot_on_one(setup: Setup) {
    let federation = Federation::start(setup, 3);
    assert_eq!(federation.insert("/lab/a", b"a"), ["node1.local", "node2.local", "node3.local"]);
    federation.kill("node3.local");
    federation
        .insert_command("/lab/b", b"b")
        .args(["--wait", "all"])
        .fails_with("2 of 3 nodes are reachable and 3 copies");
    federation.insert_command("/lab/b", b"b").succeeds();
    federation.kill("node2.local");
    // Once before the node is known to be dead, and once after.
    federation
        .insert_command("/lab/c", b"c")
        .fails_with("1 of 3 nodes is reachable and 2 copies are required");
    wait_for("the node to be known dead", || federation.holders("/lab/a").len() == 1);
    federation
        .insert_command("/lab/c", b"c")
        .fails_with("1 of 3 nodes is reachable and 2 copies are required");
    federation.insert_command("/lab/a", b"a").fails_with("2 copies are required");
    federation.hydra(&["delete", "/lab/a"]).fails_with("2 must record a delete");
    assert_eq!(federation.listed(&["files"]), ["/lab/a", "/lab/b"]);
}

fn longest_name_and_fields_fit_the_packet_size(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let longest = |letter: &str| format!("/{}", letter.repeat(31)).repeat(32);
    let (name, bytes): (FileName, _) = (longest("n").parse().unwrap(), random_bytes(1, 8 * MIB));
    assert_eq!(name.as_str().len(), MAX_FILE_NAME_BYTES);
    let mut options = InsertOptions::default();
    options.subject = Some("s".repeat(MAX_SUBJECT_BYTES));
    options.media_type = Some("m".repeat(MAX_MEDIA_TYPE_BYTES));
    options.parent = Some(longest("p").parse().unwrap());
    // Small chunks fill every offer to its greatest count.
    options.chunker = hydra_protocol::chunker::Chunker::with_average(4096).unwrap();
    block_on(federation.client().insert_from(std::io::Cursor::new(bytes.clone()), &name, options)).unwrap();
    federation.assert_holds(name.as_str(), &bytes);
    assert_eq!(federation.listed(&["prefix", name.as_str()]), [name.as_str()]);
    federation.hydra(&["delete", name.as_str()]).succeeds();
}

fn ten_thousand_files_are_listed(setup: Setup) {
    let federation = Federation::start(setup, 2);
    let mut expected: Vec<_> =
        (0..10_000).map(|number| format!("/many/run {:03}/sample {number}.fastq", number % 97)).collect();
    federation.plant(expected.iter().cloned());
    federation.up();
    expected.sort();
    assert!(
        federation.listed(&["prefix", "/many", "--face", &federation.node("node2.local").face]) == expected
    );
    assert_eq!(federation.listed(&["files"]).len(), 10_001);
    let (_, found) = federation.node("node1.local").get("/api/v1/files?search=run+096&limit=1000").unwrap();
    let wanted = expected.iter().filter(|name| name.contains("096"));
    assert_eq!(found.matches("\"name\"").count(), wanted.count());
}

fn node_waits_twenty_seconds_for_its_forwarder(setup: Setup) {
    let federation = Federation::start(setup, 2);
    federation.kill("node1.local");
    let node = federation.node("node1.local");
    // Write and lock the pid file as `hydra local` does, so that it counts the node as running.
    let pid_file = fs::File::create(node.file("node.pid")).unwrap();
    pid_file.lock().unwrap();
    let config = node.file("node.yaml");
    let mut process = federation
        .hydra(&["node", "--config", config.to_str().unwrap()])
        .stdin(pid_file)
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    fs::write(node.file("node.pid"), process.id().to_string()).unwrap();

    wait_for("the node to start", || node.get("/healthz").is_some());
    let started = Instant::now();
    wait_for("twenty seconds", || {
        assert_eq!((node.get("/healthz").unwrap().0, node.get("/readyz").unwrap().0), (200, 503));
        started.elapsed() > Duration::from_secs(20)
    });
    federation.up();
    assert_eq!(federation.node("node1.local").pid, Some(process.id()));
    assert_eq!(
        federation.insert_command("/lab/a", b"a").json()["holders"],
        serde_json::json!(["node1.local", "node2.local"])
    );
    federation.down();
    assert!(process.wait().unwrap().success());
}

fn transfers_survive_their_forwarder_being_killed(setup: Setup) {
    let federation = Federation::start(setup, 3);
    let (before, bytes) = (federation.nodes(), random_bytes(1, LONG));
    let only_face = ["--face", &before[0].face];
    let restart = || {
        federation.kill_forwarder("node1.local");
        federation.up();
    };
    let mut insert = begin_insert(&federation, "/lab/a", &bytes[..12 * MIB], &only_face);
    let mut stdin = insert.stdin.take().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| stdin.write_all(&bytes[12 * MIB..]).unwrap());
        restart();
    });
    drop(stdin);
    insert.succeeds();

    let fetch = begin_fetch(&federation, "/lab/a", &only_face);
    std::thread::scope(|scope| {
        federation.kill_forwarder("node1.local");
        scope.spawn(|| federation.up());
        assert!(fetch.succeeds() == bytes[1..]);
    });
    let pids = |nodes: Vec<Node>| nodes.into_iter().map(|node| node.pid).collect::<Vec<_>>();
    assert_eq!(pids(federation.nodes()), pids(before));
}

fn fetch_survives_loss_delay_and_an_outage(setup: Setup) {
    let federation = Federation::start(setup, 3);
    let bytes = random_bytes(1, 6 * MIB);
    federation.insert("/lab/a", &bytes);
    let faults = Faults {
        loss: 0.02,
        delay: Duration::from_millis(50),
        outage: Some((3 * MIB, Duration::from_secs(10))),
        ..Faults::default()
    };
    let link = Link::to(&federation.nodes()[0].face, faults);
    assert!(federation.hydra(&["fetch", "/lab/a", "-", "--face", &link.face]).succeeds() == bytes);
    let (retries, with_an_old_nonce) = link.retransmissions();
    assert!(link.has_gone_down() && retries > 10);
    assert_eq!(with_an_old_nonce, 0);
}

fn two_thousand_inserts_from_fifty_clients_kill_no_node(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let clients = (0..50).map(|number| {
        let mut settings = federation.settings();
        settings.faces.rotate_left(number % 4);
        async move {
            let (client, mut stored) = (Client::connect(&settings).await.unwrap(), Vec::new());
            for name in (0..40).map(|file| format!("/load/{number}/{file}")) {
                let content = std::io::Cursor::new(name.clone());
                match client.insert_from(content, &name.parse().unwrap(), InsertOptions::default()).await {
                    Ok(_) => stored.push(name),
                    Err(refused) => assert_eq!(refused.status(), Some(Status::TrafficOverload), "{refused}"),
                }
            }
            stored
        }
    });
    let stored = block_on(join_all(clients)).concat();
    assert!(stored.len() > 1000, "only {} were stored", stored.len());
    wait_for(
        "every file to be listed",
        || matches!(federation.listed(&["files"]), all if stored.iter().all(|name| all.contains(name))),
    );
    stored.iter().step_by(100).for_each(|name| federation.assert_holds(name, name.as_bytes()));
    for node in federation.nodes() {
        let log = fs::read_to_string(node.file("node.log")).unwrap();
        assert!(log.contains("a node is alive") && !log.contains("a node is dead"), "{}", node.name);
    }
}
