//! Extents beside the first release.

use std::path::Path;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[RELEASED], inserts_are_stored_whole_while_a_released_node_is_a_member);
    suite.once(&[RELEASED], released_client_reads_restores_and_deletes_a_spread_version);
}

fn inserts_are_stored_whole_while_a_released_node_is_a_member() {
    let federation = Federation::start_from(Path::new(RELEASED_HYDRA), Setup::DEFAULT, 4);
    federation.kill_noc();
    ["node1.local", "node2.local", "node3.local"].iter().for_each(|node| federation.kill(node));
    federation.up();
    federation.set_capacities(&[20; 4]);

    let bytes = random_bytes(1, 12 * MIB);
    assert_eq!(federation.insert("/lab/a", &bytes).len(), 3);
    assert!(federation.spread("/lab/a").is_null());
    let through_old_node = ["fetch", "/lab/a", "-", "--face", &federation.node("node4.local").face];
    assert!(federation.released(&through_old_node).succeeds() == bytes);
    federation
        .insert_command("/lab/b", &random_bytes(2, 21 * MIB))
        .fails_with("fewer than 2 nodes have room for 21.0 MiB");
}

fn released_client_reads_restores_and_deletes_a_spread_version() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[40; 6]);
    let bytes = random_bytes(1, 12 * MIB);
    let first =
        federation.insert_command("/lab/a", &bytes).args(["--wait", "all"]).json()["version"].to_string();
    assert!(federation.spread("/lab/a").is_object());
    assert!(federation.released(&["fetch", "/lab/a", "-"]).succeeds() == bytes);
    let listed = federation.released(&["query", "files", "--json"]).json();
    assert_eq!((listed.as_array().unwrap().len(), listed[0]["holders"].as_array().unwrap().len()), (1, 3));

    federation.insert_command("/lab/a", b"short").arg("--new-version").succeeds();
    federation.released(&["rollback", "/lab/a", &first]).succeeds();
    federation.assert_holds("/lab/a", &bytes);
    federation.released(&["delete", "/lab/a"]).succeeds();
    wait_for("the space", || federation.stored_bytes() < MIB);
}
