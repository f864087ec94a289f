//! Giving space back, quotas and expiry.

use std::io::Write;

use super::*;
use crate::failures::begin_insert;

pub fn register(suite: &mut Suite) {
    suite.once(&[], delete_gives_space_back_but_not_what_a_running_insert_shares);
    suite.once(&[], abandoned_upload_gives_its_space_back);
    suite.once(&[], copy_that_cannot_be_mended_does_not_stop_space_being_given_back);
    suite.once(&[], quota_refuses_what_would_pass_it_until_a_delete_makes_room);
    suite.once(&[], unused_file_expires_and_a_read_or_a_pin_keeps_one);
}

fn largest_store(federation: &Federation) -> usize {
    federation.nodes().iter().map(Node::stored_bytes).max().unwrap()
}

fn delete_gives_space_back_but_not_what_a_running_insert_shares() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let (shared, own) = (random_bytes(1, 4 * MIB), random_bytes(2, 12 * MIB));
    federation.insert("/lab/old", &[&shared[..], &random_bytes(3, 8 * MIB)].concat());
    let bytes = [shared, own].concat();
    let mut insert = federation.spawn(&["insert", "-", "/lab/new", "--wait", "all"]);
    insert.stdin.as_mut().unwrap().write_all(&bytes[..15 * MIB]).unwrap();
    wait_for("the upload to pass the shared part", || largest_store(&federation) > 14 * MIB);

    federation.hydra(&["delete", "/lab/old"]).succeeds();
    wait_for("a pass on every node", || status(&federation).to_string().matches("given back").count() == 3);
    insert.stdin.take().unwrap().write_all(&bytes[15 * MIB..]).unwrap();
    insert.succeeds();
    wait_for("the space", || largest_store(&federation) < 17 * MIB);
    federation.assert_holds("/lab/new", &bytes);

    federation.hydra(&["delete", "/lab/new"]).succeeds();
    wait_for("the rest of the space", || largest_store(&federation) < MIB / 16);
}

fn abandoned_upload_gives_its_space_back() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let mut insert = begin_insert(&federation, "/lab/a", &random_bytes(1, 12 * MIB), &[]);
    insert.kill().unwrap();
    insert.wait().unwrap();
    assert!(largest_store(&federation) > 4 * MIB);
    set_upkeep(&federation, "{keepAbandoned: 1s}");
    wait_for("the space", || largest_store(&federation) < MIB / 16);
}

fn copy_that_cannot_be_mended_does_not_stop_space_being_given_back() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let node = federation.node("node1.local");
    federation.insert_command("/lab/damaged", &random_bytes(1, MIB)).succeeds();
    damage_largest_pack(&node);
    fs::write(node.file("live.yaml"), "upkeep: {scrubEvery: 1s}").unwrap();
    node.wait_for_log("a record is damaged");
    let insert_and_delete = |seed| {
        federation.insert_command("/lab/a", &random_bytes(seed, 4 * MIB)).succeeds();
        federation.hydra(&["delete", "/lab/a"]).succeeds();
        wait_for("the space", || node.stored_bytes() < 2 * MIB);
    };
    insert_and_delete(2);
    federation.down();
    fs::remove_dir_all(node.dir.join("index")).unwrap();
    federation.up();
    insert_and_delete(3);
    assert!(node.dir.join("packs/00000001.pack").exists());
}

fn quota_refuses_what_would_pass_it_until_a_delete_makes_room() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.insert("/lab/a", &random_bytes(1, MIB));
    federation.hydra(&["admin", "quota", "/lab", "1.5Mi"]).succeeds();
    federation.wait_for_policy();

    let bytes = random_bytes(2, MIB);
    federation
        .insert_command("/lab/b", &bytes)
        .fails_with("the quota of /lab is 1.5 MiB with 512.0 KiB left");
    let mut of_unknown_size = federation.spawn(&["insert", "-", "/lab/b"]);
    of_unknown_size.stdin.take().unwrap().write_all(&bytes).unwrap();
    of_unknown_size.fails_with("the quota of /lab");
    federation.insert("/labs/b", &bytes);
    assert_eq!(federation.listed(&["files"]), ["/lab/a", "/labs/b"]);

    federation.hydra(&["delete", "/lab/a"]).succeeds();
    federation.insert("/lab/b", &bytes);
    federation.hydra(&["admin", "drop-quota", "/labs"]).fails_with("there is no quota on exactly /labs");
}

fn unused_file_expires_and_a_read_or_a_pin_keeps_one() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let holders = federation.insert("/read", b"read");
    ["/pinned/a", "/unused"].iter().for_each(|name| drop(federation.insert(name, b"x")));
    federation.hydra(&["admin", "pin", "/pinned"]).succeeds();
    federation.declare("expireUnusedAfter: 12s");

    let bystander = federation.nodes().into_iter().find(|node| !holders.contains(&node.name)).unwrap();
    let read_until_listed = |expected: &[&str]| {
        wait_for("a file to expire", || {
            federation.hydra(&["fetch", "/read", "-", "--face", &bystander.face]).succeeds();
            federation.listed(&["files"]) == expected
        });
    };
    read_until_listed(&["/pinned/a", "/read"]);
    federation.hydra(&["admin", "unpin", "/pinned"]).succeeds();
    read_until_listed(&["/read"]);
}
