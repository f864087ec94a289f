//! `hydra cp` and `hydra mv`.

use std::time::Duration;

use hydra_client::CopyOptions;

use crate::datasets::write;
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], true, copy_and_move_send_no_content_and_store_none);
    suite.once(&[], arguments_mean_what_they_mean_to_cp_and_nothing_is_replaced_unasked);
    suite.once(&[], move_that_is_cut_off_leaves_a_whole_name_and_a_second_run_finishes_it);
    suite.once(&[], joined_names_keep_their_history_and_an_index_is_never_older);
    suite.once(&[], rights_and_quotas_hold);
}

fn copy_and_move_send_no_content_and_store_none(setup: Setup) {
    let (federation, bytes) = (Federation::start(setup, 4), random_bytes(1, 8 * MIB));
    let mut holders = federation.insert("/lab/big", &bytes);
    write(federation.path("private/notes.txt"), "secret");
    federation.publish("private", "/lab/private", &["--encrypt"]);
    let (link, stored) =
        (Link::to(&federation.nodes()[0].face, Faults::default()), federation.stored_bytes());
    let through_link = |arguments: &[&str]| {
        let mut command = federation.hydra(arguments);
        command.args(["--face", &link.face, "--data-path", "forwarder", "--wait", "all"]);
        command.env("HYDRA_SECRET_FILE", "absent").succeeds()
    };
    // Among so many names, some would rank the fourth node among their holders.
    for number in 0..6 {
        through_link(&["cp", "/lab/big", &format!("/lab/copy{number}")]);
    }
    through_link(&["mv", "/lab", "/archive"]);

    assert!(link.carried_bytes() < MIB / 2, "{} bytes crossed", link.carried_bytes());
    assert!(federation.stored_bytes() < stored + MIB, "a node stored the content again");
    assert!(federation.listed(&["prefix", "/lab"]).is_empty());
    holders.sort();
    for name in (0..6).map(|number| format!("/archive/copy{number}")) {
        wait_for("the same holders", || federation.holders(&name) == holders);
    }
    federation.hydra(&["delete", "/archive/big"]).succeeds();
    federation.assert_holds("/archive/copy5", &bytes);
    federation.assert_holds("/archive/private/notes.txt", b"secret");
    assert!(federation.nodes()[0].series("hydra_copied_versions_total") == Some(14));

    // A node that refuses the new name is replaced by one that fetches the content from the others.
    let node = federation.node(&holders[0]);
    federation.end_node(&node.name, rustix::process::Signal::TERM);
    node.edit_config(|config| config.favor.refuse = vec!["/elsewhere".parse().unwrap()]);
    let _running = federation.run_node(&node);
    wait_for("the node to return", || node.is_ready());
    federation.hydra(&["mv", "/archive/copy5", "/elsewhere/f", "--wait", "all"]).succeeds();
    wait_for("three copies", || federation.holders("/elsewhere/f").len() == 3);
    assert!(!federation.holders("/elsewhere/f").contains(&node.name));
    federation.assert_holds("/elsewhere/f", &bytes);
}

fn arguments_mean_what_they_mean_to_cp_and_nothing_is_replaced_unasked() {
    let federation = Federation::single_node();
    let (hydra, under) =
        (|arguments: &[&str]| federation.hydra(arguments), |prefix| federation.listed(&["prefix", prefix]));
    let labels = federation.add_versions("/a/x", &["one", "two", "three"]);
    federation.insert("/a/deep/y", b"y");
    federation.insert("/ab", b"beside");

    hydra(&["cp", "/a/x", "/b/"]).succeeds();
    hydra(&["cp", "/ab", "/b"]).succeeds();
    hydra(&["cp", "-r", "/a", "/b/"]).succeeds();
    hydra(&["cp", "/a/x", "/b/first", "--version", &labels[2].to_string()]).succeeds();
    assert_eq!(under("/b"), ["/b/a/deep/y", "/b/a/x", "/b/ab", "/b/first", "/b/x"]);
    assert_eq!([federation.history("/b/x"), federation.history("/b/first")], [["three"], ["one"]]);
    hydra(&["cp", "/a/", "/ab", "/c/"]).succeeds();
    assert_eq!(under("/c"), ["/c/ab", "/c/deep/y", "/c/x"]);
    assert_eq!(federation.json_of(&["cp", "/a/x", "/b/x"])["unchanged"], true);

    hydra(&["cp", "/ab", "/b/x"]).fails_with("add --new-version");
    hydra(&["mv", "/ab", "/b/x"]).fails_with("add --new-version");
    hydra(&["mv", "/ab", "/ab"]).fails_with("are the same");
    hydra(&["mv", "/a", "/a/deep"]).fails_with("lies inside it");
    hydra(&["cp", "/a/x", "/b/x", "/d/"]).fails_with("would both become /d/x");
    hydra(&["mv", "/a/", "/c/", "/d/", "--new-version"]).fails_with("would both become /d/");
    hydra(&["cp", "/a/x", "/ab", "/d"]).fails_with("write /d/");
    hydra(&["mv", "/nothing", "/d"]).fails_with("no file has that name");
    federation.insert("/taken/x", b"other");
    hydra(&["mv", "/a", "/taken"]).fails_with("nothing was changed");
    assert!(
        federation
            .text(&["mv", "/a", "/taken", "--new-version", "--dry-run"])
            .contains("in place of version")
    );
    assert_eq!((under("/a").len(), under("/taken").len()), (2, 1));

    hydra(&["mv", "/a", "/taken", "--new-version"]).succeeds();
    assert_eq!(federation.history("/taken/x"), ["three", "two", "one", "other"]);
    assert!(under("/a").is_empty());

    // This is the second run of a move that was interrupted after its first name.
    hydra(&["mv", "/c/x", "/e/"]).succeeds();
    hydra(&["mv", "/c/x", "/c/ab", "/e/"]).succeeds();
    assert_eq!(under("/e"), ["/e/ab", "/e/x"]);
    hydra(&["mv", "/c/absent", "/c/deep", "/e/"]).fails_with("no file has that name");

    write(federation.path("tree/f"), "f");
    federation.publish("tree", "/tree", &["--encrypt"]);
    hydra(&["cp", "/tree/f", "/d"]).fails_with("inside the directory /tree");
    hydra(&["cp", "/ab", "/tree", "--new-version"]).fails_with("--no-encrypt");
    hydra(&["mv", "/ab", "/tree", "--new-version"]).fails_with("--no-encrypt");
}

