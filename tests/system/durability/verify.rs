//! `hydra verify`.

use std::path::Path;

use hydra_client::{Client, Verdict, VerifyOptions};
use hydra_ndn::Interest;
use hydra_ndn::tlv::Value as _;
use hydra_node::store::{Note, Store};
use hydra_protocol::Extended;
use hydra_protocol::names::Service;
use hydra_protocol::proof::Recheck;
use hydra_protocol::query::{Query, QueryAdditions, Report};
use rustix::process::Signal;
use serde_json::json;

use super::packs::*;
use super::*;

const FAILURES: &str = "hydra_verify_failures_total";
const READ_BYTES: &str = "hydra_verify_read_bytes_total";

pub fn register(suite: &mut Suite) {
    suite.once(&[], names_prefixes_and_versions_are_verified_with_no_key);
    suite.in_every_setup(&[], corrupt_chunk_fails_its_holder_despite_caches_and_is_made_again);
    suite.once(&[], corrupt_chunk_with_a_right_checksum_is_made_again);
    suite.once(&[], removed_pack_is_found_by_one_chunk_and_all_of_it_is_made_again);
    suite.once(&[], chunk_that_the_node_never_missed_is_made_again);
    suite.once(&[], holder_that_is_down_is_told_from_one_that_fails);
    suite.once(&[], spread_version_is_verified_by_extent);
    suite.once(&[], false_report_of_a_failure_starts_no_work);
    suite.once(&[RELEASED], released_nodes_prove_their_copies_and_mend_them);
}

/// The exit status and the JSON.
fn verify(federation: &Federation, arguments: &[&str]) -> (i32, Value) {
    let output = federation.hydra(&["verify", "--json"]).args(arguments).finish();
    let report = serde_json::from_slice(&output.stdout);
    (
        output.status.code().unwrap(),
        report.unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr))),
    )
}

fn nodes_with<'a>(report: &'a Value, outcome: &str) -> Vec<&'a str> {
    let nodes = report["sites"][0]["nodes"].as_array().unwrap().iter();
    nodes.filter(|node| node["outcome"] == outcome).map(|node| node["node"].as_str().unwrap()).collect()
}

/// Checks that only `node` failed, and returns what is said about it.
#[track_caller]
fn failure_of(node: &Node, (status, report): (i32, Value)) -> Value {
    assert_eq!((status, nodes_with(&report, "failed")), (1, vec![node.name.as_str()]), "{report}");
    let mut holders = report["problems"][0]["holders"].as_array().unwrap().iter();
    holders.find(|holder| holder["node"] == node.name).unwrap().clone()
}

/// Waits until the node says that its copy is whole, and checks that without letting a read mend anything more.
#[track_caller]
fn assert_is_made_again(federation: &Federation, node: &Node, name: &str) {
    node.wait_for_log("a copy that failed to verify is whole again");
    let (status, report) = verify(federation, &[name, "--full"]);
    assert!(status == 0 && nodes_with(&report, "proved").contains(&node.name.as_str()), "{report}");
    assert_eq!(node.series(FAILURES), Some(1));
}

fn names_prefixes_and_versions_are_verified_with_no_key() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let insert = |name, bytes: &[u8], option| {
        federation.insert_command(name, bytes).args(["--wait", "all", option]).json()["version"].to_string()
    };
    let first = insert("/lab/a", &random_bytes(1, 2 * MIB), "--new-version");
    insert("/lab/a", b"", "--new-version");
    insert("/lab/a/secret", &random_bytes(2, 100_000), "--encrypt");
    federation.insert("/other", b"x");
    wait_until_safe(&federation);

    let site_of = |arguments: &[&str]| {
        let (status, mut report) = verify(&federation, arguments);
        assert_eq!((status, &report["outcome"], &report["problems"]), (0, &json!("proved"), &json!([])));
        report["sites"][0].take()
    };
    let cases: [(&[&str], u64); 5] =
        [(&["/lab/a"], 1), (&["/lab/a/"], 2), (&["/lab"], 2), (&["/"], 3), (&["/lab", "--all-versions"], 3)];
    for (arguments, versions) in cases {
        let site = site_of(arguments);
        assert_eq!(
            (&site["site"], &site["proved"]),
            (&json!("local"), &json!(3 * versions)),
            "{arguments:?}"
        );
    }
    let bytes_read = |options: &[&str]| {
        site_of(&[&["/lab/a", "--version", &first], options].concat())["bytes"].as_u64().unwrap() as usize
    };
    assert!(bytes_read(&["--full"]) > 3 * 2 * MIB && bytes_read(&["--sample", "1"]) < MIB);
    let text = String::from_utf8(federation.hydra(&["verify", "/other"]).succeeds()).unwrap();
    assert!(text.starts_with("SITE   PROVED  FAILED  DOWN") && text.contains("\nlocal  3 "), "{text}");

    federation.hydra(&["verify", "/absent"]).fails_with("no file has that name");
    federation.hydra(&["verify", "/absent/"]).fails_with("nothing is published under it");
    federation.hydra(&["verify", "/lab/", "--version", "1"]).fails_with("needs a published name");
    federation.hydra(&["verify", "/other", "--sample", "0"]).fails_with("--sample");

    federation.declare("queriesOff: [file]");
    let verified =
        block_on(stranger(&federation).verify(&"/lab/a/secret".parse().unwrap(), &VerifyOptions::default()));
    assert!(
        matches!(&verified.unwrap()[..], [only] if only.outcome == Verdict::Proved && only.proved_copies == 3)
    );
}

