//! Inserting, fetching, listing and deleting when nothing fails.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::process::Command;

use serde_json::json;

use crate::rig::*;

const GENOME: &str = "/usr/share/doc/kleborate/examples/data/Klebs_HS11286.fna.xz";
const KERNEL: &str = "/usr/src/linux-source-6.1.tar.xz";

/// Sizes at the boundaries of a segment, the smallest and the largest chunk, a block of input and an offer.
const AWKWARD_SIZES: [usize; 11] =
    [0, 1, 7999, 8000, 8001, 16 << 10, 256 << 10, (256 << 10) + 1, 3 * MIB, 3 * MIB + 1, 9 * MIB];

pub fn register(suite: &mut Suite) {
    let xz = Need::Program("xz");
    suite.in_every_setup(&[], awkward_sizes_come_back_identical_from_three_holders);
    suite.in_every_setup(&[xz, Need::File(GENOME, "kleborate-examples")], genome_comes_back_identical);
    suite.once(&[xz, Need::File(KERNEL, "linux-source-6.1")], kernel_tar_comes_back_identical);
    suite.in_every_setup(&[], client_with_one_tcp_face_and_no_route_inserts_and_fetches);
    suite.in_every_setup(&[], name_is_written_once_and_versions_share_chunks);
    suite.in_every_setup(&[], names_work_as_people_type_them);
    suite.once(&[], racing_inserts_of_one_name_have_one_winner);
    suite.once(&[], repeated_content_is_sent_and_stored_once);
    suite.once(&[], copies_spread_over_the_nodes_whichever_one_coordinates);
}

fn awkward_sizes_come_back_identical_from_three_holders(setup: Setup) {
    let federation = Federation::start(setup, 4);
    for size in AWKWARD_SIZES {
        let (name, bytes, copy) =
            (format!("/lab/{size}"), random_bytes(size as u64, size), federation.path(&size.to_string()));
        let holders = federation.insert(&name, &bytes);
        assert_eq!(BTreeSet::from_iter(&holders).len(), 3);
        federation.hydra(&["fetch", &name]).succeeds();
        assert!(fs::read(&copy).unwrap() == bytes, "{size} bytes came back different");

        let file = federation.hydra(&["query", "file", &name, "--json"]).json();
        let contract = ["name", "size", "sha256", "holders"].map(|field| file[field].clone());
        assert_eq!(contract, [json!(name), json!(size), json!(sha256sum(&copy)), json!(holders)]);
        assert!(file["version"].is_u64());
    }
    assert_eq!(federation.listed(&["files"]).len(), AWKWARD_SIZES.len());
    assert_eq!(federation.listed(&["prefix", "/lab/8000"]), ["/lab/8000"]);
    assert_eq!(federation.listed(&["prefix", "/la"]), [""; 0]);
}

fn round_trip_of_archive(setup: Setup, archive: &str, at_least: u64) {
    let federation = Federation::start(setup, 4);
    let original = federation.path("original");
    Command::new("xz").args(["-dc", "-T0", archive]).stdout(fs::File::create(&original).unwrap()).succeeds();
    let inserted = federation.hydra(&["insert", "original", "/real/file", "--json"]).json();
    assert!(inserted["size"].as_u64().unwrap() > at_least);
    federation.hydra(&["fetch", "/real/file", "copy"]).succeeds();
    Command::new("cmp").arg(&original).arg(federation.path("copy")).succeeds();
    assert_eq!(inserted["sha256"], sha256sum(&original));
}

fn genome_comes_back_identical(setup: Setup) {
    round_trip_of_archive(setup, GENOME, 5_000_000);
}

fn kernel_tar_comes_back_identical() {
    round_trip_of_archive(Setup::DEFAULT, KERNEL, 1_300_000_000);
}

fn client_with_one_tcp_face_and_no_route_inserts_and_fetches(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let (nodes, bytes) = (federation.nodes(), random_bytes(1, 5 * MIB));
    let mut insert = federation.spawn(&[
        "insert",
        "-",
        "/lab/piped",
        "--face",
        &nodes[1].face,
        "--data-path",
        "forwarder",
    ]);
    insert.stdin.take().unwrap().write_all(&bytes).unwrap();
    insert.succeeds();
    wait_for("every copy", || federation.holders("/lab/piped").len() == 3);
    for node in &nodes {
        let mut fetch = federation.hydra(&["fetch", "/lab/piped", "-", "--data-path", "forwarder"]);
        assert!(fetch.env("NDN_CLIENT_TRANSPORT", &node.face).succeeds() == bytes);
    }
}

