//! `hydra export` from several folders, and `hydra fsck` on a folder with extents.

use std::process::Command;

use hydra_node::store::Place;
use hydra_node::store::scan::{AtDamage, scan};
use hydra_protocol::index::Page;
use serde_json::json;

use super::packs::*;
use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[Need::Program("tar")], spread_versions_are_put_together_from_several_folders);
    suite.once(&[], export_names_the_missing_bytes_and_who_held_them);
    suite.once(&[], export_joins_damaged_and_stale_folders_of_one_federation_only);
    suite.once(&[], fsck_names_a_damaged_extent_by_its_file_and_bytes);
    suite.once(&[], extents_that_survive_only_in_a_restored_folder_are_served_and_copied_again);
}

fn export<'a>(federation: &Federation, nodes: impl IntoIterator<Item = &'a Node>, rest: &[&str]) -> Command {
    let mut command = federation.hydra(&["export", "--json"]);
    command.args(nodes.into_iter().map(|node| &node.dir)).args(rest);
    command
}

#[track_caller]
fn json_of_failure(command: &mut Command) -> Value {
    let output = command.finish();
    assert_eq!(output.status.code(), Some(1), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn spread(federation: &Federation, name: &str) -> Value {
    let spread = federation.hydra(&["query", "file", name, "--json"]).json()["spread"].take();
    assert!(spread["extents"].as_u64() > Some(1), "{name} is not spread");
    spread
}

/// Stops the federation once every node has read every log.
fn stop_when_all_agree(federation: &Federation) {
    let nodes = federation.nodes();
    let holdings = |node: &Node| -> Vec<Value> {
        node.status()["nodes"].as_array().unwrap().iter().map(|other| other["bytes"].clone()).collect()
    };
    wait_for("the views to agree", || nodes.iter().all(|node| holdings(node) == holdings(&nodes[0])));
    federation.down();
}

fn spread_versions_are_put_together_from_several_folders() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[100; 5]);
    let (tree, nodes) = (federation.path("tree"), federation.nodes());
    fs::create_dir_all(tree.join("inner")).unwrap();
    fs::write(tree.join("a"), random_bytes(1, 3 * MIB)).unwrap();
    fs::write(tree.join("inner/b"), random_bytes(2, 2 * MIB)).unwrap();
    let bytes = random_bytes(3, 6 * MIB);
    federation.insert("/lab/big", &bytes);
    federation.hydra(&["insert", "tree", "/lab/tree", "--wait", "all"]).succeeds();
    federation.hydra(&["insert", "tree", "/lab/sealed", "--wait", "all", "--encrypt"]).succeeds();
    ["/lab/big", "/lab/tree", "/lab/sealed"].iter().for_each(|name| drop(spread(&federation, name)));
    federation.down();

    // Any three of five nodes have a copy of everything.
    let summary = export(&federation, &nodes[2..], &["out"]).json();
    assert_eq!((&summary["files"], &summary["elsewhere"]), (&json!(3), &json!(0)));
    let out = federation.path("out");
    assert!(fs::read(out.join("lab/big")).unwrap() == bytes);
    ["lab/tree", "lab/sealed"].iter().for_each(|name| assert_same_tree(&tree, &out.join(name)));
    assert_eq!([&out, &out.join("lab")].map(|folder| fs::read_dir(folder).unwrap().count()), [1, 3]);

    let archive = export(&federation, &nodes[..3], &["--prefix", "/lab", "-"]).succeeds();
    fs::write(federation.path("files.tar"), archive).unwrap();
    fs::create_dir(federation.path("unpacked")).unwrap();
    federation.tool("tar").args(["xf", "files.tar", "-C", "unpacked"]).succeeds();
    assert_same_tree(&out, &federation.path("unpacked"));
}

fn export_names_the_missing_bytes_and_who_held_them() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[100; 3]);
    federation.declare("minCopies: 1");
    let (bytes, nodes) = (random_bytes(1, 16 * MIB), federation.nodes());
    federation.insert_command("/lab/big", &bytes).args(["--copies", "1"]).succeeds();
    federation.insert_command("/small", b"x").args(["--copies", "1"]).succeeds();
    let (shares, small_holder) =
        (spread(&federation, "/lab/big")["nodes"].take(), federation.holders("/small"));
    stop_when_all_agree(&federation);

    let sharers: Vec<_> = shares.as_array().unwrap().iter().filter(|share| share["extents"] != 0).collect();
    assert!(sharers.len() > 1, "{shares}");
    for share in sharers {
        let (lost, others): (Vec<_>, Vec<_>) = nodes.iter().partition(|node| share["name"] == node.name);
        let summary = json_of_failure(&mut export(&federation, others, &["--prefix", "/lab", "part"]));
        let incomplete = &summary["incomplete"][0];
        assert_eq!((&incomplete["name"], &incomplete["bytes"]), (&json!("/lab/big"), &share["bytes"]));
        for gap in incomplete["gaps"].as_array().unwrap() {
            let inside = (gap["start"].as_u64().unwrap() as usize).next_multiple_of(1024);
            assert!(
                gap["holders"] == json!([lost[0].name]) && find_in_packs(lost[0], &bytes, inside).is_some()
            );
        }
        assert!(
            summary["failed"][0]["problem"].as_str().unwrap().contains(&format!("held by {}", lost[0].name))
        );
        assert!(!federation.path("part/lab/big").exists());
    }

    let others = nodes.iter().filter(|node| node.name != small_holder[0]);
    let summary = export(&federation, others, &["--prefix", "/small", "part"]).json();
    assert_eq!(
        summary["only_elsewhere"][0]["gaps"],
        json!([{"start": 0, "end": 1, "holders": small_holder}])
    );

    // The top of the index is on one node. It is built again if that node has lost it.
    for node in &nodes {
        damage_top_pages(node, bytes.len() as u64);
    }
    assert_eq!(export(&federation, &nodes, &["all"]).json()["files"], 2);
    assert!(fs::read(federation.path("all/lab/big")).unwrap() == bytes);
    let fsck = |node: &Node| federation.hydra(&["fsck"]).arg(&node.dir).finish().stdout;
    let says_so = |text: &Vec<u8>| String::from_utf8_lossy(text).contains("/lab/big: the top of the index");
    assert_eq!(nodes.iter().map(fsck).filter(says_so).count(), 1);
}

