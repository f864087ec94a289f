//! `hydra delete -r`, `hydra du`, and the messages for what is not a published name.

use std::io::Write;

use futures_util::{StreamExt, TryStreamExt, stream};
use hydra_client::InsertOptions;
use serde_json::json;

use crate::datasets::write;
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], prefix_is_deleted_only_after_a_yes_and_only_as_it_was_shown);
    suite.once(&[], du_adds_up_every_page_as_the_quota_does);
    suite.once(&[], name_that_is_not_found_gets_the_cause);
}

fn prefix_is_deleted_only_after_a_yes_and_only_as_it_was_shown() {
    let federation = Federation::single_node();
    federation.add_versions("/run/a", &["12", "345"]);
    federation.insert("/run/deep/b", b"67890");
    federation.insert("/run7", b"beside");
    let answering = |answer: &str| {
        let child = federation.spawn(&["delete", "-r", "/run"]);
        child.stdin.as_ref().unwrap().write_all(answer.as_bytes()).unwrap();
        child
    };
    answering("").fails_with("add --yes");
    answering("\n").fails_with("2 names (3 versions, 10 B) under /run. This cannot be undone");
    answering("no\n").fails_with("nothing was deleted");
    assert!(
        federation.text(&["delete", "-r", "/run", "--dry-run"]).contains("would delete /run/a, 2 versions")
    );
    assert_eq!(federation.json_of(&["delete", "/run/a", "--dry-run"])["bytes"], 5);
    assert!(federation.text(&["rollback", "/run/a", "--dry-run"]).starts_with("would give"));
    assert_eq!((federation.listed(&["files"]).len(), federation.labels("/run/a").len()), (3, 2));

    let mut asking = answering("");
    let mut question = std::io::Read::bytes(std::io::BufReader::new(asking.stderr.as_mut().unwrap()));
    assert!(question.any(|byte| byte.unwrap() == b']'));
    federation.insert("/run/late", b"published while the user thinks");
    asking.stdin.as_ref().unwrap().write_all(b"y\n").unwrap();
    let left = asking.finish();
    assert!(
        left.status.code() == Some(1)
            && String::from_utf8_lossy(&left.stderr).contains("/run/late: it was published after")
    );
    assert_eq!(federation.listed(&["files"]), ["/run/late", "/run7"]);

    federation.enrol("ana", "/run");
    federation.insert_by("ana", "/run/hers").succeeds();
    let partly = federation.by("ana", &["delete", "-r", "/run", "--yes", "--json"]).finish();
    let report: serde_json::Value = serde_json::from_slice(&partly.stdout).unwrap();
    assert_eq!(partly.status.code(), Some(1));
    assert_eq!([&report["names"][0]["name"], &report["failed"][0]["name"]], ["/run/hers", "/run/late"]);
    federation.hydra(&["delete", "-r", "/nothing", "--yes"]).fails_with("there is nothing under it");

    federation.hydra(&["delete", "-r", "/", "--yes"]).fails_with("--no-preserve-root");

    // In the first release, -r named the federation.
    federation.hydra(&["delete", "-r", "/hydra", "/run7"]).succeeds();
    federation.hydra(&["-r", "/hydra", "query", "files"]).succeeds();
    assert_eq!(federation.listed(&["files"]), ["/run/late"]);
}

fn du_adds_up_every_page_as_the_quota_does() {
    let federation = Federation::single_node();
    federation.declare("{trashFor: 1h, quotas: {/lab: 1000}}");
    let (client, long) = (federation.client(), "n".repeat(900));
    let insert = async |number| {
        let name = format!("/lab/many/{long}{number}").parse().unwrap();
        client.insert_from(&b"12"[..], &name, InsertOptions::default()).await.map(drop)
    };
    block_on(stream::iter(0..300).map(insert).buffer_unordered(16).try_collect::<()>()).unwrap();
    federation.add_versions("/lab/f", &["1234", "123456"]);
    federation.insert("/labs", b"beside");

    let report = federation.json_of(&["du", "/lab"]);
    let fields = ["names", "versions", "bytes", "current_bytes", "quota"];
    assert_eq!(fields.map(|field| report[field].as_u64().unwrap()), [301, 302, 610, 606, 1000]);
    assert_eq!([&report["entries"][0]["name"], &report["entries"][1]["name"]], ["/lab/f", "/lab/many"]);
    assert_eq!(
        federation.json_of(&["du", "/lab/f"])["quotas"],
        json!([{"namespace": "/lab", "bytes": 1000, "used": 610}])
    );
    assert!(federation.text(&["du"]).ends_with("the quota of /lab is 1000 B: 610 B used, 390 B left\n"));
    federation.hydra(&["du", "/lba"]).fails_with("no file has that name");

    federation.hydra(&["delete", "-r", "/lab/many", "--yes"]).succeeds();
    let report = federation.json_of(&["du", "/lab", "-s"]);
    assert_eq!([&report["bytes"], &report["trash_versions"], &report["trash_bytes"]], [10, 300, 600]);
    assert_eq!(federation.json_of(&["trash"]).as_array().unwrap().len(), 300);
}

fn name_that_is_not_found_gets_the_cause() {
    let federation = Federation::single_node();
    federation.insert("/\u{e9}t\u{e9}/cafe\u{301}", b"mixed");
    federation.insert("/run/a", b"a");
    write(federation.path("tree/f"), "f");
    federation.publish("tree", "/tre\u{301}e", &[]);

    federation.hydra(&["delete", "/run"]).fails_with("it is a prefix of other names; add -r");
    federation.hydra(&["delete", "/tre\u{301}e/f"]).fails_with("inside the directory");
    for command in [&["log"][..], &["rollback"], &["query", "file"]] {
        federation.hydra(command).arg("/run").fails_with("it is a prefix of other names");
    }
    for command in ["fetch", "delete", "log", "ls", "du"] {
        let typed = "/\u{e9}t\u{e9}/caf\u{e9}";
        federation.hydra(&[command, typed]).fails_with(r"type $'/\xc3\xa9t\xc3\xa9/cafe\xcc\x81'");
    }
    federation.hydra(&["fetch", "/tr\u{e9}e/f"]).fails_with(r"$'/tre\xcc\x81e/f'");
    federation.hydra(&["sync", "/e\u{301}te\u{301}", "mirror"]).fails_with("Unicode normalisation");
    let (code, body) = federation.nodes()[0].get("/files/%C3%A9t%C3%A9/caf%C3%A9").unwrap();
    assert!(code == 404 && body.contains("Unicode normalisation"), "{body}");
}
