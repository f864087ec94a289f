//! Inserting under a prefix, as `cp` copies into a folder.

use std::io::Write;

use rustix::process::Signal;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], files_keep_their_names_under_a_prefix);
    suite.once(&[], one_failure_does_not_stop_the_rest_and_an_index_follows_its_data);
    suite.once(&[], interrupted_insert_says_what_was_kept);
}

fn files_keep_their_names_under_a_prefix() {
    let federation = Federation::single_node();
    ["a.txt", "b.txt", "c.tmp", "dir/in", "other/a.txt"]
        .iter()
        .for_each(|path| write(federation.path(path), path));
    let insert = |arguments: &[&str]| federation.hydra(&[&["insert"], arguments].concat());
    assert_eq!(insert(&["a.txt", "/s/run1/", "--json"]).json()["name"], "/s/run1/a.txt");
    insert(&["b.txt", "--wait", "all", "/s/run1/"]).succeeds();
    insert(&["dir", "/s/alone/"]).succeeds();
    insert(&["a.txt", "c.tmp", "dir/", "other/..//dir/../other/.", "/s/run2/", "--exclude", "*.tmp"])
        .succeeds();
    let names =
        ["/s/alone", "/s/run1/a.txt", "/s/run1/b.txt", "/s/run2/a.txt", "/s/run2/dir", "/s/run2/other"];
    assert_eq!(federation.listed(&["files"]), names);
    federation.assert_holds("/s/run2/dir/in", b"dir/in");

    insert(&["b.txt", "a.txt", "other/a.txt", "/t/"])
        .fails_with("a.txt and other/a.txt would both be /t/a.txt");
    insert(&["a.txt", "b.txt", "c.tmp"]).fails_with("type /c.tmp/");
    insert(&["a.txt"]).fails_with("<NAME> is required");
    insert(&["-", "/t/"]).fails_with("no name of its own");
    insert(&["-", "a.txt", "/t/"]).fails_with("standard input has no name");
    insert(&["other", "/s/alone/"]).fails_with("insert it as /s/alone/other");
    assert_eq!(federation.listed(&["files"]), names);

    insert(&["c.tmp", "b.txt", "/s/run1"]).succeeds();
    federation.assert_holds("/s/run1/c.tmp", b"c.tmp");
    Said::by(&mut insert(&["a.txt", "/s/run1"]), 0)
        .with_words(&["insert it as /s/run1/", "hydra delete /s/run1"]);
    let taken =
        Said::by(&mut insert(&["c.tmp", "/s/run1", "--keep", "2"]), 1).with_words(&["is also a prefix"]);
    assert!(!taken.error.contains("hydra delete"), "{}", taken.error);
    Said::by(&mut insert(&["a.txt", "/s/alone/"]), 0).with_words(&["/s/alone is a published directory"]);
}

fn one_failure_does_not_stop_the_rest_and_an_index_follows_its_data() {
    let federation = Federation::single_node();
    let mut paths: Vec<_> = (0..100).map(|number| format!("{number}.txt")).collect();
    paths.extend(["s.bai", "s.bam.csi", "t.bam", "t.bam.bai"].map(String::from));
    paths.iter().for_each(|path| write(federation.path(path), path));
    write(federation.path("s.bam"), random_bytes(1, 4 * MIB));
    paths.push("s.bam".into());
    federation.insert("/lab/t.bam", b"other reads");
    let insert = |flags: &[&str]| {
        let mut command = federation.hydra(&["insert", "--json"]);
        command.args(&paths).args(flags).arg("/lab/");
        command
    };
    let said = Said::by(&mut insert(&["absent", "new\nline"]), 1).with_words(&[
        "cannot read absent",
        "a control character",
        "cannot insert t.bam: the name exists",
        "it is the index of /lab/t.bam, which was not published",
        "4 of 107 failed",
    ]);
    assert_eq!([said.json().as_array().unwrap().len(), federation.listed(&["files"]).len()], [103, 104]);
    let time = |name: &str| open(&federation, &format!("/lab/{name}")).modified();
    assert!(time("s.bai") >= time("s.bam") && time("s.bam.csi") >= time("s.bam"));

    write(federation.path("s.bam"), random_bytes(2, 4 * MIB));
    let changed = |rows: Value| {
        let rows = rows.as_array().unwrap().iter().filter(|row| row["unchanged"] == false);
        let mut names: Vec<_> = rows.map(|row| row["name"].as_str().unwrap().to_owned()).collect();
        names.sort();
        names
    };
    let expected = ["/lab/s.bai", "/lab/s.bam", "/lab/s.bam.csi", "/lab/t.bam", "/lab/t.bam.bai"];
    assert_eq!(changed(insert(&["--new-version", "--dry-run"]).json()), expected);
    federation.assert_holds("/lab/t.bam", b"other reads");
    assert_eq!(changed(insert(&["--new-version"]).json()), expected);
    assert!(time("s.bai") >= time("s.bam") && time("t.bam.bai") >= time("t.bam"));
    assert_eq!(changed(insert(&["--new-version"]).json()), [""; 0]);
}

fn interrupted_insert_says_what_was_kept() {
    let federation = Federation::single_node();
    write(federation.path("a"), "a");
    federation.tool("mkfifo").arg("pipe").succeeds();
    // Nothing ever writes to the pipe.
    let mut several = federation.spawn(&["insert", "a", "pipe", "/lab/"]);
    let mut first = String::new();
    std::io::BufRead::read_line(&mut std::io::BufReader::new(several.stdout.as_mut().unwrap()), &mut first)
        .unwrap();
    assert!(first.starts_with("inserted /lab/a"), "{first}");

    let mut one = federation.spawn(&["insert", "-", "/stream"]);
    let mut input = one.stdin.take().unwrap();
    // The insert holds less than this in memory, so the nodes have acknowledged some of it once it is written.
    input.write_all(&random_bytes(1, 100 * MIB)).unwrap();
    for (child, words) in
        [(several, "1 of 2 are published under /lab/"), (one, "MiB that they have received")]
    {
        signal(child.id(), Signal::INT);
        let output = child.finish();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(130) && error.contains(words), "{error}");
    }
    assert_eq!(federation.listed(&["files"]), ["/lab/a"]);
}
