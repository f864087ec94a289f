//! What cannot be published, leaving it out, and finding out beforehand.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;

use hydra_client::{Error, InsertOptions, SourceError};

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[Need::Mounts], all_that_cannot_be_read_is_named_before_anything_is_sent);
    suite.once(&[], library_bounds_the_list_of_problems_and_counts_files);
    suite.once(&[], dry_run_foretells_what_is_replaced_and_pruned_and_changes_nothing);
}

fn all_that_cannot_be_read_is_named_before_anything_is_sent() {
    let federation = Federation::single_node();
    write(federation.path("tree/a.bam"), random_bytes(1, MIB));
    ["tree/in/b.key", "tree/closed/c", "tree/z.key"]
        .iter()
        .for_each(|path| write(federation.path(path), "x"));
    federation.tool("mkfifo").arg("tree/in/pipe").succeeds();
    let set_mode =
        |path, mode| fs::set_permissions(federation.path(path), fs::Permissions::from_mode(mode)).unwrap();
    ["tree/in/b.key", "tree/closed", "tree/z.key"].into_iter().for_each(|path| set_mode(path, 0));
    // In a user namespace with no mapping, even root has no right to read what its mode forbids.
    let insert = || {
        federation
            .hydra_from("unshare".as_ref(), &["-U", env!("CARGO_BIN_EXE_hydra"), "insert", "tree", "/t"])
    };
    let before = federation.nodes()[0].stored_bytes();
    Said::by(&mut insert(), 1).with_words(&[
        "4 things in tree",
        "cannot read tree/closed",
        "cannot read tree/in/b.key",
        "tree/in/pipe is a named pipe",
        "cannot read tree/z.key",
        "--exclude",
    ]);
    let most = ["--exclude", "/closed/", "--exclude", "in/pipe"];
    insert().args(most).args(["--exclude", "/*.key"]).fails_with("cannot read tree/in/b.key");
    insert().args(["--exclude", "[a"]).fails_with("cannot exclude \"[a\"");
    assert!(
        federation.nodes()[0].stored_bytes() < before + MIB / 2 && federation.listed(&["files"]).is_empty()
    );
    assert_eq!(insert().args(most).args(["--exclude", "*.key", "--json"]).json()["excluded"], 4);
    assert_eq!(federation.column(&["ls", "-R", "/t"], "name"), ["a.bam", "in"]);
    set_mode("tree/closed", 0o700);
}

fn library_bounds_the_list_of_problems_and_counts_files() {
    let federation = Federation::single_node();
    ["tree/a", "tree/in/b", "c"].iter().for_each(|path| write(federation.path(path), "12345"));
    (0..150).for_each(|number| {
        drop(UnixListener::bind(federation.path(&format!("tree/{number}.sock"))).unwrap())
    });
    let (client, paths) = (federation.client(), ["tree", "c"].map(|path| federation.path(path)));
    let refusal =
        block_on(client.insert(&paths[0], &"/t".parse().unwrap(), InsertOptions::default())).unwrap_err();
    assert!(refusal.to_string().ends_with("and 50 more"), "{refusal}");
    assert!(
        matches!(refusal, Error::Source(SourceError::Several { count: 150, problems, .. }) if problems.len() == 100)
    );

    let (mut options, mut names) = (InsertOptions::default(), Vec::new());
    options.exclude.push("*.sock".into());
    let (progress, prefix) = (options.progress.clone(), "/lab".parse().unwrap());
    let insert = async move {
        client
            .insert_into(&paths, &prefix, options, |_, done| names.push(done.unwrap().file.name.to_string()))
            .await
            .map(|()| names)
    };
    let mut names = block_on(async { tokio::spawn(insert).await }).unwrap().unwrap();
    names.sort();
    assert_eq!(names, ["/lab/c", "/lab/tree"]);
    assert_eq!((progress.files_done(), progress.files_total(), progress.total()), (3, Some(3), Some(15)));
}

fn dry_run_foretells_what_is_replaced_and_pruned_and_changes_nothing() {
    let federation = Federation::single_node();
    ["tree/a", "tree/b"].iter().for_each(|path| write(federation.path(path), "1"));
    let dry_run =
        |flags: &[&str]| federation.hydra(&[&["insert", "tree", "/t", "--dry-run"], flags].concat());
    assert_eq!(Said::by(&mut dry_run(&["--encrypt"]), 0).out, "would insert /t: 2 B in 2 files\n");
    assert!(federation.listed(&["files"]).is_empty() && !federation.path(".config/hydra/secret").exists());

    for text in ["2", "3"] {
        write(federation.path("tree/a"), text);
        federation.publish("tree", "/t", &["--new-version"]);
    }
    assert_eq!(dry_run(&["--json"]).json()["unchanged"], true);
    write(federation.path("tree/a"), "4");
    dry_run(&[]).fails_with("add --new-version");
    let (before, flags) = (labels(&federation, "/t"), ["--new-version", "--keep", "2"]);
    let plan = dry_run(&flags).arg("--json").json();
    assert_eq!([&plan["replaces"], &plan["pruned"]], [&json!(before[0]), &json!([before[1]])]);
    assert_eq!(labels(&federation, "/t"), before);
    assert_eq!(federation.publish("tree", "/t", &flags)["pruned"], plan["pruned"]);
}
