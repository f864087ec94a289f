//! Names that a file system takes for the same one.

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[Need::Fuse], collision_is_named_and_nothing_is_overwritten);
}

/// Pairs of names under a prefix. The second is the newer, so a mirror fetches it first.
const PAIRS: [[&str; 3]; 4] = [
    ["/case", "TP53.fa", "Tp53.fa"],
    ["/form", "caf\u{e9}", "cafe\u{301}"],
    ["/folder", "Data/a", "DATA/b"],
    ["/mixed", "Run/a", "RUN"],
];

fn collision_is_named_and_nothing_is_overwritten() {
    let federation = Federation::single_node();
    for [prefix, older, newer] in PAIRS {
        [older, newer].iter().for_each(|name| federation.put(&format!("{prefix}/{name}"), name));
    }
    federation.put("/own/.HYDRA/copies.jsonl", "planted");
    federation.put("/own/.Hydra", "planted");
    ["files/in/A", "files/in/a", "link/data/a"].iter().for_each(|path| write(federation.path(path), path));
    fs::create_dir(federation.path("outside")).unwrap();
    symlink(federation.path("outside"), federation.path("link/DATA")).unwrap();
    ["files", "link"].iter().for_each(|tree| drop(federation.publish(tree, &format!("/trees/{tree}"), &[])));

    // An ordinary file system holds them all.
    federation.line("sync / exact").succeeds();
    federation.line("sync / exact").succeeds();
    let _mounts = [("folded", Names::Folded), ("lowered", Names::Lowered)].map(|(disk, names)| {
        let mount = Flaws { names, ..Flaws::default() }
            .mount(&federation.path(&format!("{disk}-disk")), &federation.path(disk));
        mirrors(&federation, disk);
        fetches(&federation, disk);
        mount
    });

    // A single fetch cannot know of an earlier one, unless the file system keeps the spelling.
    for flags in ["", " --force", " --force --dry-run"] {
        let words = "folded/two/Tp53.fa collides with folded/two/TP53.fa";
        federation.line(&format!("fetch /case/Tp53.fa folded/two/{flags}")).fails_with(words);
    }
    write(federation.path("folded/mine/tp53.FA"), "mine");
    assert_fails(
        &mut federation.line("sync /case folded/mine --force"),
        &["collides with folded/mine/tp53.FA"],
    );
    assert_eq!(
        ["folded/two/TP53.fa", "folded/mine/tp53.FA"].map(|path| federation.local_text(path)),
        ["TP53.fa", "mine"]
    );

    // A name that changes only its case takes the place of the deleted one.
    federation.put("/case/other", "other");
    federation.line("delete /case/Tp53.fa").succeeds();
    federation.line("sync /case folded/case --delete --allow-mass-delete").succeeds();
    assert_eq!(names_in(&federation.path("folded/case")), [".hydra", "TP53.fa", "other"]);

    federation.stop_for_export();
    let words = [
        "out/folder/Data collides with folded/out/folder/DATA",
        "out/form/caf\u{e9} collides",
        "in/a collides",
    ];
    assert_fails(&mut federation.line("export node folded/out"), &words);
    assert_eq!(federation.local_text("folded/out/form/cafe\u{301}"), "cafe\u{301}");
    assert_eq!(names_in(&federation.path("folded/out/trees")), [""; 0]);
    assert_eq!(names_in(&federation.path("outside")), [""; 0]);
}

fn mirrors(federation: &Federation, disk: &str) {
    for [prefix, older, newer] in PAIRS {
        let [lost, kept] =
            [older, newer].map(|name| format!("{disk}{prefix}/{}", name.split('/').next().unwrap()));
        for flags in ["", " --force --delete"] {
            let mut sync = federation.line(&format!("sync {prefix} {disk}{prefix}{flags}"));
            assert_fails(&mut sync, &[&format!("{lost} collides with {kept}"), "1 of its names"]);
            let held = contents(&federation.path(&format!("{disk}{prefix}")));
            assert_eq!(Vec::from_iter(held.into_values()), [newer.as_bytes()]);
        }
    }
    // A mirror that has lost its records does not give one name's copy to the other either.
    federation.line(&format!("fetch /case/TP53.fa {disk}/unrecorded/")).succeeds();
    assert_fails(
        &mut federation.line(&format!("sync /case {disk}/unrecorded --force")),
        &["Tp53.fa collides with"],
    );
    assert_eq!(federation.local_text(&format!("{disk}/unrecorded/TP53.fa")), "TP53.fa");

    let mut sync = federation.line(&format!("sync /own {disk}/own --force"));
    assert_fails(&mut sync, &[".HYDRA collides with", ".Hydra collides with"]);
    assert!(federation.local_text(&format!("{disk}/own/.hydra/copies.jsonl")).contains("format"));
}

fn fetches(federation: &Federation, disk: &str) {
    federation.line(&format!("fetch /trees/files {disk}/trees/")).fails_with("files/in/a collides with");
    federation
        .line(&format!("fetch /trees/link {disk}/trees/ --force"))
        .fails_with("link/data collides with");
    assert_eq!(names_in(&federation.path(&format!("{disk}/trees"))), [""; 0]);

    assert_fails(
        &mut federation.line(&format!("fetch /case/TP53.fa /case/Tp53.fa {disk}/two/ --force")),
        &["collides with"],
    );
    assert_eq!(federation.local_text(&format!("{disk}/two/TP53.fa")), "TP53.fa");
    federation.line(&format!("fetch /case/TP53.fa {disk}/two/ --force")).succeeds();
}
