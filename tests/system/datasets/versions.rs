//! A name's history, and what is said about each version.

use serde_json::json;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], versions_are_listed_compared_rolled_back_and_deleted);
    suite.once(&[], only_as_many_versions_are_kept_as_was_asked);
    suite.once(&[], seven_bytes_in_the_middle_of_200_mib_cost_under_a_hundredth_each_way);
    suite.once(&[], tar_is_cut_finer_and_a_version_as_the_one_before_it);
    suite.once(&[], subject_media_type_and_lineage_are_shown);
}

fn labels(federation: &Federation, name: &str) -> Vec<String> {
    let log = federation.hydra(&["log", name, "--json"]).json();
    log["versions"].as_array().unwrap().iter().map(|entry| entry["version"].to_string()).collect()
}

fn versions_are_listed_compared_rolled_back_and_deleted() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    ["one", "two"].iter().for_each(|tree| create_sample_tree(&federation.path(tree)));
    write(federation.path("two/lanes/two/counts.tsv"), "gene\t8\n");
    write(federation.path("two/lanes/three/notes"), "new");
    fs::remove_file(federation.path("two/many/0007")).unwrap();
    fs::set_permissions(federation.path("two/run.sh"), fs::Permissions::from_mode(0o644)).unwrap();
    let first = federation.publish("one", "/lab/run", &[])["version"].to_string();
    federation.hydra(&["diff", "/lab/run"]).fails_with("it has only one version");
    federation.hydra(&["insert", "two", "/lab/run"]).fails_with("--new-version");
    let said = federation.hydra(&["insert", "two", "/lab/run", "--new-version", "--wait", "all"]).succeeds();
    assert!(String::from_utf8_lossy(&said).contains(" saved, 9"), "{}", String::from_utf8_lossy(&said));
    let second = labels(&federation, "/lab/run").remove(0);

    let changes = "A  lanes/three/\nA  lanes/three/notes\nM  lanes/two/counts.tsv\nD  many/0007\nM  run.sh\n";
    assert_eq!(String::from_utf8(federation.hydra(&["diff", "/lab/run"]).succeeds()).unwrap(), changes);
    assert_eq!(federation.column(&["diff", "/lab/run/many", &second, &first], "change"), ["added"]);
    federation.hydra(&["fetch", "/lab/run", "old", "--version", &first]).succeeds();
    federation.assert_same_tree("one", "old");

    let back = federation.hydra(&["rollback", "/lab/run", "--json"]).json();
    assert_eq!(back["sent_bytes"], 0);
    assert_eq!(labels(&federation, "/lab/run"), [back["version"].to_string(), second.clone(), first.clone()]);
    // The rolled-back version keeps its chunks when the version that first stored them is deleted.
    federation.hydra(&["delete", "/lab/run", "--version", &first]).succeeds();
    federation.hydra(&["fetch", "/lab/run", "now"]).succeeds();
    federation.assert_same_tree("one", "now");
    federation.hydra(&["rollback", "/lab/run", &first]).fails_with(&format!("no version {first}"));
    federation.hydra(&["delete", "/lab/run", "--version", &back["version"].to_string()]).succeeds();
    assert_eq!(labels(&federation, "/lab/run"), [second]);
    federation.assert_holds("/lab/run/lanes/two/counts.tsv", b"gene\t8\n");
}

fn only_as_many_versions_are_kept_as_was_asked() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let kept_of_four = |name: &str, first_flags: &[&str]| {
        for round in 0..4 {
            let mut insert = federation.insert_command(name, &[round]);
            insert.arg("--new-version").args(if round == 0 { first_flags } else { &[] }).succeeds();
        }
        federation.assert_holds(name, &[3]);
        labels(&federation, name).len()
    };
    assert_eq!([kept_of_four("/a", &[]), kept_of_four("/b", &["--keep", "1"])], [4, 1]);
    federation.declare("keepVersions: 2");
    federation.hydra(&["admin", "pin", "/pinned"]).succeeds();
    federation.wait_for_policy();
    assert_eq!([kept_of_four("/c", &[]), kept_of_four("/d", &["--keep", "all"])], [2, 4]);
    assert_eq!(kept_of_four("/pinned/e", &[]), 4);
    federation.insert_command("/b", &[3]).args(["--keep", "all"]).fails_with("add --new-version");
    federation.insert_command("/f", b"x").args(["--keep", "0"]).fails_with("a number from 1, or all");
}

