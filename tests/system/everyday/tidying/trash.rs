//! The trash, and `hydra undelete`.

use std::fs;

use crate::durability::{compact, wait_until_safe};
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], undelete_restores_the_history_and_never_covers_what_came_later);
    suite.once(&[], pruned_version_becomes_current_only_when_that_is_asked_for);
    suite.once(&[], only_the_publisher_or_an_admin_undeletes_or_purges);
    suite.on_each_forwarder(&[], true, trash_is_repaired_and_outlasts_compaction_and_the_loss_of_its_holders);
    suite.once(&[], space_returns_when_the_time_is_over_and_not_before);
    suite.once(&[RELEASED], delete_by_the_first_release_goes_to_the_trash);
}

fn with_trash(federation: Federation) -> Federation {
    federation.declare("trashFor: 1h");
    federation
}

fn undelete_restores_the_history_and_never_covers_what_came_later() {
    let federation = Federation::single_node();
    let hydra = |arguments: &[&str]| federation.hydra(arguments);
    federation.insert("/before", b"gone");
    assert!(federation.json_of(&["delete", "/before"])["trash_until"].is_null());
    hydra(&["undelete", "/before"]).fails_with("its policy has no trashFor");

    federation.declare("trashFor: 1h");
    let labels = federation.add_versions("/lab/f", &["one", "two", "three"]);
    let (oldest, node) = (labels[2].to_string(), &federation.nodes()[0]);
    hydra(&["delete", "/lab/f", "--version", &oldest]).succeeds();
    let until = federation.json_of(&["delete", "/lab/f"])["trash_until"].take();
    let trash = federation.json_of(&["trash", "/lab"]);
    let current = trash.as_array().unwrap().iter().find(|row| row["version"] == labels[0]).unwrap();
    assert_eq!([&current["kept_until"], &current["name"]], [&until, &"/lab/f".into()]);
    assert_eq!(current["deleted_by"], federation.json_of(&["whoami"])["identity"]);
    assert!(current["deleted_at"].as_str() < until.as_str());
    hydra(&["fetch", "/lab/f", "-"]).fails_with("is in the trash until");
    hydra(&["fetch", "/lab/f", "-", "--version", &oldest]).fails_with("is in the trash until");
    hydra(&["cp", "/lab/f", "/lab/g"]).fails_with("is in the trash until");
    assert_eq!(node.get("/files/lab/f").unwrap().0, 404);
    assert!(federation.listed(&["files"]).is_empty());
    assert_eq!(
        ["files", "trash_files", "trash_bytes"].map(|name| node.series(&format!("hydra_{name}")).unwrap()),
        [0, 3, 11]
    );
    assert!(federation.text(&["status"]).contains("trash     3 (11 B)"));

    hydra(&["undelete", "/lab/f", "--dry-run"]).succeeds();
    assert!(federation.listed(&["files"]).is_empty());
    hydra(&["undelete", "/lab/f"]).succeeds();
    assert_eq!(federation.labels("/lab/f"), labels[..2]);
    hydra(&["undelete", "/lab/f", "--version", &oldest]).succeeds();
    assert_eq!(
        (federation.labels("/lab/f"), federation.history("/lab/f")),
        (labels, ["three", "two", "one"].map(String::from).into())
    );
    hydra(&["undelete", "/lab/f"]).fails_with("it is not in the trash");

    federation.insert_command("/lab/f", b"four").args(["--new-version", "--keep", "1"]).succeeds();
    hydra(&["undelete", "/lab/f"]).succeeds();
    assert_eq!(federation.history("/lab/f"), ["four", "three", "two", "one"]);

    hydra(&["delete", "/lab/f"]).succeeds();
    federation.insert("/lab/f", b"reused");
    hydra(&["undelete", "/lab/f"]).fails_with("holds something else now");
    hydra(&["undelete", "/lab/f", "--to", "/lab/old"]).succeeds();
    assert_eq!([federation.history("/lab/f").len(), federation.history("/lab/old").len()], [1, 4]);

    hydra(&["delete", "-r", "/lab", "--yes"]).succeeds();
    federation.insert("/lab/f", b"again");
    hydra(&["undelete", "/lab"]).fails_with("add -r");
    assert_eq!(federation.json_of(&["undelete", "-r", "/lab"])["left_out"], 1);
    hydra(&["undelete", "/lab/f", "--new-version"]).succeeds();
    assert_eq!(federation.history("/lab/f"), ["reused", "again"]);

    // A move loses nothing, so it leaves nothing in the trash.
    hydra(&["mv", "/lab/old", "/lab/new"]).succeeds();
    hydra(&["delete", "/lab/f", "--purge"]).succeeds();
    assert!(federation.column(&["trash"], "name").is_empty());
    hydra(&["delete", "/lab/new"]).succeeds();
    // What is in the trash stays there when the trash is turned off.
    federation.declare("trashFor: 0s");
    assert_eq!(federation.column(&["trash"], "name").len(), 4);
    hydra(&["delete", "-r", "/", "--purge", "--yes", "--no-preserve-root"]).succeeds();
    assert_eq!(node.series("hydra_trash_files"), Some(0));
}

