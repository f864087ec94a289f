//! A mirror whose copies are damaged locally.

use hydra_client::{Mirror, MirrorEvent, MirrorOptions};

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[Need::Program("bash")], damage_is_reported_or_restored_and_an_intact_copy_is_not_read);
    suite.once(&[], edit_that_is_made_during_a_fetch_is_not_replaced);
}

fn damage_is_reported_or_restored_and_an_intact_copy_is_not_read() {
    let federation = Federation::single_node();
    write(federation.path("source/b.txt"), "bbbb");
    write(federation.path("source/large"), random_bytes(1, 2 * MIB));
    write(federation.path("source/dir/in/c.txt"), "cccc");
    write(federation.path("source/dir/large"), random_bytes(2, 2 * MIB));
    for name in ["b.txt", "large", "dir"] {
        federation.publish(&format!("source/{name}"), &format!("/y/{name}"), &[]);
    }
    let (now, whole) = (|| contents(&federation.path("y")), contents(&federation.path("source")));
    // A shell counts what its children have read, once they have ended.
    let bytes_read = || {
        let counts =
            String::from_utf8(federation.bash("hydra sync /y y; cat /proc/$$/io; true").succeeds()).unwrap();
        counts.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse::<usize>().unwrap()
    };
    federation.line("sync /y y").succeeds();
    assert!(bytes_read() < MIB);
    federation.bash("touch y/large y/dir/large").succeeds();
    assert!(bytes_read() > 4 * MIB);
    wait_for("a pass that reads no content", || bytes_read() < MIB);

    for (damage, copy) in [
        (": > y/b.txt", "y/b.txt"),
        ("touch -r y/b.txt time; printf BBBB > y/b.txt; touch -r time y/b.txt", "y/b.txt"),
        ("rm y/b.txt; mkdir y/b.txt", "y/b.txt"),
        ("ln -sf ../source/large y/b.txt", "y/b.txt"),
        ("printf CCCC > y/dir/in/c.txt", "y/dir"),
        ("rm y/dir/in/c.txt", "y/dir"),
        ("echo mine > y/dir/in/notes", "y/dir"),
        ("rm -r y/dir; : > y/dir", "y/dir"),
    ] {
        federation.bash(damage).succeeds();
        let damaged = now();
        for _ in 0..2 {
            federation.line("sync /y y").fails_with(&format!("{copy} was changed"));
        }
        assert!(now() == damaged, "{damage}");
        federation.line("sync /y y --force").succeeds();
        assert!(now() == whole, "{damage}");
    }
    federation.bash("rm -r y/b.txt y/dir; hydra sync /y y").succeeds();
    assert!(now() == whole);

    let log = fs::File::create(federation.path("log")).unwrap();
    let mut follow = federation.line("sync /y y --follow --interval 50ms");
    let follower = Running(follow.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    fs::remove_file(federation.path("y/b.txt")).unwrap();
    wait_for("the copy", || federation.local_text("log").contains("fetched  /y/b.txt"));
    write(federation.path("y/dir/in/c.txt"), "");
    wait_for("the report", || federation.local_text("log").contains("y/dir was changed"));
    fs::remove_file(federation.path("y/large")).unwrap();
    wait_for("the other copies to be kept up", || federation.local_text("log").contains("fetched  /y/large"));
    drop(follower);

    // A mirror that stays open restores its own records too.
    let (client, mut options) = (federation.client(), MirrorOptions::default());
    options.force = true;
    let mut mirror = Mirror::open("/y".parse().unwrap(), &federation.path("y"), options).unwrap();
    for damage in ["true", ": > y/dir/large", "rm -r y"] {
        federation.bash(damage).succeeds();
        block_on(
            mirror.pass(&client, |event| assert!(!matches!(event, MirrorEvent::Failed { .. }), "{event:?}")),
        )
        .unwrap();
        assert!(now() == whole, "{damage}");
    }
    assert_eq!(names_in(&federation.path("y/.hydra")), [".lock", "copies.jsonl", "posts.json"]);
}

fn edit_that_is_made_during_a_fetch_is_not_replaced() {
    let federation = Federation::single_node();
    for (name, source, copy) in [("/file/a", "source/a", "file/a"), ("/tree/a", "source", "tree/a/a")] {
        let sync = format!("sync {} {}", &name[..5], &name[1..5]);
        write(federation.path("source/a"), "old");
        federation.publish(source, name, &[]);
        federation.line(&sync).succeeds();
        write(federation.path("source/a"), random_bytes(1, 2 * MIB));
        federation.publish(source, name, &["--new-version"]);

        let outage = Some((MIB, Duration::from_secs(1)));
        let link = Link::to(&federation.nodes()[0].face, Faults { outage, ..Faults::default() });
        let words = format!("{sync} --data-path forwarder --face {}", link.face);
        let pass = federation.spawn(&words.split(' ').collect::<Vec<_>>());
        wait_for("the fetch to be under way", || link.has_gone_down());
        write(federation.path(copy), "new");
        let output = pass.finish();
        assert!(!output.status.success() && said(&output).contains("was changed"), "{output:?}");
        assert_eq!(federation.local_text(copy), "new");
    }
}