fn move_that_is_cut_off_leaves_a_whole_name_and_a_second_run_finishes_it() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let (client, options, contents) = (federation.client(), CopyOptions::default(), ["c", "b", "a"]);
    federation.add_versions("/0", &["a", "b", "c"]);
    let (mut allowed, mut cuts) = (Duration::from_millis(2), 0);
    for round in 0.. {
        let [from, to] = [round, round + 1].map(|number| format!("/{number}"));
        let names = [from.parse().unwrap(), to.parse().unwrap()];
        // Dropping the future stops the client as abruptly as a kill does.
        let cut_off = block_on(async {
            tokio::time::timeout(allowed, client.rename(&names[0], &names[1], &options)).await
        });
        if let Ok(finished) = cut_off {
            assert_eq!(finished.unwrap().versions, 3);
            break;
        }
        let found = [&from, &to].map(|name| federation.hydra(&["fetch", name, "-"]).finish());
        let found: Vec<_> = found.iter().filter(|output| output.status.success()).collect();
        assert!(!found.is_empty() && found.iter().all(|output| output.stdout == b"c"), "after {allowed:?}");
        // The nodes may still be finishing the last command, and the second run may then be refused.
        wait_for("the move to finish", || {
            federation.hydra(&["mv", &from, &to]).finish();
            federation.listed(&["files"]) == [to.clone()]
        });
        assert_eq!(federation.history(&to), contents, "after {allowed:?}");
        (allowed, cuts) = (allowed * 3 / 2, cuts + 1);
    }
    assert!(cuts > 0);
}

fn joined_names_keep_their_history_and_an_index_is_never_older() {
    let federation = Federation::single_node();
    federation.add_versions("/ref", &["1", "2"]);
    federation.insert_command("/tmp", b"3").args(["--keep", "1"]).succeeds();
    federation.hydra(&["mv", "/tmp", "/ref", "--new-version"]).succeeds();
    federation.add_versions("/ref", &["4"]);
    assert_eq!(federation.history("/ref"), ["4", "3", "2", "1"]);

    for (name, content) in [("/new/s.bam", "new"), ("/new/s.bai", "index"), ("/lab/s.bam", "old")] {
        federation.insert(name, content.as_bytes());
    }
    federation.hydra(&["cp", "/new", "/lab", "--new-version"]).succeeds();
    federation.hydra(&["sync", "/lab", "mirror"]).succeeds();
    let time = |path| federation.path(path).metadata().unwrap().modified().unwrap();
    assert!(time("mirror/s.bai") >= time("mirror/s.bam"));

    write(federation.path("only.key"), "secret");
    federation.hydra(&["insert", "only.key", "/keys/", "--exclude", "*.key"]).finish();
    assert!(federation.listed(&["prefix", "/keys"]).is_empty());
}

fn rights_and_quotas_hold() {
    let federation = Federation::single_node();
    federation.enrol("ana", "/lab");
    federation.enrol("bo", "/lab");
    federation.insert_by("ana", "/lab/f").succeeds();
    federation.by("bo", &["mv", "/lab/f", "/lab/g"]).fails_with("ana@example.edu published it");
    federation.by("ana", &["mv", "/lab/f", "/other/f"]).fails_with("may publish only under /lab");
    assert_eq!(federation.listed(&["files"]), ["/lab/f"]);
    federation.by("bo", &["cp", "/lab/f", "/lab/g"]).succeeds();
    // Bo's file has the same bytes, but is not a finished move of Ana's.
    federation.by("ana", &["mv", "/lab/f", "/lab/g"]).succeeds();
    assert_eq!(
        federation.json_of(&["query", "file", "/lab/g"])["publisher"],
        federation.by("ana", &["whoami", "--json"]).json()["identity"]
    );
    federation.hydra(&["mv", "/lab/g", "/lab/f"]).succeeds();

    federation.admin(&["quota", "/small", "100k"]);
    federation.insert("/small/a", &random_bytes(1, 90_000));
    federation.insert("/large", &random_bytes(2, 90_000));
    federation.hydra(&["cp", "/small/a", "/small/b"]).fails_with("the quota of /small");
    federation.hydra(&["mv", "/large", "/small/b"]).fails_with("the quota of /small");
    federation.hydra(&["mv", "/small/a", "/small/b"]).succeeds();
    assert_eq!(federation.listed(&["files"]), ["/lab/f", "/large", "/small/b"]);
}