/// A client with no identity.
fn stranger(federation: &Federation) -> Client {
    block_on(Client::connect_as(&federation.settings(), federation.anchor().certificate(), None)).unwrap()
}

fn corrupt_chunk_fails_its_holder_despite_caches_and_is_made_again(setup: Setup) {
    let federation = Federation::start(setup, 3);
    let (bytes, node) = (random_bytes(1, MIB), federation.node("node2.local"));
    federation.insert("/lab/a", &bytes);
    wait_until_safe(&federation);
    federation.assert_holds("/lab/a", &bytes);
    assert_eq!(verify(&federation, &["/lab/a", "--full"]).0, 0);
    assert!(node.series(READ_BYTES) > Some(MIB as u64));

    damage_byte(&node, &bytes, MIB / 2);
    let failure = failure_of(&node, verify(&federation, &["/lab/a", "--full"]));
    assert!(failure["failed_chunks"] == 1 && covers(&failure["failed_ranges"][0], MIB / 2), "{failure}");
    assert_eq!(failure["mending"], true);
    assert_is_made_again(&federation, &node, "/lab/a");
}

fn corrupt_chunk_with_a_right_checksum_is_made_again() {
    /// Adding the polynomial to any bytes leaves their CRC-32 as it was.
    const POLYNOMIAL: [u8; 5] = [0x41, 0x06, 0x71, 0xdb, 0x01];
    let federation = Federation::start(Setup::DEFAULT, 2);
    let (bytes, node) = (random_bytes(1, MIB), federation.node("node2.local"));
    federation.insert_command("/lab/a", &bytes).args(["--copies", "2"]).succeeds();

    let (pack, place) = find_in_packs(&node, &bytes, MIB / 2).unwrap();
    let changed: Vec<_> = bytes[MIB / 2..].iter().zip(POLYNOMIAL).map(|(byte, mask)| byte ^ mask).collect();
    fs::File::options().write(true).open(pack).unwrap().write_all_at(&changed, place).unwrap();
    assert_eq!(failure_of(&node, verify(&federation, &["/lab/a", "--full"]))["mending"], true);
    assert_is_made_again(&federation, &node, "/lab/a");
}

fn removed_pack_is_found_by_one_chunk_and_all_of_it_is_made_again() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let (bytes, node) = (random_bytes(1, 3 * MIB), federation.node("node1.local"));
    federation.insert("/lab/a", &bytes);
    wait_until_safe(&federation);
    // After this the node has the pack open, and so could go on reading it.
    assert_eq!(verify(&federation, &["/lab/a"]).0, 0);

    fs::remove_file(find_in_packs(&node, &bytes, MIB).unwrap().0).unwrap();
    assert_eq!(failure_of(&node, verify(&federation, &["/lab/a", "--sample", "1"]))["mending"], true);
    assert_is_made_again(&federation, &node, "/lab/a");
}

fn chunk_that_the_node_never_missed_is_made_again() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let (bytes, node) = (random_bytes(1, MIB), federation.node("node3.local"));
    federation.insert("/lab/a", &bytes);
    wait_until_safe(&federation);
    federation.end_node(&node.name, Signal::TERM);
    damage_byte(&node, &bytes, MIB / 2);
    fs::remove_dir_all(node.dir.join("index")).unwrap();
    let store = Store::open(&node.dir, &node.name.parse().unwrap()).unwrap();
    store.set_note(Note::Damage, None).and_then(|()| store.close()).unwrap();
    drop(store);
    federation.up();
    wait_until_safe(&federation);

    let output = federation.hydra(&["verify", "/lab", "--full"]).finish();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        text.contains("node3.local failed at bytes ") && text.contains("making its copy again"),
        "{text}"
    );
    assert_eq!(output.status.code(), Some(1));
    assert_is_made_again(&federation, &node, "/lab/a");
}

