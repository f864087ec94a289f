//! Once a user has heard OK, every live node of the site shows the write.

use std::time::{Duration, Instant};

use hydra_client::{Client, InsertOptions, Settings};
use hydra_protocol::FileName;
use rustix::process::Signal;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.in_every_setup(&[], every_node_shows_an_insert_a_new_version_and_a_delete_at_once);
    suite.once(&[], node_that_was_paused_during_a_write_shows_it_in_its_first_answer);
    suite.once(&[], write_is_shown_although_its_coordinator_dies_at_once);
}

fn client_at(federation: &Federation, node: &Node) -> Client {
    let mut settings: Settings = federation.settings();
    settings.faces = vec![node.face.parse().unwrap()];
    block_on(Client::connect(&settings)).unwrap()
}

/// Returns the version's label.
fn insert(client: &Client, name: &FileName, bytes: Vec<u8>, new_version: bool) -> u64 {
    let mut options = InsertOptions::default();
    (options.new_version, options.copies) = (new_version, Some(2));
    block_on(client.insert_from(std::io::Cursor::new(bytes), name, options)).unwrap().file.version
}

/// The label of the current version.
fn look_up(client: &Client, name: &FileName) -> Option<u64> {
    match block_on(client.file(name, None)) {
        Err(cause) if cause.is_not_found() => None,
        found => Some(found.unwrap().file.version),
    }
}

fn every_node_shows_an_insert_a_new_version_and_a_delete_at_once(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let nodes = federation.nodes();
    let clients: Vec<_> = nodes.iter().map(|node| client_at(&federation, node)).collect();
    for round in 0..24 {
        let name: FileName = format!("/lab/{round}").parse().unwrap();
        let assert_all_show = |expected: Option<u64>| {
            // Only the first node that is asked has had no time to hear of the write, so each is first in turn.
            for place in (1..=4).map(|step| (round / 4 + step) % 4) {
                let over_http = || nodes[place].get("/api/v1/files?prefix=/lab").unwrap().1;
                let is_listed = round % 2 == 0 && over_http().contains(&format!("\"{name}\""));
                assert_eq!(
                    is_listed,
                    round % 2 == 0 && expected.is_some(),
                    "{name} at {}",
                    nodes[place].name
                );
                assert_eq!(look_up(&clients[place], &name), expected, "{name} at {}", nodes[place].name);
            }
        };
        let writer = &clients[round % 4];
        assert_all_show(Some(insert(writer, &name, random_bytes(round as u64, 100), false)));
        assert_all_show(Some(insert(writer, &name, random_bytes(round as u64, 50_000), true)));
        block_on(writer.delete(&name)).unwrap();
        assert_all_show(None);
    }
}

fn node_that_was_paused_during_a_write_shows_it_in_its_first_answer() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let nodes = federation.nodes();
    let (writer, paused) = (client_at(&federation, &nodes[0]), &nodes[3]);
    // It takes no files, so only its lease can hold a write up.
    std::fs::write(paused.file("live.yaml"), "capacity: 0").unwrap();
    wait_for("its capacity to be known", || nodes[0].status()["nodes"][3]["free"] == 0);
    let reader = client_at(&federation, paused);
    let expiries = || nodes[0].metric("hydra_lease_expiries_total");

    let (mut round, deadline) = (0, Instant::now() + Duration::from_secs(60));
    // On a busy machine the lease can end before the write. That is right too, but then no write was held up.
    while round < 3 || expiries() == 0 {
        assert!(Instant::now() < deadline, "no write waited for the paused node's lease");
        let name: FileName = format!("/lab/{round}").parse().unwrap();
        assert_eq!(look_up(&reader, &name), None);
        signal(paused.pid.unwrap(), Signal::STOP);
        let version = insert(&writer, &name, vec![1], false);
        signal(paused.pid.unwrap(), Signal::CONT);
        assert_eq!(look_up(&reader, &name), Some(version));
        round += 1;
    }
}

fn write_is_shown_although_its_coordinator_dies_at_once() {
    let federation = Federation::start(Setup::DEFAULT, 5);
    let nodes = federation.nodes();
    let clients: Vec<_> = nodes.iter().map(|node| client_at(&federation, node)).collect();
    let name: FileName = "/lab/a".parse().unwrap();
    let version = insert(&clients[0], &name, vec![1], false);
    signal(nodes[0].pid.unwrap(), Signal::KILL);
    std::thread::scope(|scope| {
        for client in &clients[1..] {
            scope.spawn(|| assert_eq!(look_up(client, &name), Some(version)));
        }
    });
}