/// Damages each index page of level 2 that covers `span` bytes.
fn damage_top_pages(node: &Node, span: u64) {
    for path in fs::read_dir(node.dir.join("packs")).unwrap().map(|pack| pack.unwrap().path()) {
        let pack = fs::File::options().read(true).write(true).open(path).unwrap();
        scan(&pack, Place::default(), AtDamage::Stop, |_, value, location| {
            match Page::decode(value, span).is_ok_and(|page| page.level == 2) {
                true => pack.write_all_at(b"rot", u64::from(location.start.offset + location.len) - 3),
                false => Ok(()),
            }
        })
        .unwrap();
    }
}

fn export_joins_damaged_and_stale_folders_of_one_federation_only() {
    let (federation, other) = (Federation::start(Setup::DEFAULT, 3), Federation::start(Setup::DEFAULT, 1));
    let (bytes, nodes) = (random_bytes(1, MIB), federation.nodes());
    federation.insert("/lab/a", &bytes);
    federation.insert("/lab/deleted", b"x");
    federation.kill("node3.local");
    federation.hydra(&["delete", "/lab/deleted"]).succeeds();
    federation.insert_command("/lab/late", b"late").succeeds();
    [&federation, &other].iter().for_each(|federation| federation.down());
    damage_byte(&nodes[2], &bytes, 1024);
    damage_byte(&nodes[0], &bytes, MIB - 1024);

    let alone = json_of_failure(&mut export(&federation, [&nodes[2]], &["alone"]));
    assert!(covers(&alone["incomplete"][0]["gaps"][0], 1024), "{alone}");
    assert_eq!(export(&federation, [&nodes[2], &nodes[0]], &["out"]).json()["files"], 2);
    let read = |name: &str| fs::read(federation.path("out/lab").join(name)).ok();
    assert!(read("a") == Some(bytes) && read("late") == Some(b"late".into()) && read("deleted").is_none());

    export(&federation, [&nodes[0], &other.nodes()[0]], &["mixed"])
        .fails_with("belongs to another federation");
    export(&federation, &nodes, &[]).fails_with("is a node's folder");
    export(&federation, [&nodes[0]], &["out", "more"]).fails_with("out: it has no packs");
}

fn fsck_names_a_damaged_extent_by_its_file_and_bytes() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[100; 4]);
    let bytes = random_bytes(1, 8 * MIB);
    let version =
        federation.insert_command("/lab/big", &bytes).args(["--wait", "all"]).json()["version"].take();
    let shares = spread(&federation, "/lab/big")["nodes"].take();
    let fsck = |node: &Node| federation.hydra(&["fsck", node.dir.to_str().unwrap(), "--json"]);
    federation.down();
    let mut tops = 0;
    for share in shares.as_array().unwrap() {
        let found = fsck(&federation.node(share["name"].as_str().unwrap())).json();
        assert_eq!(found["extents"], share["extents"]);
        tops += found["intact"].as_u64().unwrap() - found["extents"].as_u64().unwrap();
    }
    assert_eq!(tops, 3);

    let node = holder_of(&federation, &bytes, 7 * MIB);
    damage_byte(&node, &bytes, 7 * MIB);
    let found = json_of_failure(&mut fsck(&node));
    let (damaged, incomplete) = (&found["damaged"], &found["incomplete"][0]);
    assert!(damaged.as_array().unwrap().len() == 1 && damaged[0]["name"] == "/lab/big", "{found}");
    assert!(incomplete["version"] == version && covers(&incomplete["gaps"][0], 7 * MIB), "{found}");
    assert!(incomplete["bytes"].as_u64() < Some(MIB as u64));

    fsck(&node).arg("--repair").succeeds();
    federation.up();
    node.wait_for_log("mended a copy");
    federation.down();
    fsck(&node).succeeds();
}

fn extents_that_survive_only_in_a_restored_folder_are_served_and_copied_again() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[100; 3]);
    let (bytes, nodes) = (random_bytes(1, 6 * MIB), federation.nodes());
    federation.insert("/lab/big", &bytes);
    federation.down();
    nodes[1..].iter().for_each(|node| fs::remove_dir_all(&node.dir).unwrap());
    federation.hydra(&["fsck", nodes[0].dir.to_str().unwrap(), "--restored"]).succeeds();
    set_upkeep(&federation, "{keepAbandoned: 0s}");
    nodes[0].wait_for_log("announced the copies");
    wait_for("three copies", || {
        let report = federation.hydra(&["query", "file", "/lab/big", "--json"]).finish().stdout;
        serde_json::from_slice::<Value>(&report).is_ok_and(|report| report["spread"]["weakest_copies"] == 3)
    });
    federation.hydra(&["verify", "/lab/big", "--full"]).succeeds();
    federation.assert_holds("/lab/big", &bytes);
}