fn holder_that_is_down_is_told_from_one_that_fails() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let (bytes, nodes) = (random_bytes(1, MIB), federation.nodes());
    federation.insert("/lab/a", &bytes);
    wait_until_safe(&federation);
    let assert_third_is_down = || {
        let (status, report) = verify(&federation, &["/lab/a"]);
        assert_eq!((status, &report["outcome"]), (3, &json!("down")), "{report}");
        assert_eq!(
            (nodes_with(&report, "down"), nodes_with(&report, "proved").len()),
            (vec!["node3.local"], 2)
        );
    };
    // The first time, the others have not yet missed its heartbeats.
    federation.kill("node3.local");
    assert_third_is_down();
    wait_for("the node to count as dead", || !nodes[0].sees_alive("node3.local"));
    assert_third_is_down();

    nodes[..2].iter().for_each(|node| damage_byte(node, &bytes, MIB / 2));
    let (status, report) = verify(&federation, &["/lab/a", "--full"]);
    assert_eq!((status, nodes_with(&report, "failed").len(), nodes_with(&report, "down").len()), (1, 2, 1));
    assert!(report["problems"][0]["unavailable_bytes"].as_u64() > Some(0), "{report}");

    federation.hydra(&["admin", "remove-node", "node3.local"]).succeeds();
    federation.wait_for_policy();
    assert!(nodes_with(&verify(&federation, &["/lab/a"]).1, "down").is_empty());
}

fn spread_version_is_verified_by_extent() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[100; 5]);
    let bytes = random_bytes(1, 10 * MIB);
    federation.insert("/lab/big", &bytes);
    wait_until_safe(&federation);
    let mut options = VerifyOptions::default();
    options.sample = Some(1);
    let verified =
        block_on(federation.client().verify(&"/lab/big".parse().unwrap(), &options)).unwrap().remove(0);
    let spread = federation.hydra(&["query", "file", "/lab/big", "--json"]).json()["spread"].take();
    assert!(verified.extents > 2 && spread["extents"] == verified.extents, "{verified:?}");
    assert_eq!((verified.outcome, verified.proved_copies), (Verdict::Proved, 3));
    assert_eq!(verified.holders.len(), spread["nodes"].as_array().unwrap().len());

    let node = holder_of(&federation, &bytes, 9 * MIB);
    damage_byte(&node, &bytes, 9 * MIB);
    let failure = failure_of(&node, verify(&federation, &["/lab/big", "--full"]));
    assert!(failure["failed_chunks"] == 1 && covers(&failure["failed_ranges"][0], 9 * MIB), "{failure}");
    assert_is_made_again(&federation, &node, "/lab/big");
}

fn false_report_of_a_failure_starts_no_work() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.insert_command("/lab/a", &random_bytes(1, MIB)).succeeds();
    let (client, node) = (stranger(&federation), federation.node("node1.local"));
    let name = federation.settings().prefix.service(&Service::Lookup("/lab/a".parse().unwrap()));
    for offset in [0, MIB as u64 / 2, u64::MAX] {
        let mut query = Extended::<Query, QueryAdditions>::default();
        (query.added.report, query.added.from_offset) = (Some(Report::Recheck), Some(offset));
        let report = || Interest::new(name.clone()).fresh().with_parameters(&query.to_value());
        let timeout = std::time::Duration::from_secs(30);
        let answer = block_on(client.network().call::<Recheck>(&client.trust(), None, timeout, report));
        assert!(!answer.unwrap().body.is_mending);
    }
    assert_eq!((node.series(FAILURES), verify(&federation, &["/lab/a", "--full"]).0), (Some(0), 0));
}

fn released_nodes_prove_their_copies_and_mend_them() {
    let federation = Federation::start_from(Path::new(RELEASED_HYDRA), Setup::DEFAULT, 3);
    let (bytes, node) = (random_bytes(1, MIB), federation.node("node2.local"));
    federation.insert("/lab/a", &bytes);
    wait_until_safe(&federation);
    assert_eq!(verify(&federation, &["/lab/a"]).0, 0);

    damage_byte(&node, &bytes, MIB / 2);
    assert_eq!(failure_of(&node, verify(&federation, &["/lab/a", "--full"]))["mending"], false);
    node.wait_for_log("mended a copy");
    assert_eq!(verify(&federation, &["/lab/a", "--full"]).0, 0);
}
