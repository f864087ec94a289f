//! Filling the nodes, and inserts that do not get to their end.

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], insert_that_cannot_fit_says_how_much_is_lacking);
    suite.once(&[], killed_insert_publishes_nothing_and_resumes);
    suite.once(&[], stream_that_is_refused_half_way_gives_its_room_to_the_next_insert);
    suite.once(&[], quota_counts_a_spread_version_once);
}

fn insert_that_cannot_fit_says_how_much_is_lacking() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[12; 4]);
    let mut insert = federation.insert_command("/lab/big", &random_bytes(1, 24 * MIB));
    // Each node keeps 2 MiB for an extent that may not fit, and three copies share the rest.
    insert
        .args(["--wait", "all"])
        .fails_with("it needs room for 24.0 MiB, and the nodes have room for 13.3 MiB");
    insert.fails_with("so 10.7 MiB is lacking; nothing was sent");
    assert!(federation.stored_bytes() < MIB);
}

fn killed_insert_publishes_nothing_and_resumes() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[24; 4]);
    let bytes = random_bytes(1, 24 * MIB);
    let mut insert = federation.spawn(&["insert", "-", "/lab/a"]);
    insert.stdin.as_mut().unwrap().write_all(&bytes[..22 * MIB]).unwrap();
    wait_for("most of it to be stored", || federation.stored_bytes() > 3 * 14 * MIB);
    insert.kill().unwrap();
    insert.wait().unwrap();
    assert_eq!(federation.listed(&["files"]), [""; 0]);
    assert_eq!(federation.nodes()[0].series("hydra_extents"), Some(0));

    // The nodes could not take all of it a second time.
    let resumed = federation.insert_command("/lab/a", &bytes).json();
    assert!(number(&resumed, "sent_bytes") < 11 * MIB, "{resumed}");
    federation.assert_holds("/lab/a", &bytes);
}

fn stream_that_is_refused_half_way_gives_its_room_to_the_next_insert() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[16; 3]);
    federation.pipe_in("/lab/endless", &random_bytes(1, 40 * MIB)).fails_with("RESOURCE_LIMIT");
    assert_eq!(federation.listed(&["files"]), [""; 0]);
    assert!(federation.stored_bytes() > 3 * 6 * MIB);

    let bytes = random_bytes(2, 11 * MIB);
    federation.insert("/lab/next", &bytes);
    federation.assert_holds("/lab/next", &bytes);
}

fn quota_counts_a_spread_version_once() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[64; 3]);
    federation.hydra(&["admin", "quota", "/lab", "12Mi"]).succeeds();
    federation.wait_for_policy();
    federation.insert("/lab/a", &random_bytes(1, 10 * MIB));
    assert_eq!(number(&federation.hydra(&["du", "/lab", "--json"]).json(), "bytes"), 10 * MIB);

    let (more, before) = (random_bytes(2, 30 * MIB), federation.stored_bytes());
    federation.insert_command("/lab/b", &more).fails_with("the quota of /lab is 12.0 MiB with 2.0 MiB left");
    federation.pipe_in("/lab/b", &more).fails_with("the quota of /lab");
    // A stream is stopped at the first extent that begins beyond the quota.
    assert!(federation.stored_bytes() < before + 3 * 7 * MIB);
    federation.insert("/lab/b", &more[..2 * MIB]);
}
