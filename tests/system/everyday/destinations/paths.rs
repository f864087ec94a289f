//! Destinations as people type them for `cp` and `rsync`.

use hydra_client::FetchOptions;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], folders_are_created_links_are_followed_and_several_names_go_into_a_folder);
}

fn folders_are_created_links_are_followed_and_several_names_go_into_a_folder() {
    let federation = Federation::single_node();
    ["/lab/a", "/lab/b", "/other/a"].iter().for_each(|name| federation.put(name, name));
    write(federation.path("tree/c"), "c");
    federation.publish("tree", "/lab/tree", &[]);
    new_folders(&federation);
    links(&federation);
    several_names(&federation);

    federation.stop_for_export();
    federation.line("export node exported/deep/").succeeds();
    fs::create_dir(federation.path("elsewhere")).unwrap();
    symlink("elsewhere", federation.path("to-elsewhere")).unwrap();
    federation.line("export node to-elsewhere").succeeds();
    federation.assert_same_tree("exported/deep", "elsewhere");
    assert_eq!(federation.local_text("elsewhere/lab/tree/c"), "c");
    federation.line("export node tree/c").fails_with("tree/c is not a folder");
    assert_fails(
        &mut federation.line("export node elsewhere"),
        &["elsewhere/lab/a exists\n", "elsewhere/lab/tree exists\n"],
    );
}

fn new_folders(federation: &Federation) {
    assert_eq!(federation.line("fetch /lab/a new/deep/ --json").json()["path"], "new/deep/a");
    federation.line("fetch /lab/tree new/other/.").succeeds();
    federation.line("sync /lab new/mirror/deep").succeeds();
    let (name, path) = ("/lab/b".parse().unwrap(), federation.path("new/library/"));
    block_on(federation.client().fetch(&name, &path, FetchOptions::default())).unwrap();
    let made = ["new/deep/a", "new/other/tree/c", "new/mirror/deep/b", "new/library/b"];
    assert_eq!(made.map(|path| federation.local_text(path)), ["/lab/a", "c", "/lab/b", "/lab/b"]);

    federation.line("fetch /lab/unknown never/").fails_with("no file has that name");
    for name in ["/lab/a", "/lab/tree"] {
        federation.line(&format!("fetch {name} never/copy")).fails_with("create the folder never first");
        federation.line(&format!("fetch {name} tree/c/deep/")).fails_with("tree/c is not a folder");
    }
    federation.line("sync /lab tree/c").fails_with("tree/c is not a folder");
    assert!(!federation.path("never").exists());
}

fn links(federation: &Federation) {
    for link in ["for-file", "for-tree", "for-mirror"] {
        fs::create_dir_all(federation.path(&format!("scratch/{link}"))).unwrap();
        symlink(format!("scratch/{link}"), federation.path(link)).unwrap();
    }
    federation.line("fetch /lab/a for-file").succeeds();
    federation.line("fetch /lab/tree for-tree").succeeds();
    federation.line("fetch /lab/tree for-tree").fails_with("add --force");
    federation.line("fetch /lab/tree for-tree --force").succeeds();
    federation.line("sync /lab for-mirror").succeeds();
    let made = ["scratch/for-file/a", "scratch/for-tree/c", "scratch/for-mirror/b"];
    assert_eq!(made.map(|path| federation.local_text(path)), ["/lab/a", "c", "/lab/b"]);
    assert!(federation.path("for-tree").is_symlink());

    // As rsync does, a fetch replaces a link to a file, and leaves that file alone.
    symlink("scratch/for-file/a", federation.path("to-file")).unwrap();
    federation.line("fetch /lab/b to-file").fails_with("to-file exists; add --force");
    federation.line("fetch /lab/b to-file --force").succeeds();
    assert_eq!(
        ["to-file", "scratch/for-file/a"].map(|path| federation.local_text(path)),
        ["/lab/b", "/lab/a"]
    );

    symlink("unmounted/scratch", federation.path("dangling")).unwrap();
    federation.line("fetch /lab/a dangling/").fails_with("a symbolic link that leads nowhere");
    federation.line("sync /lab dangling").fails_with("a symbolic link that leads nowhere");
}

fn several_names(federation: &Federation) {
    let fetched = federation.line("fetch /lab/a /lab/b /lab/tree many/ --json").json();
    let paths: Vec<_> = fetched.as_array().unwrap().iter().map(|one| one["path"].clone()).collect();
    assert_eq!(paths, ["many/a", "many/b", "many/tree"]);
    assert_eq!(
        ["many/a", "many/b", "many/tree/c"].map(|path| federation.local_text(path)),
        ["/lab/a", "/lab/b", "c"]
    );
    federation.line("fetch /lab/a /lab/b many --force").succeeds();

    let words = ["cannot fetch /lab/unknown", "/lab/a goes to some/a too", "2 of the 4 names"];
    assert_fails(&mut federation.line("fetch /lab/a /lab/unknown /other/a /lab/b some/ --force"), &words);
    assert_eq!(["some/a", "some/b"].map(|path| federation.local_text(path)), ["/lab/a", "/lab/b"]);
    federation.line("fetch /lab/a /lab/b never").fails_with("end it with / to create it");
    federation.line("fetch /lab/a /lab/b never/ --version 1").fails_with("--version applies to one name");
    federation.line("fetch /lab/a /lab/../b never/").fails_with("cannot be parts");
}