fn seven_bytes_in_the_middle_of_200_mib_cost_under_a_hundredth_each_way() {
    let federation = Federation::single_node();
    let old = random_bytes(1, 200 * MIB);
    write(federation.path("old"), &old);
    write(federation.path("new"), [&old[..100 * MIB], b"7 bytes", &old[100 * MIB..]].concat());
    for (name, flags) in [("/plain", &[][..]), ("/sealed", &["--encrypt"])] {
        federation.publish("old", name, flags);
        let inserted = federation.publish("new", name, &[flags, &["--new-version"]].concat());
        assert!(number(&inserted, "sent_bytes") < 2 * MIB, "{inserted}");
        write(federation.path("copy"), &old);
        let fetched = federation.hydra(&["fetch", name, "copy", "--force", "--json"]).json();
        assert!(number(&fetched, "received_bytes") < 2 * MIB, "{fetched}");
        federation.tool("cmp").args(["new", "copy"]).succeeds();
    }
}

fn tar_is_cut_finer_and_a_version_as_the_one_before_it() {
    let federation = Federation::single_node();
    let mut bytes = random_bytes(1, 2 * MIB);
    fs::write(federation.path("plain"), &bytes).unwrap();
    bytes[257..262].copy_from_slice(b"ustar");
    fs::write(federation.path("archive"), &bytes).unwrap();
    let (client, options) = (federation.client(), hydra_client::OpenOptions::default());
    let average_kib = |file, name: &str, flags: &[&str]| {
        federation.publish(file, name, flags);
        let opened = block_on(client.open_version(&name.parse().unwrap(), &options)).unwrap();
        opened.manifest().average_chunk_len >> 10
    };
    assert_eq!(average_kib("archive", "/tar", &[]), 32);
    assert_eq!(average_kib("plain", "/other.tar", &[]), 64);
    assert_eq!(average_kib("plain", "/tar", &["--new-version"]), 32);
    assert_eq!(average_kib("archive", "/other.tar", &["--new-version"]), 64);
    let piped = federation.pipe_in("/same.bin", &bytes).json();
    assert!(number(&piped, "sent_bytes") < bytes.len() / 100, "{piped}");
    for is_repeat in [false, true] {
        assert_eq!(federation.publish("archive", "/sealed.tar", &["--encrypt"])["unchanged"], is_repeat);
    }
}

fn subject_media_type_and_lineage_are_shown() {
    let federation = Federation::single_node();
    write(federation.path("table.csv"), "a,b\n");
    federation.publish("table.csv", "/raw", &["--subject", "as measured"]);
    federation.publish("table.csv", "/clean.json", &["--parent", "/raw"]);
    federation.publish("table.csv", "/plot", &["--parent", "/clean.json", "--media-type", "image/x-plot"]);
    let said = |file: &Value| json!([file["name"], file["media_type"], file["subject"], file["parent"]]);
    let listed = federation.hydra(&["query", "files", "--json"]).json();
    assert_eq!(
        listed.as_array().unwrap().iter().map(said).collect::<Vec<_>>(),
        [
            json!(["/clean.json", "application/json", null, "/raw"]),
            json!(["/plot", "image/x-plot", null, "/clean.json"]),
            json!(["/raw", "text/csv", "as measured", null]),
        ]
    );
    assert_eq!(said(&federation.hydra(&["query", "file", "/raw", "--json"]).json()), said(&listed[2]));

    // The log still ends when the parents form a cycle.
    federation.publish("table.csv", "/raw", &["--new-version", "--parent", "/plot", "--subject", "\x1b[2J"]);
    let log = federation.hydra(&["log", "/plot", "--json"]).json();
    let ancestors: Vec<_> = log["lineage"].as_array().unwrap().iter().map(|file| &file["name"]).collect();
    assert_eq!(ancestors, ["/clean.json", "/raw"]);
    assert!(!federation.hydra(&["log", "/plot"]).succeeds().contains(&0x1b));
    federation.hydra(&["insert", "table.csv", "/b", "--media-type", "csv"]).fails_with("has a slash in it");
}
