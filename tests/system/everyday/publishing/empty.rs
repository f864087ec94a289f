//! The empty version that a failed producer leaves.

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[Need::Program("bash")], empty_version_never_costs_a_version_with_content);
}

fn empty_version_never_costs_a_version_with_content() {
    let federation = Federation::single_node();
    write(federation.path("good"), "dump");
    write(federation.path("tree/good"), "dump");
    write(federation.path("empty"), "");
    fs::create_dir(federation.path("hollow")).unwrap();
    let shell = |line: &str| {
        let mut bash = federation.hydra_from("bash".as_ref(), &["-c", line, env!("CARGO_BIN_EXE_hydra")]);
        Said::by(&mut bash, 0)
    };
    federation.publish("good", "/dump", &["--keep", "1"]);
    let good = labels(&federation, "/dump")[0];
    for failed in [
        "false | \"$0\" insert -",
        "false | \"$0\" insert /dev/stdin",
        "\"$0\" insert <(false)",
        "\"$0\" insert empty",
    ] {
        let said =
            shell(&format!("{failed} /dump --new-version --json")).with_words(&["warning", "is empty"]);
        assert_eq!([&said.json()["emptied"], &said.json()["pruned"]], [&json!(true), &json!([])]);
    }
    assert_eq!(
        federation.hydra(&["fetch", "/dump", "-", "--version", &good.to_string()]).succeeds(),
        b"dump"
    );
    shell("\"$0\" insert empty /dump --new-version --dry-run").with_words(&["would be empty"]);
    assert_eq!(
        federation.publish("good", "/dump", &["--new-version"])["pruned"].as_array().unwrap().len(),
        5
    );
    shell("false | \"$0\" insert - /first").with_words(&["/first is empty"]);

    federation.declare("copies: 1\nkeepVersions: 2");
    for (name, full, empty, flags) in [
        ("/plain", "good", "empty", &["--new-version"][..]),
        ("/sealed", "good", "empty", &["--new-version", "--encrypt"]),
        ("/folder", "tree", "hollow", &["--new-version"]),
    ] {
        let published = [full, full, empty, empty, empty].map(|path| federation.publish(path, name, flags));
        assert_eq!(labels(&federation, name).len(), 5, "{name}");
        let newest = federation.publish(full, name, flags);
        assert_eq!(
            json!(labels(&federation, name)),
            json!([newest["version"], published[1]["version"]]),
            "{name}"
        );
    }
    // A name that has only ever been empty, such as a marker, is pruned as usual.
    (0..3)
        .for_each(|_| assert_eq!(federation.publish("empty", "/done", &["--new-version"])["emptied"], false));
    assert_eq!(labels(&federation, "/done").len(), 2);
}
