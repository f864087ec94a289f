//! Symbolic links in a published directory.

use hydra_protocol::tree::Kind;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], links_inside_a_version_resolve_and_the_others_say_why_not);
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
