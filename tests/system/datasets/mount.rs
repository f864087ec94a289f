//! `hydra mount`.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.in_own_namespaces(&[Need::Fuse], mounted_tree_is_the_same_as_the_original_and_read_only);
    suite.in_own_namespaces(&[Need::Fuse], open_file_keeps_its_version);
    suite.in_own_namespaces(&[Need::Fuse], four_kib_from_the_middle_of_a_gib_fetch_under_two_mib);
    suite.in_own_namespaces(&[Need::Fuse], disk_cache_spares_a_second_fetch_within_its_bound);
    suite.in_own_namespaces(&[Need::Fuse], read_with_no_holder_is_an_io_error_until_one_returns);
    suite.in_own_namespaces(&[&[Need::Fuse], &BAM_TOOLS[..]].concat(), samtools_reads_a_region_of_a_bam);
    suite.in_own_namespaces(&[], machine_without_fuse_is_told_so);
}

fn mounted_tree_is_the_same_as_the_original_and_read_only() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    create_sample_tree(&federation.path("tree"));
    federation.publish("tree", "/lab/plain", &[]);
    federation.publish("tree", "/lab/sealed", &["--encrypt"]);
    let theirs = federation.publish("tree/lanes", "/lab/theirs", &["--encrypt", "--secret-file", "another"]);
    let mount = federation.mount(&["all"]);
    federation.tool("diff").args(["-r", "--no-dereference", "tree", "all/lab/plain"]).succeeds();
    federation.assert_same_tree("tree", "all/lab/sealed");
    let errno = |outcome: std::io::Result<()>| Errno::from_io_error(&outcome.unwrap_err());
    assert_eq!(errno(fs::write(federation.path("all/lab/plain/empty"), "x")), Some(Errno::ROFS));
    assert_eq!(errno(fs::read_dir(federation.path("all/lab/theirs")).map(drop)), Some(Errno::ACCESS));
    assert_eq!(errno(fs::read(federation.path("all/lab/absent")).map(drop)), Some(Errno::NOENT));
    mount.end();
    assert_eq!(fs::read_dir(federation.path("all")).unwrap().count(), 0);

    let mount = federation.mount(&[theirs["capability"].as_str().unwrap(), "part"]);
    federation.assert_same_tree("tree/lanes", "part");
    mount.end();
    federation.hydra(&["mount", "/lab", "tree"]).fails_with("the folder is not empty");
    federation.hydra(&["mount", "/absent", "all"]).fails_with("no file has that name");
}

fn open_file_keeps_its_version() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let [old, new] = [(1, 2 * MIB), (2, MIB)].map(|(seed, len)| random_bytes(seed, len));
    let first = federation.insert_command("/lab/a", &old).json()["version"].to_string();
    let _mount = federation.mount(&["/lab", "lab"]);
    let mut open = File::open(federation.path("lab/a")).unwrap();
    federation.insert_command("/lab/a", &new).arg("--new-version").succeeds();
    wait_for("the new version", || fs::read(federation.path("lab/a")).unwrap() == new);
    let mut read = Vec::new();
    open.read_to_end(&mut read).unwrap();
    assert!(read == old && fs::read(federation.path(&format!("lab/a.v{first}"))).unwrap() == old);
    let _pinned = federation.mount(&["/lab/a", "then", "--version", &first]);
    assert!(fs::read(federation.path("then/a")).unwrap() == old);
}

fn four_kib_from_the_middle_of_a_gib_fetch_under_two_mib() {
    let federation = Federation::single_node();
    // The file is sparse, to save disk space. All of its holes are the same chunk, so the test reads from the random
    // bytes in the middle.
    let (file, middle) = (File::create(federation.path("large")).unwrap(), random_bytes(1, 64 * MIB));
    file.set_len(1 << 30).and_then(|()| file.write_all_at(&middle, 480 << 20)).unwrap();
    federation.publish("large", "/large", &[]);
    let (mount, mut read) = (federation.mount(&["all"]), [0; 4096]);
    File::open(federation.path("all/large")).unwrap().read_exact_at(&mut read, 512 << 20).unwrap();
    assert!(read == middle[32 * MIB..][..4096]);
    let received = mount.end();
    assert!((4096..2 << 20).contains(&received), "{received}");
}

fn disk_cache_spares_a_second_fetch_within_its_bound() {
    let federation = Federation::single_node();
    // The file is larger than the mount's cache in memory. It has two names, so that the kernel's page cache cannot
    // serve the second read.
    let bytes = random_bytes(1, 80 * MIB);
    ["/a", "/b"].iter().for_each(|name| drop(federation.insert(name, &bytes)));
    let received = ["200Mi", "8Mi"].map(|size| {
        let mount = federation.mount(&["all", "--cache-size", size]);
        ["all/a", "all/b"].iter().for_each(|name| assert!(fs::read(federation.path(name)).unwrap() == bytes));
        mount.end() as usize
    });
    assert!(received[0] < 120 * MIB && received[1] > 150 * MIB, "{received:?}");
    assert_eq!(fs::read_dir(federation.path(".cache/hydra")).unwrap().count(), 0);
}

fn read_with_no_holder_is_an_io_error_until_one_returns() {
    let federation = Federation::single_node();
    let bytes = random_bytes(1, 4 * MIB);
    federation.insert("/a", &bytes);
    let _mount = federation.mount(&["all"]);
    let (file, mut read) = (File::open(federation.path("all/a")).unwrap(), [0; 100]);
    federation.kill("node1.local");
    assert_eq!(Errno::from_io_error(&file.read_exact_at(&mut read, 2 << 20).unwrap_err()), Some(Errno::IO));
    federation.up();
    wait_for("a read to work", || file.read_exact_at(&mut read, 2 << 20).is_ok());
    assert!(read == bytes[2 * MIB..][..100]);
}

fn samtools_reads_a_region_of_a_bam() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.make_bam();
    federation.publish("made", "/lambda", &[]);
    let _mount = federation.mount(&["/lambda", "mounted"]);
    let view = |bam| federation.tool("samtools").args(["view", bam, "lambda:33500-34000"]).succeeds();
    let local = view("made/a.bam");
    assert!(local.len() > 10_000 && view("mounted/a.bam") == local);
}

fn machine_without_fuse_is_told_so() {
    let home = tempfile::tempdir().unwrap();
    let mut mount = std::process::Command::new("unshare");
    mount.args([
        "-m",
        "sh",
        "-c",
        "mount -t tmpfs none /dev && exec \"$0\" mount here",
        env!("CARGO_BIN_EXE_hydra"),
    ]);
    mount.current_dir(home.path()).env("HOME", home.path()).fails_with("this machine has no FUSE");
}
