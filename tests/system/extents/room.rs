//! Filling the nodes, and inserts that do not get to their end.

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], insert_that_cannot_fit_says_how_much_is_lacking);
    suite.once(&[], killed_insert_publishes_nothing_and_resumes);
    suite.once(&[], stream_that_is_refused_half_way_gives_its_room_to_the_next_insert);
    suite.once(&[], nearly_full_nodes_take_a_file_that_no_single_one_has_room_for);
    suite.once(&[], stream_waits_for_nodes_that_fail_between_its_extents);
    suite.once(&[], quota_counts_a_spread_version_once);
}

fn insert_that_cannot_fit_says_how_much_is_lacking() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[12; 4]);
    let mut insert = federation.insert_command("/lab/big", &random_bytes(1, 24 * MIB));
    // Each node keeps 2 MiB for an extent that may not fit, and three copies share the rest.
    insert
        .args(["--wait", "all"])
        .fails_with("it needs room for up to 24.0 MiB, and the nodes have room for 13.3 MiB");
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
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[20; 3]);
    // The sizes of these copies add up to far more than they take.
    let kept = ["/lab/kept/a", "/lab/kept/b", "/lab/kept/c"];
    kept.iter().for_each(|name| drop(federation.insert(name, &random_bytes(3, 4 * MIB))));
    federation.pipe_in("/lab/endless", &random_bytes(1, 40 * MIB)).fails_with("RESOURCE_LIMIT");
    assert_eq!(federation.listed(&["files"]), kept);
    assert!(federation.stored_bytes() > 3 * 10 * MIB);

    let bytes = random_bytes(2, 11 * MIB);
    federation.insert("/lab/next", &bytes);
    federation.assert_holds("/lab/next", &bytes);
}

fn nearly_full_nodes_take_a_file_that_no_single_one_has_room_for() {
    // An extent may have 4 MiB. The nodes have room for that together, but none has by itself.
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[4; 6]);
    let bytes = random_bytes(1, 5 * MIB);
    federation.pipe_in("/lab/a", &bytes).succeeds();
    federation.assert_holds("/lab/a", &bytes);
}

fn stream_waits_for_nodes_that_fail_between_its_extents() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[64; 3]);
    let bytes = random_bytes(1, 24 * MIB);
    let mut insert = federation.spawn(&["insert", "-", "/lab/a", "--json"]);
    let mut input = insert.stdin.take().unwrap();
    input.write_all(&bytes[..12 * MIB]).unwrap();
    wait_for("some extents to be stored", || federation.stored_bytes() > 3 * 4 * MIB);
    ["node1.local", "node2.local"].iter().for_each(|node| federation.kill(node));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let _may_be_cut_short = input.write_all(&bytes[12 * MIB..]);
            drop(input);
        });
        federation.wait_until_missed(2);
        federation.up();
    });
    assert_eq!(insert.json()["is_spread"], true);
    federation.assert_holds("/lab/a", &bytes);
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