fn name_is_written_once_and_versions_share_chunks(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let first = random_bytes(1, 6 * MIB);
    let second = [&first[..3 * MIB], b"an edit", &first[3 * MIB..]].concat();
    let original = federation.insert_command("/lab/a", &first).args(["--wait", "all"]).json();
    assert!(original["sent_bytes"].as_u64() >= original["size"].as_u64());

    let again = federation.insert_command("/lab/a", &first).json();
    assert_eq!((&again["version"], &again["sent_bytes"]), (&original["version"], &json!(0)));
    federation.insert_command("/lab/a", &second).fails_with("the name exists");
    federation.insert_command("/lab/a", &random_bytes(2, first.len())).fails_with("--new-version");
    federation.assert_holds("/lab/a", &first);

    let edited = federation.insert_command("/lab/a", &second).arg("--new-version").json();
    assert!(edited["sent_bytes"].as_u64().unwrap() < MIB as u64, "{edited}");
    federation.assert_holds("/lab/a", &second);
    assert!(
        federation.hydra(&["fetch", "/lab/a", "-", "--version", &original["version"].to_string()]).succeeds()
            == first
    );
    federation.hydra(&["fetch", "/lab/a", "-", "--version", "1"]).fails_with("no version 1");

    assert_eq!(
        federation.hydra(&["delete", "/lab/a", "--json"]).json()["versions"].as_array().unwrap().len(),
        2
    );
    for node in federation.nodes() {
        federation.hydra(&["fetch", "/lab/a", "-", "--face", &node.face]).fails_with("no file has that name");
    }
    federation.insert("/lab/a", &first);
    federation.assert_holds("/lab/a", &first);
}

fn names_work_as_people_type_them(setup: Setup) {
    let federation = Federation::start(setup, 3);
    let mut names = [
        "/a b/c d.txt",
        "/run/seg=1",
        "/v=3/32=metadata",
        "/c++/a+b",
        "/100%/a%20b",
        "/基因组/гены/🧬",
        "/a/.../b",
        "/lab/query",
    ];
    for name in names {
        federation.insert(name, name.as_bytes());
        federation.assert_holds(name, name.as_bytes());
    }
    names.sort_unstable();
    assert_eq!(federation.listed(&["files"]), names);
    assert_eq!(federation.listed(&["prefix", "基因组/"]), ["/基因组/гены/🧬"]);
    federation.assert_holds("a b//c d.txt", b"/a b/c d.txt");
    federation.hydra(&["fetch", "/100%/a b"]).fails_with("no file has that name");
}

fn racing_inserts_of_one_name_have_one_winner() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let nodes = federation.nodes();
    for round in 0..5 {
        let name = format!("/race/{round}");
        let mut racers: Vec<_> = nodes
            .iter()
            .map(|node| federation.spawn(&["insert", "-", &name, "--face", &node.face]))
            .collect();
        racers
            .iter_mut()
            .zip(&nodes)
            .for_each(|(racer, node)| racer.stdin.take().unwrap().write_all(node.name.as_bytes()).unwrap());
        let won = racers.into_iter().map(|racer| racer.finish().status.success());
        let winners: Vec<_> =
            nodes.iter().zip(won).filter(|(_, won)| *won).map(|(node, _)| &node.name).collect();
        assert_eq!(winners.len(), 1, "{winners:?}");
        wait_for("the winner's file", || federation.listed(&["files"]).contains(&name));
        federation.assert_holds(&name, winners[0].as_bytes());
    }
}

fn repeated_content_is_sent_and_stored_once() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let zeros = vec![0; 40 * MIB];
    let inserted = federation.insert_command("/lab/zeros", &zeros).args(["--wait", "all"]).json();
    assert!(inserted["sent_bytes"].as_u64().unwrap() < 4 * MIB as u64, "{inserted}");
    assert!(federation.nodes().iter().all(|node| node.stored_bytes() < 4 * MIB));
    federation.assert_holds("/lab/zeros", &zeros);
}

fn copies_spread_over_the_nodes_whichever_one_coordinates() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let holders: Vec<_> =
        (0..40).flat_map(|number| federation.insert(&format!("/spread/{number}"), b"x")).collect();
    for node in federation.hydra(&["query", "nodes", "--json"]).json().as_array().unwrap() {
        let held = holders.iter().filter(|holder| node["name"] == **holder).count();
        assert!((20..40).contains(&held), "{node} holds {held} of 40");
        assert_eq!((&node["files"], &node["alive"]), (&json!(held), &json!(true)));
    }
    assert_eq!(federation.insert_command("/spread/four", b"x").args(["--copies", "4", "--wait", "all"]).json()["holders"].as_array().unwrap().len(), 4);
}
