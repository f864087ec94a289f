//! `--dry-run` on `fetch` and `sync`.

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&["bash", "find"].map(Need::Program), dry_run_says_what_would_change_and_changes_nothing);
}

/// Runs `line` as a dry run, and checks that no entry below `local` has changed in any way.
#[track_caller]
fn dry_run(federation: &Federation, line: &str) -> Output {
    let listing = || federation.bash("find local -printf '%p %s %m %T@ %C@\\n' | sort").succeeds();
    let (before, output) = (listing(), federation.line(line).arg("--dry-run").finish());
    assert_eq!(String::from_utf8(listing()), String::from_utf8(before), "{line}");
    output
}

/// The lines of a successful dry run that name a change, with single spaces.
#[track_caller]
fn changes(federation: &Federation, line: &str) -> Vec<String> {
    let output = dry_run(federation, line);
    assert!(output.status.success(), "{}", said(&output));
    let text = said(&output);
    let changes = text.lines().filter_map(|line| line.strip_prefix("would "));
    changes.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

fn dry_run_says_what_would_change_and_changes_nothing() {
    let federation = Federation::single_node();
    ["same", "in/edited", "in/dropped"]
        .iter()
        .for_each(|path| write(federation.path(&format!("tree/{path}")), path));
    federation.publish("tree", "/lab/tree", &[]);
    ["/lab/a", "/lab/b", "/lab/c", "/lab/d"].iter().for_each(|name| federation.put(name, name));
    fs::create_dir(federation.path("local")).unwrap();
    assert_eq!(
        changes(&federation, "fetch /lab/a /lab/tree local/new/"),
        ["fetch local/new/a", "fetch local/new/tree"]
    );
    assert_eq!(changes(&federation, "sync /lab local/mirror").len(), 5);
    federation.bash("hydra fetch /lab/a /lab/tree local/; hydra sync /lab local/mirror").succeeds();
    assert_eq!(changes(&federation, "fetch /lab/a /lab/tree local/ --force"), [""; 0]);
    assert_eq!(changes(&federation, "sync /lab local/mirror --force --delete"), [""; 0]);
    assert!(!said(&dry_run(&federation, "fetch /lab/a -")).contains("/lab/a\n"));

    let change = "echo new > tree/in/edited; rm tree/in/dropped; echo new > tree/new; hydra insert tree /lab/tree --new-version
                  hydra delete /lab/b; mkdir local/tree/mine; echo mine > local/mirror/d";
    federation.bash(change).succeeds();
    ["/lab/b/inner", "/lab/c/inner"].iter().for_each(|name| federation.put(name, name));
    let refused = dry_run(&federation, "fetch /lab/tree local/tree");
    assert!(!refused.status.success() && said(&refused).contains("add --force"));
    let expected = [
        "remove local/tree/in/dropped",
        "replace local/tree/in/edited",
        "remove local/tree/mine",
        "fetch local/tree/new",
    ];
    assert_eq!(changes(&federation, "fetch /lab/tree local/tree --force"), expected);
    let plan = dry_run(&federation, "fetch /lab/d local/a --force --json");
    let plan: Value = serde_json::from_slice(&plan.stdout).unwrap();
    assert_eq!(
        (&plan["dry_run"], &plan["changes"]),
        (&json!(true), &json!([{"action": "replace", "path": "local/a"}]))
    );

    let moved =
        format!("move local/mirror/c.v{}", federation.line("query file /lab/c --json").json()["version"]);
    let fetched = [
        "fetch local/mirror/c/inner",
        "fetch local/mirror/b/inner",
        "replace local/mirror/tree",
        "replace local/mirror/d",
    ];
    let expected = [&["remove local/mirror/b", &moved][..], &fetched].concat();
    assert_eq!(changes(&federation, "sync /lab local/mirror --delete --force"), expected);
    let unforced = dry_run(&federation, "sync /lab local/mirror --delete --json");
    let events: Vec<Value> =
        serde_json::Deserializer::from_slice(&unforced.stdout).into_iter().map(Result::unwrap).collect();
    assert!(events.contains(
        &json!({"event": "planned", "name": "/lab/b", "action": "remove", "path": "local/mirror/b"})
    ));
    assert!(
        !unforced.status.success()
            && events.iter().any(|event| event["event"] == "failed" && event["name"] == "/lab/d")
    );

    federation.line("sync /lab local/mirror --delete --force").succeeds();
    assert_eq!(changes(&federation, "sync /lab local/mirror --delete --force"), [""; 0]);
}
