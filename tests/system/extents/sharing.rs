//! Bytes that the nodes have already are neither sent nor stored again.

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], small_edit_to_a_file_that_fills_most_of_each_holder_is_accepted);
    suite.once(&[], same_bytes_under_other_names_cost_nothing_and_outlive_the_first);
    suite.once(&[], copy_move_roll_back_and_undelete_need_no_room);
    suite.once(&[], upload_moves_on_when_its_holders_had_only_the_beginning);
}

fn small_edit_to_a_file_that_fills_most_of_each_holder_is_accepted() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[30; 3]);
    let mut bytes = random_bytes(1, 18 * MIB);
    federation.insert("/lab/a", &bytes);
    bytes.splice(9 * MIB..9 * MIB, *b"edit");
    let edited = federation.insert_command("/lab/a", &bytes).args(["--new-version", "--wait", "all"]).json();
    assert!(number(&edited, "sent_bytes") < MIB / 2, "{edited}");
    federation.assert_holds("/lab/a", &bytes);
}

fn same_bytes_under_other_names_cost_nothing_and_outlive_the_first() {
    let federation = Federation::start(Setup::DEFAULT, 8);
    // On large nodes the file is stored whole, and on small ones in extents.
    for (seed, is_spread) in [(1, false), (2, true)] {
        if is_spread {
            federation.set_capacities(&[100; 8]);
        }
        let (bytes, name) = (random_bytes(seed, 12 * MIB), |base: &str| format!("/{seed}/{base}"));
        federation.insert(&name("first"), &bytes);
        assert_eq!(federation.spread(&name("first")).is_object(), is_spread);
        for other in ["second", "third"] {
            let before = federation.stored_bytes();
            let again = federation.insert_command(&name(other), &bytes).args(["--wait", "all"]).json();
            assert!(number(&again, "sent_bytes") < bytes.len() / 100, "{again}");
            let added = federation.stored_bytes().saturating_sub(before);
            assert!(added < 3 * bytes.len() / 100, "{added} bytes were added");
        }
        // Another file's space is freed in the same pass as anything that the deletes could free.
        federation.insert(&name("marker"), &random_bytes(10 + seed, 4 * MIB));
        let before = federation.stored_bytes();
        for deleted in ["first", "third", "marker"] {
            federation.hydra(&["delete", &name(deleted)]).succeeds();
        }
        wait_for("the marker's space", || federation.stored_bytes() < before - 6 * MIB);
        federation.assert_holds(&name("second"), &bytes);
        federation.hydra(&["delete", &name("second")]).succeeds();
        wait_for("the rest of the space", || federation.stored_bytes() < 4 * MIB);
    }
}

fn copy_move_roll_back_and_undelete_need_no_room() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[14; 4]);
    federation.declare("trashFor: 1h");
    let bytes = random_bytes(1, 11 * MIB);
    let first = federation.insert_command("/lab/a", &bytes).json()["version"].to_string();
    federation.wait_for_three_copies("/lab/a");
    let before = federation.stored_bytes();

    federation.insert_command("/lab/a", b"short").arg("--new-version").succeeds();
    federation.hydra(&["rollback", "/lab/a", &first]).succeeds();
    federation.hydra(&["cp", "/lab/a", "/lab/b"]).succeeds();
    federation.hydra(&["mv", "/lab/b", "/lab/c"]).succeeds();
    federation.hydra(&["delete", "/lab/a", "--purge"]).succeeds();
    federation.hydra(&["delete", "/lab/c"]).succeeds();
    assert_eq!(federation.listed(&["files"]), [""; 0]);
    federation.hydra(&["undelete", "/lab/c"]).succeeds();

    federation.wait_for_three_copies("/lab/c");
    federation.assert_holds("/lab/c", &bytes);
    assert!(federation.stored_bytes() < before + MIB);
}

/// Returns a federation in which only two small nodes have the bytes that are returned with it.
pub(super) fn with_beginning_on_small_nodes() -> (Federation, Vec<u8>) {
    // Two nodes are far smaller than the rest, so they do not make the extents small.
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[10, 10, 0, 0, 0]);
    let beginning = random_bytes(1, 4 * MIB);
    federation.insert_command("/lab/beginning", &beginning).args(["--copies", "2"]).succeeds();
    for node in &federation.nodes()[2..] {
        fs::write(node.file("live.yaml"), "capacity: 8Gi").unwrap();
    }
    let is_large = |node: &Value| number(node, "free") > 1024 * MIB;
    wait_for("the large nodes", || {
        federation.nodes()[0].status()["nodes"].as_array().unwrap()[2..].iter().all(is_large)
    });
    (federation, beginning)
}

fn upload_moves_on_when_its_holders_had_only_the_beginning() {
    let (federation, beginning) = with_beginning_on_small_nodes();
    let bytes = [beginning, random_bytes(2, 14 * MIB)].concat();
    let inserted = federation.insert_command("/lab/longer", &bytes).args(["--copies", "2"]).json();
    let dropped = |node: &Node| crate::durability::logged(node, "a holder dropped out of an upload");
    assert!(federation.nodes().iter().map(dropped).sum::<usize>() > 0);
    ["node1.local", "node2.local"].iter().for_each(|small| federation.kill(small));
    assert!(!inserted["holders"].to_string().contains("node1"), "{inserted}");
    federation.assert_holds("/lab/longer", &bytes);
}
