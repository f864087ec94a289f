//! The modification times of files, from one version to the next.

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], only_what_changed_gets_a_new_time_in_another_second);
    suite.once(&[RELEASED], release_stores_and_reads_trees_with_times_and_shares_a_first_version);
}

fn seconds<const N: usize>(federation: &Federation, name: &str, paths: [&str; N]) -> [u64; N] {
    paths.map(|path| open(federation, &format!("{name}/{path}")).modified().secs())
}

fn only_what_changed_gets_a_new_time_in_another_second() {
    let federation = Federation::single_node();
    (0..600)
        .for_each(|number| write(federation.path(&format!("tree/many/{number}")), random_bytes(number, 700)));
    for (name, flags) in [("/plain", &["--keep", "1"][..]), ("/sealed", &["--keep", "1", "--encrypt"])] {
        let publish = |path: &str, text: &str| {
            write(federation.path(&format!("tree/{path}")), text);
            federation.publish("tree", name, &[flags, &["--new-version"]].concat())
        };
        let times = || seconds(&federation, name, ["", "in", "in/a", "in/b", "many", "many/300"]);
        write(federation.path("tree/in/b"), "1");
        let (first, [t1, ..]) = (publish("in/a", "1"), times());
        assert_eq!(times(), [t1; 6]);
        let (second, [t2, ..]) = (publish("in/a", "2"), times());
        assert!(t2 > t1 && number(&second, "sent_bytes") < number(&first, "sent_bytes") / 4, "{second}");
        assert_eq!(times(), [t2, t2, t2, t1, t1, t1]);
        let (third, [t3, ..]) = (publish("in/b", "2"), times());
        assert!(t3 > t2);
        assert_eq!(times(), [t3, t3, t2, t3, t1, t1]);

        let same = publish("in/b", "2");
        assert!(same["sent_bytes"] == 0 && same["sha256"] == third["sha256"], "{same}");
        assert_eq!(times(), [t3, t3, t2, t3, t1, t1]);
        let repeated = federation.publish("tree", name, flags);
        assert!(repeated["unchanged"] == true && repeated["capability"] == same["capability"], "{repeated}");
        if let Some(capability) = repeated["capability"].as_str() {
            let mut options = OpenOptions::default();
            options.capability = Some(capability.parse().unwrap());
            let inside = LongName::parse(b"/sealed/in/a").unwrap();
            let opened = block_on(federation.client().open(&inside, &options)).unwrap();
            assert_eq!(opened.modified().secs(), t2);
        }
        write(federation.path("tree/in/b"), "3");
        federation.hydra(&["insert", "tree", name]).args(flags).fails_with("--new-version");
    }

    let file_time = |name: &str, text: &str| {
        federation.insert_command(name, text.as_bytes()).arg("--new-version").succeeds();
        seconds(&federation, name, [""])[0]
    };
    let [t1, same, t2, t3] = ["1", "1", "2", "3"].map(|text| file_time("/s.bam", text));
    assert!(t1 == same && t1 < t2 && t2 < t3);
    federation.hydra(&["rollback", "/s.bam"]).succeeds();
    let [restored] = seconds(&federation, "/s.bam", [""]);
    assert!(restored > t3);
    assert!(file_time("/s.bam.bai", "index") >= restored && file_time("/s.bai", "index") >= restored);
}

fn release_stores_and_reads_trees_with_times_and_shares_a_first_version() {
    let federation = Federation::start_from(RELEASED_HYDRA.as_ref(), Setup::DEFAULT, 3);
    write(federation.path("tree/in/b"), "b");
    for (name, flags) in [("/plain", &[][..]), ("/sealed", &["--encrypt"])] {
        write(federation.path("tree/in/a"), "1");
        federation.released(&["insert", "tree", name, "--wait", "all"]).args(flags).succeeds();
        let ours = format!("{name}-too");
        federation.publish("tree", &ours, flags);
        let (theirs, ours) = (open(&federation, name), open(&federation, &ours));
        assert_eq!(theirs.manifest().root, ours.manifest().root);

        write(federation.path("tree/in/a"), "2");
        federation.publish("tree", name, &[flags, &["--new-version"]].concat());
        let [changed, kept] = seconds(&federation, name, ["in/a", "in/b"]);
        assert!(kept == theirs.manifest().created.secs() && changed > kept);
        federation.released(&["fetch", name]).succeeds();
        federation.assert_same_tree("tree", &name[1..]);
    }
    assert_eq!(federation.nodes()[0].get("/files/plain/in/a"), Some((200, "2".into())));
    assert_eq!(federation.released(&["insert", "tree", "/plain", "--json"]).json()["unchanged"], true);
}
