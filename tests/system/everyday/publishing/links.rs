//! Symbolic links in a published directory.

use hydra_protocol::tree::Kind;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], links_inside_a_version_resolve_and_the_others_say_why_not);
    suite.once(&[Need::Program("ndnget")], ndnget_follows_a_link);
    suite.once(&[], links_that_lead_outside_are_counted_or_followed);
    suite.once(&[], path_in_another_case_or_normalisation_gets_a_hint);
    suite.in_own_namespaces(&[Need::Fuse], links_resolve_on_a_mount_of_a_version_and_of_a_part);
}

fn create_linked_tree(federation: &Federation) {
    write(federation.path("results/run2/s.bam"), "reads");
    write(federation.path("results/notes"), "notes");
    write(federation.path("scratch/t.bam"), "scratch");
    for (link, target) in [
        ("latest", "run2"),
        ("s.bam", "latest/s.bam"),
        ("run2/notes", "../notes"),
        ("t.bam", "../scratch/t.bam"),
        ("gone", "run1/s.bam"),
        ("loop", "loop"),
    ] {
        symlink(target, federation.path("results").join(link)).unwrap();
    }
}

fn links_inside_a_version_resolve_and_the_others_say_why_not() {
    let federation = Federation::single_node();
    create_linked_tree(&federation);
    federation.publish("results", "/r", &[]);
    let node = federation.nodes().remove(0);
    for (path, text) in [("s.bam", "reads"), ("latest/s.bam", "reads"), ("latest/notes", "notes")] {
        assert_eq!(node.get(&format!("/files/r/{path}")), Some((200, text.into())));
        federation.assert_holds(&format!("/r/{path}"), text.as_bytes());
        let opened = open(&federation, &format!("/r/{path}"));
        assert_eq!(block_on(async { opened.follow().await?.read(0..100).await }).unwrap(), text);
    }
    for (link, why) in [("t.bam", "leads outside"), ("gone", "leads to nothing"), ("loop", "loop of links")] {
        let (status, body) = node.get(&format!("/files/r/{link}")).unwrap();
        assert!(status == 404 && body.contains(why), "{status}: {body}");
        federation.hydra(&["fetch", &format!("/r/{link}/a"), "-"]).fails_with(why);
        let refusal = block_on(open(&federation, &format!("/r/{link}")).follow()).unwrap_err();
        assert!(refusal.to_string().contains(why), "{refusal}");
    }
    assert_eq!(open(&federation, "/r/latest").item().kind, Kind::Symlink);
    assert_eq!(federation.column(&["ls", "/r/latest"], "target"), ["run2"]);
    assert_eq!(federation.column(&["ls", "/r/latest/"], "name"), ["notes", "s.bam"]);

    federation.publish("results", "/sealed", &["--encrypt"]);
    federation.assert_holds("/sealed/latest/s.bam", b"reads");
    let part = federation.hydra(&["share", "/sealed/run2", "--json"]).json()["capability"].take();
    federation.hydra(&["ls", &format!("{}/notes/", part.as_str().unwrap())]).fails_with("leads outside");
}

fn ndnget_follows_a_link() {
    let federation = Federation::single_node();
    create_linked_tree(&federation);
    federation.publish("results", "/r", &[]);
    let ndnget = |name| federation.ndnget(&federation.nodes()[0], name).finish();
    assert_eq!([ndnget("/hydra/r/s.bam").stdout, ndnget("/hydra/r/latest/s.bam").stdout], [b"reads"; 2]);
    assert!(!ndnget("/hydra/r/t.bam").status.success());
}

fn links_that_lead_outside_are_counted_or_followed() {
    let federation = Federation::single_node();
    create_linked_tree(&federation);
    (0..6).for_each(|n| {
        symlink(federation.path("scratch"), federation.path(&format!("results/x{n}"))).unwrap()
    });
    let said = Said::by(&mut federation.hydra(&["insert", "results", "/r", "--json"]), 0).with_words(&[
        "7 links lead outside",
        "t.bam -> ../scratch/t.bam",
        "and 2 more",
        "--follow-links",
        "2 links lead to nothing",
    ]);
    assert_eq!(said.json()["outside_links"]["count"], 7);
    assert_eq!(
        said.json()["dangling_links"],
        json!({"count": 2, "examples": ["gone -> run1/s.bam", "loop -> loop"]})
    );

    symlink("../..", federation.path("results/run2/up")).unwrap();
    symlink("../results", federation.path("scratch/back")).unwrap();
    let follow = || federation.hydra(&["insert", "results", "/all", "--follow-links", "--exclude", "x[1-5]"]);
    Said::by(&mut follow(), 1).with_words(&[
        "results/gone is a link to run1/s.bam, which leads to nothing",
        "results/loop is part of a cycle",
        "results/run2/up is part of a cycle",
        "results/x0/back is part of a cycle",
    ]);
    let excluded = ["gone", "loop", "up", "back"].map(|name| format!("--exclude={name}"));
    assert_eq!(Said::by(follow().args(excluded), 0).error, "");
    let kinds = federation.column(&["ls", "-R", "/all"], "kind");
    assert!(kinds.len() == 11 && !kinds.contains(&"symlink".into()), "{kinds:?}");
    ["/all/t.bam", "/all/x0/t.bam"].iter().for_each(|name| federation.assert_holds(name, b"scratch"));
}

fn path_in_another_case_or_normalisation_gets_a_hint() {
    let federation = Federation::single_node();
    write(federation.path("tree/Genes/01_TP53.fa"), "acgt");
    write(federation.path("tree/cafe\u{301}/menu"), "tea");
    federation.publish("tree", "/t", &[]);
    federation.publish("tree", "/s", &["--encrypt"]);
    federation
        .hydra(&["fetch", "/t/genes/01_Tp53.fa"])
        .fails_with("case matter, so type /t/Genes/01_TP53.fa");
    federation.hydra(&["ls", "/s/caf\u{e9}/menu"]).fails_with(r"$'/s/cafe\xcc\x81/menu'");
    federation.hydra(&["fetch", "/t/genes/02_TP53.fa"]).fails_with("see \"hydra ls\"");
    let (status, body) = federation.nodes()[0].get("/files/t/caf%C3%A9/menu").unwrap();
    assert!(status == 404 && body.contains("normalisation"), "{status}: {body}");
}

fn links_resolve_on_a_mount_of_a_version_and_of_a_part() {
    let federation = Federation::single_node();
    create_linked_tree(&federation);
    symlink("..", federation.path("results/run2/up")).unwrap();
    federation.publish("results", "/r", &[]);
    let read = |path| fs::read_to_string(federation.path(path)).unwrap();
    let _whole = federation.mount(&["/r", "new/deep/"]);
    assert_eq!([read("new/deep/s.bam"), read("new/deep/latest/notes")], ["reads", "notes"]);
    assert!(federation.path("new/deep/run2/notes").is_symlink());

    let _part = federation.mount(&["/r/latest", "part"]);
    assert_eq!([read("part/s.bam"), read("part/notes"), read("part/up/s.bam")], ["reads", "notes", "reads"]);
    let found = String::from_utf8(federation.tool("find").args(["part", "-name", "up"]).succeeds()).unwrap();
    assert_eq!(found, "part/up\npart/up/run2/up\n");
    federation.hydra(&["mount", "/r/Run2", "other"]).fails_with("so type /r/run2");
    federation.hydra(&["mount", "/r", "results/notes"]).fails_with("name an empty folder");
}
