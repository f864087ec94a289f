//! Times and large folders on a mount.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.in_own_namespaces(
        &[Need::Fuse, Need::Program("rsync")],
        second_rsync_copies_only_the_file_that_changed,
    );
    let needs = [&[Need::Fuse, Need::Program("rsync")], &BAM_TOOLS[..]].concat();
    suite.in_own_namespaces(&needs, samtools_gives_no_warning_on_a_mount_or_after_copying_from_it);
    suite.in_own_namespaces(&[Need::Fuse], large_folder_and_prefix_list_every_entry_once_with_its_attributes);
}

fn second_rsync_copies_only_the_file_that_changed() {
    let federation = Federation::single_node();
    ["tree/a", "tree/in/b", "tree/in/c", "x", "y"].iter().for_each(|path| write(federation.path(path), "1"));
    let publish = |changed: &str, text: &str| {
        write(federation.path(changed), text);
        federation.publish("tree", "/lab/tree", &["--new-version", "--keep", "2"]);
        federation.publish("tree/in", "/lab/sealed", &["--new-version", "--encrypt"]);
        ["x", "y"].iter().for_each(|file| drop(federation.publish(file, "/lab/", &["--new-version"])));
    };
    let copied = || {
        let said = Said::by(
            federation.tool("rsync").args(["-a", "--chmod=u+w", "--out-format=%i %n", "lab/", "copy"]),
            0,
        );
        federation.tool("diff").args(["-r", "lab", "copy"]).succeeds();
        said.out
            .lines()
            .filter_map(|line| Some(line.strip_prefix(">f")?.split_once(' ')?.1.to_owned()))
            .collect::<Vec<_>>()
    };
    publish("x", "1");
    let mount = federation.mount(&["/lab", "lab"]);
    assert_eq!(copied().len(), 7);
    publish("tree/a", "2");
    wait_for("the new version", || fs::read(federation.path("lab/tree/a")).unwrap() == b"2");
    assert_eq!(copied(), ["tree/a"]);
    mount.end();

    let after_a_remount = |change: &dyn Fn()| {
        change();
        let _mount = federation.mount(&["/lab", "lab"]);
        copied()
    };
    assert_eq!(after_a_remount(&|| publish("x", "2")), ["x"]);
    assert_eq!(after_a_remount(&|| publish("tree/in/b", "2")), ["sealed/b", "tree/in/b"]);
    let roll_back = || drop(federation.hydra(&["rollback", "/lab/tree"]).succeeds());
    assert_eq!(after_a_remount(&roll_back), ["tree/in/b"]);
    assert_eq!(after_a_remount(&|| publish("tree/in/b", "3")), ["sealed/b", "tree/in/b"]);
}

fn samtools_gives_no_warning_on_a_mount_or_after_copying_from_it() {
    let federation = Federation::single_node();
    federation.make_bam();
    // Versions in quick succession put the BAM's time ahead of the clock.
    for text in ["1", "2", "3"] {
        federation.insert_command("/lab/a.bam", text.as_bytes()).arg("--new-version").succeeds();
    }
    federation.hydra(&["insert", "made/a.bam.bai", "made/a.bam", "/lab/", "--new-version"]).succeeds();
    federation.publish("made", "/lab/made", &[]);
    write(federation.path("made/notes"), "a later version");
    federation.publish("made", "/lab/made", &["--new-version"]);
    let _mount = federation.mount(&["/lab", "lab"]);
    federation.tool("cp").args(["-a", "lab", "cp"]).succeeds();
    federation.tool("rsync").args(["-a", "lab/", "rsync"]).succeeds();
    let view =
        |bam: &str| Said::by(federation.tool("samtools").args(["view", "-c", bam, "lambda:33500-34000"]), 0);
    let local = view("made/a.bam").out;
    for bam in
        ["lab", "cp", "rsync"].iter().flat_map(|top| [format!("{top}/a.bam"), format!("{top}/made/a.bam")])
    {
        let said = view(&bam);
        assert_eq!([said.out, said.error], [local.clone(), String::new()], "{bam}");
    }
}

fn large_folder_and_prefix_list_every_entry_once_with_its_attributes() {
    let federation = Federation::single_node();
    let sizes =
        |count| (0..count).map(|number| (format!("f.{number}"), number % 50)).collect::<BTreeMap<_, u64>>();
    sizes(3000)
        .iter()
        .for_each(|(name, size)| write(federation.path(&format!("tree/{name}")), vec![7; *size as usize]));
    federation.publish("tree", "/tree", &[]);
    let paths: Vec<_> = sizes(300).into_keys().map(|name| format!("tree/{name}")).collect();
    federation.hydra(&["insert"]).args(paths).arg("/lab/").succeeds();
    // All the other names sort between these two, so they are on different pages of the listing.
    let both = federation.publish("tree/f.7", "/lab/f", &[])["version"].clone();
    federation.publish("tree/f.7", "/lab/f/below", &[]);
    federation.publish("tree/f.8", "/lab/theirs", &["--encrypt", "--secret-file", "another"]);
    let _mount = federation.mount(&["all"]);

    // These are looked up in order, without a listing.
    for (name, size) in sizes(300) {
        assert_eq!(fs::read(federation.path(&format!("all/lab/{name}"))).unwrap(), vec![7; size as usize]);
    }
    let listed = |folder: &str| {
        let entries = fs::read_dir(federation.path(folder)).unwrap().map(Result::unwrap);
        let mut entries: Vec<_> = entries
            .map(|entry| (entry.file_name().into_string().unwrap(), entry.metadata().unwrap().len()))
            .collect();
        entries.sort();
        entries
    };
    assert_eq!(listed("all/tree"), Vec::from_iter(sizes(3000)));
    let mut expected = sizes(300);
    expected.extend([("f".into(), 0), (format!("f.v{both}"), 7), ("theirs".into(), 8)]);
    assert_eq!(listed("all/lab"), Vec::from_iter(expected));
    let found = |path| federation.path(path).metadata().unwrap();
    assert_eq!([found("all/lab/theirs").mode() & 0o777, found("all/lab/f.49").mode() & 0o777], [0, 0o444]);
    assert_eq!(found("all/lab/f.49").mtime() as u64, open(&federation, "/lab/f.49").modified().secs());
    assert_eq!(fs::read(federation.path("all/lab/f.49")).unwrap(), [7; 49]);

    let mut folder = rustix::fs::Dir::new(fs::File::open(federation.path("all/tree")).unwrap()).unwrap();
    assert_eq!(folder.by_ref().take(2000).count(), 2000);
    folder.rewind();
    assert_eq!(folder.count(), 3002);
}
