//! Never losing a file: healing, space, long histories, the admin's tools, real crashes and power cuts.

mod catalogue;
mod crashes;
mod disks;
mod export_archive;
mod greedy;
mod healing;
mod history;
mod hold;
mod locks;
mod loop_disk;
mod packs;
mod partitions;
mod power_cuts;
mod rescue_extents;
mod space;
mod syncs;
mod tools;
mod verify;
mod workload;

use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::rig::*;

pub use history::compact;

pub fn register(suite: &mut Suite) {
    healing::register(suite);
    space::register(suite);
    history::register(suite);
    catalogue::register(suite);
    tools::register(suite);
    hold::register(suite);
    export_archive::register(suite);
    rescue_extents::register(suite);
    verify::register(suite);
    disks::register(suite);
    greedy::register(suite);
    partitions::register(suite);
    locks::register(suite);
    syncs::register(suite);
    crashes::register(suite);
    power_cuts::register(suite);
}

/// Gives every node these `upkeep` settings, and restarts the nodes so that the settings apply from the start.
fn set_upkeep(federation: &Federation, settings: &str) {
    for node in federation.nodes() {
        fs::write(node.file("live.yaml"), format!("upkeep: {settings}")).unwrap();
    }
    federation.down();
    federation.up();
}

fn status(federation: &Federation) -> Value {
    federation.hydra(&["status", "--json"]).json()
}

#[track_caller]
pub fn wait_until_safe(federation: &Federation) {
    wait_for("every file to have its copies", || {
        let status = status(federation);
        status["state"] == "safe" && status["down"] == serde_json::json!([])
    });
}

/// How often a node's log has these words.
pub fn logged(node: &Node, words: &str) -> usize {
    fs::read_to_string(node.file("node.log")).unwrap_or_default().matches(words).count()
}

/// Overwrites a few bytes in the middle of a node's largest pack.
fn damage_largest_pack(node: &Node) {
    let packs = fs::read_dir(node.dir.join("packs")).unwrap().map(|pack| pack.unwrap().path());
    let largest = packs.max_by_key(|pack| pack.metadata().unwrap().len()).unwrap();
    let pack = fs::File::options().write(true).open(largest).unwrap();
    pack.write_all_at(b"rot", pack.metadata().unwrap().len() / 2).unwrap();
}
