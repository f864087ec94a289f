//! Progress, and what is said after Ctrl-C.

use hydra_client::{FetchOptions, Mirror, MirrorOptions, Progress};
use rustix::process::Signal;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], progress_has_totals_and_an_interrupt_says_what_was_kept);
}

fn progress_has_totals_and_an_interrupt_says_what_was_kept() {
    let (federation, bytes) = (Federation::single_node(), random_bytes(1, 4 * MIB));
    write(federation.path("tree/a"), &bytes);
    write(federation.path("tree/in/b"), "b");
    federation.publish("tree", "/trees/tree", &[]);
    federation.put("/lab/a", &bytes);
    federation.put("/lab/b", "b");

    let counts = |progress: &Progress| {
        (progress.done(), progress.total(), progress.files_done(), progress.files_total())
    };
    let (client, size) = (federation.client(), bytes.len() as u64 + 1);
    let (name, options) = ("/trees/tree".parse().unwrap(), FetchOptions::default());
    block_on(client.fetch(&name, &federation.path("copy"), options.clone())).unwrap();
    assert_eq!(counts(&options.progress), (size, Some(size), 2, Some(2)));
    assert!(options.progress.unfinished().is_none());
    let options = MirrorOptions::default();
    let mut mirror =
        Mirror::open("/lab".parse().unwrap(), &federation.path("whole"), options.clone()).unwrap();
    block_on(mirror.pass(&client, drop)).unwrap();
    assert_eq!(counts(&options.progress), (size, Some(size), 2, Some(2)));

    for (line, folder, finished) in [
        ("fetch /lab/a file/", "file", ""),
        ("fetch /trees/tree directory/", "directory", ""),
        ("fetch /lab/b /lab/a several/", "several", "1 of 2 names (1 B) are kept in several/, and "),
        ("sync /lab mirror", "mirror", "1 of 2 new names (1 B) are done and kept in mirror, and "),
    ] {
        let (stalled, _link) = federation.stall(&mut federation.line(line), &bytes, 3 * MIB);
        wait_for("part of the file", || longest_file(&federation.path(folder)) > 3 * MIB as u64 / 2);
        signal(stalled.id(), Signal::INT);
        let output = stalled.finish();
        let hidden =
            names_in(&federation.path(folder)).into_iter().find(|name| name.starts_with(".hydra-")).unwrap();
        let (text, kept) = (
            String::from_utf8(output.stderr).unwrap(),
            format!(" MiB of an unfinished fetch is kept in {folder}/{hidden};"),
        );
        assert!(text.contains(&format!("interrupted; {finished}")) && text.contains(&kept), "{text}");
        assert_eq!((output.status.code(), text.lines().count()), (Some(130), 1));
    }
}