fn pruned_version_becomes_current_only_when_that_is_asked_for() {
    let federation = with_trash(Federation::single_node());
    for name in ["/lab/dump", "/lab/typo"] {
        federation.insert(name, b"good");
        federation.insert_command(name, b"cut").args(["--new-version", "--keep", "1"]).succeeds();
    }
    federation.hydra(&["undelete", "/lab/dump", "--new-version"]).succeeds();
    assert_eq!(federation.history("/lab/dump"), ["good", "cut"]);

    federation.hydra(&["mv", "/lab/typo", "/lab/right"]).succeeds();
    federation.hydra(&["delete", "-r", "/lab", "--yes"]).succeeds();
    federation.hydra(&["undelete", "-r", "/lab"]).succeeds();
    assert_eq!(federation.listed(&["files"]), ["/lab/dump", "/lab/right"]);
}

fn only_the_publisher_or_an_admin_undeletes_or_purges() {
    let federation = with_trash(Federation::single_node());
    federation.enrol("ana", "/lab");
    federation.enrol("bo", "/lab");
    federation.insert_by("ana", "/lab/f").succeeds();
    federation.hydra(&["delete", "/lab/f"]).succeeds();
    assert!(federation.text(&["trash"]).contains("admin@localhost"));
    federation.by("bo", &["undelete", "/lab/f", "--to", "/lab/g"]).fails_with("ana@example.edu published it");
    federation.by("bo", &["delete", "/lab/f", "--purge"]).fails_with("ana@example.edu published it");
    federation.insert_by("bo", "/lab/f").succeeds();
    federation.by("bo", &["delete", "/lab/f", "--purge"]).succeeds();
    federation.by("ana", &["undelete", "/lab/f"]).succeeds();
    federation.by("ana", &["delete", "/lab/f"]).succeeds();
    federation.hydra(&["undelete", "/lab/f"]).succeeds();
    federation.assert_holds("/lab/f", b"/lab/f");
}

fn trash_is_repaired_and_outlasts_compaction_and_the_loss_of_its_holders(setup: Setup) {
    let (federation, bytes) = (with_trash(Federation::start(setup, 4)), random_bytes(1, 2 * MIB));
    let holders = federation.insert("/lab/f", &bytes);
    federation.hydra(&["delete", "/lab/f"]).succeeds();
    compact(&federation);
    federation.hydra(&["delete", "/churn", "--purge"]).succeeds();

    // Each holder in turn loses its disk, and loads a snapshot. Only repairs can then have kept the content.
    for holder in &holders {
        let node = federation.node(holder);
        federation.kill(holder);
        ["packs", "index", "catalogue"]
            .iter()
            .for_each(|part| fs::remove_dir_all(node.dir.join(part)).unwrap());
        federation.up();
        wait_for("the node to know of the trash", || node.status()["trashFiles"] == 1 && node.is_ready());
        wait_for("a third copy", || node.status()["filesShort"] == 0);
        assert_eq!(node.get("/files/lab/f").unwrap().0, 404);
    }
    wait_until_safe(&federation);
    federation.hydra(&["undelete", "/lab/f"]).succeeds();
    federation.assert_holds("/lab/f", &bytes);
}

fn space_returns_when_the_time_is_over_and_not_before() {
    let federation = with_trash(Federation::start(Setup::DEFAULT, 3));
    let kept = random_bytes(1, MIB);
    federation.insert("/kept", &kept);
    federation.hydra(&["delete", "/kept"]).succeeds();
    federation.declare("trashFor: 2s");
    federation.insert("/brief", &random_bytes(2, 8 * MIB));
    federation.hydra(&["delete", "/brief"]).succeeds();
    wait_for("the space to return", || federation.stored_bytes() < 6 * MIB);

    federation.hydra(&["undelete", "/brief"]).fails_with("its time there is over");
    federation.down();
    federation.up();
    federation.hydra(&["undelete", "/kept"]).succeeds();
    federation.assert_holds("/kept", &kept);
}

fn delete_by_the_first_release_goes_to_the_trash() {
    let federation = with_trash(Federation::single_node());
    federation.insert("/f", b"content");
    federation.released(&["delete", "/f"]).succeeds();
    federation.hydra(&["undelete", "/f"]).succeeds();
    federation.hydra(&["mv", "/f", "/g"]).succeeds();
    assert_eq!(federation.released(&["fetch", "/g", "-"]).succeeds(), b"content");

    // That release would show what is in the trash, so it must refuse the folder.
    let node = &federation.nodes()[0];
    federation.end_node(&node.name, rustix::process::Signal::TERM);
    federation.released(&["node", "--config"]).arg(node.file("node.yaml")).fails_with("format 2");
}
