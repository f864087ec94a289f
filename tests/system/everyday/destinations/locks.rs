//! Two fetches to one path, and resuming, where locks fail or exclude nobody.

use rustix::io::Errno;
use rustix::process::Signal;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[Need::Program("cc")], fetch_and_export_need_no_locks);
}

fn fetch_and_export_need_no_locks() {
    let federation = Federation::single_node();
    write(federation.path("broken_locks.c"), include_str!("broken_locks.c"));
    federation.tool("cc").args(["-shared", "-fPIC", "-o", "broken_locks.so", "broken_locks.c"]).succeeds();
    let hydra = |error: i32, line: &str| {
        let mut command = federation.line(line);
        command.env("LD_PRELOAD", federation.path("broken_locks.so")).env("FLOCK_ERROR", error.to_string());
        command
    };
    let [one, two] = [1, 2].map(|seed| random_bytes(seed, 4 * MIB));
    federation.put("/one", &one);
    federation.put("/two", &two);
    let has_begun =
        |folder: &str| wait_for("part of the file", || longest_file(&federation.path(folder)) > MIB as u64);

    // A fetch is stopped in the middle of its file, another finishes, and the first then writes the rest.
    for error in [0, Errno::NOSYS.raw_os_error()] {
        let (folder, path) = (format!("race{error}"), format!("race{error}/file"));
        fs::create_dir(federation.path(&folder)).unwrap();
        let slow = Link::to(
            &federation.nodes()[0].face,
            Faults { bytes_per_second: Some(4 * MIB), ..Faults::default() },
        );
        let mut first =
            hydra(error, &format!("fetch /one {path} --data-path forwarder --face {}", slow.face));
        let first =
            first.stderr(std::process::Stdio::piped()).stdout(std::process::Stdio::null()).spawn().unwrap();
        wait_for("the first fetch", || !names_in(&federation.path(&folder)).is_empty());
        signal(first.id(), Signal::STOP);
        let second = hydra(error, &format!("fetch /two {path}")).finish();
        signal(first.id(), Signal::CONT);
        let first = first.finish();
        assert!(first.status.success() != second.status.success(), "{first:?} {second:?}");
        assert!(
            fs::read(federation.path(&path)).unwrap() == *if first.status.success() { &one } else { &two }
        );
    }

    // A fetch that ends in good order leaves a file to take over. One that is killed leaves a file to copy from.
    for (error, how) in [(Errno::NOLCK, Signal::INT), (Errno::NOTSUP, Signal::KILL)] {
        let (error, folder) = (error.raw_os_error(), format!("resumed{}", how.as_raw()));
        let (first, _link) =
            federation.stall(&mut hydra(error, &format!("fetch /one {folder}/")), &one, 3 * MIB);
        has_begun(&folder);
        signal(first.id(), how);
        first.finish();
        let second = hydra(error, &format!("fetch /one {folder}/ --json")).json();
        assert!(number(&second, "received_bytes") <= 3 * MIB + MIB / 4, "{second}");
        assert!(contents(&federation.path(&folder))["/one"] == one);
        assert_eq!(names_in(&federation.path(&folder)), ["one"]);
    }

    // The first release keeps its file under the name that is still used where locks work.
    let (mut first, _link) = federation.stall(&mut federation.line("fetch /one earlier/"), &one, 3 * MIB);
    has_begun("earlier");
    first.kill().and_then(|()| first.wait()).unwrap();
    assert_eq!(names_in(&federation.path("earlier")), [".hydra-7692c3ad3540bb80.part"]);
    let second = hydra(0, "fetch /one earlier/ --json").json();
    assert!(number(&second, "received_bytes") <= 3 * MIB + MIB / 4, "{second}");
    assert_eq!(names_in(&federation.path("earlier")), ["one"]);

    federation.stop_for_export();
    hydra(Errno::NOSYS.raw_os_error(), "export node out").succeeds();
    assert!(contents(&federation.path("out")) == [("/one".into(), one), ("/two".into(), two)].into());
}
