//! Two releases of one tree, as trees and as tars, and a file read through a mount.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use crate::measure::{Samples, check_and_remove, cost, verdict, write_random};
use crate::rig::{Federation, Need, Run, Setup, assert_same_tree};

const TAR: &str = "Insert of the older tar, s";
const TREE: [&str; 2] = ["Insert of the older tree, s", "The same, encrypted, s"];
const FETCH_TREE: [&str; 2] = ["Fetch of the older tree, s", "The same fetch, encrypted, s"];
const UPDATE: [&str; 2] = ["Fetch of the newer tree over it, s", "The same update, encrypted, s"];
const SECOND: [&str; 2] = ["Sent or stored for the newer tree, % of its size", "The same, encrypted, %"];
const SECOND_TAR: &str = "The newer tar adds, % of its size";
const CASYNC: &str = "The same in casync, before compression, %";
const EDIT: &str = "Sent after adding seven bytes to 200 MiB, % of the file";
const PARTIAL_READ: &str = "Fetched to read 4 KiB from the middle of 1 GiB on a mount, MiB";
const FETCH: [&str; 2] = ["`hydra fetch` of 1 GiB to disk, s", "The same to `/dev/null`, s"];
const MOUNT: &str = "The same file read from a mount, s";

pub fn measure(old: &Path, new: &Path, runs: u8) {
    let (scratch, mut samples) = (tempfile::tempdir().unwrap(), Samples::default());
    let tars = [old, new].map(|tar| tar.canonicalize().unwrap_or_else(|cause| panic!("{tar:?}: {cause}")));
    let trees = ["old", "new"].map(|name| scratch.path().join(name));
    for (tar, tree) in tars.iter().zip(&trees) {
        fs::create_dir(tree).unwrap();
        std::process::Command::new("tar")
            .arg("--no-same-owner")
            .arg("-xf")
            .arg(tar)
            .current_dir(tree)
            .succeeds();
    }
    let [tars, trees] = [&tars, &trees].map(|pair| pair.each_ref().map(|path| path.to_str().unwrap()));
    let missing = [Need::Fuse, Need::Mounts].map(Need::missing);
    for run in 0..runs {
        as_tars(tars, run == 0, &mut samples);
        (0..2).for_each(|encrypted| as_trees(trees, encrypted, run == 0, &mut samples));
        single_files(missing == [None; 2], &mut samples);
    }

    println!("\n| Figure | Median |\n|---|---|");
    samples.names().for_each(|name| println!("| {name} | {:.2} |", samples.median(name).unwrap()));
    let ratio = |one, other| samples.median(one).zip(samples.median(other)).map(|(one, other)| one / other);
    println!("\n| Target | Measured | |\n|---|---|---|");
    SECOND.into_iter().for_each(|name| verdict(name, samples.median(name), ..5.0));
    verdict("Insert of the tree, times that of its tar", ratio(TREE[0], TAR), ..3.0);
    verdict("What the newer tar adds, times what it does in casync", ratio(SECOND_TAR, CASYNC), ..1.0);
    verdict(EDIT, samples.median(EDIT), ..1.0);
    verdict(PARTIAL_READ, samples.median(PARTIAL_READ), ..2.0);
    verdict("A mount's rate, times that of `hydra fetch` to disk", ratio(FETCH[0], MOUNT), 0.5..);
    verdict("The same, times that to `/dev/null`", ratio(FETCH[1], MOUNT), 0.5..);
    let missing: Vec<_> = missing.into_iter().chain([Need::Program("casync").missing()]).flatten().collect();
    if !missing.is_empty() {
        println!("\nSome were skipped, for lack of: {}.", missing.join(", "));
    }
}

fn seconds(federation: &Federation, arguments: &[&str]) -> f64 {
    cost(federation.hydra(arguments).stdout(Stdio::null())).seconds
}

/// Inserts a second version. Returns the bytes sent or the bytes that a node stored, whichever is more, as a
/// percentage of its size.
fn added_percent(federation: &Federation, arguments: &[&str]) -> f64 {
    let (node, mut insert) = (federation.nodes().remove(0), federation.hydra(arguments));
    let before = node.stored_bytes();
    let inserted = insert.args(["--new-version", "--json"]).json();
    let added = inserted["sent_bytes"].as_f64().unwrap().max((node.stored_bytes() - before) as f64);
    100.0 * added / inserted["size"].as_f64().unwrap()
}

/// Sizes do not vary between runs, so they are measured only in the first.
fn as_tars([old, new]: [&str; 2], is_first: bool, samples: &mut Samples) {
    let federation = Federation::start(Setup::DEFAULT, 3);
    samples.add(TAR, seconds(&federation, &["insert", old, "/tar", "--wait", "all"]));
    if !is_first {
        return;
    }
    samples.add(SECOND_TAR, added_percent(&federation, &["insert", new, "/tar", "--wait", "all"]));
    if Need::Program("casync").missing().is_none() {
        let [before, after] = [old, new].map(|tar| {
            federation.tool("casync").args(["make", "--store=store", "tar.caibx", tar]).succeeds();
            casync_chunks(&fs::read(federation.path("tar.caibx")).unwrap())
        });
        let added: u64 = after.iter().filter(|(id, _)| !before.contains_key(*id)).map(|(_, len)| len).sum();
        samples.add(CASYNC, 100.0 * added as f64 / fs::metadata(new).unwrap().len() as f64);
    }
}

/// Reads a casync index into a map from each chunk's hash to its length. The index has 64 bytes of headers, then
/// 40 bytes for each chunk (its end offset and its hash), then a trailer of 40 bytes.
fn casync_chunks(index: &[u8]) -> std::collections::HashMap<Vec<u8>, u64> {
    let mut start = 0;
    let chunk = |row: &[u8]| {
        let end = u64::from_le_bytes(*row.first_chunk().unwrap());
        (row[8..].to_vec(), end - std::mem::replace(&mut start, end))
    };
    index[64..index.len() - 40].chunks_exact(40).map(chunk).collect()
}

fn as_trees([old, new]: [&str; 2], encrypted: usize, is_first: bool, samples: &mut Samples) {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let insert = |tree| ["insert", tree, "/tree", "--wait", "all", ["--no-encrypt", "--encrypt"][encrypted]];
    samples.add(TREE[encrypted], seconds(&federation, &insert(old)));
    if is_first {
        samples.add(FETCH_TREE[encrypted], seconds(&federation, &["fetch", "/tree"]));
        assert_same_tree(old.as_ref(), &federation.path("tree"));
        samples.add(SECOND[encrypted], added_percent(&federation, &insert(new)));
        samples.add(UPDATE[encrypted], seconds(&federation, &["fetch", "/tree", "--force"]));
        assert_same_tree(new.as_ref(), &federation.path("tree"));
    }
}

fn single_files(can_mount: bool, samples: &mut Samples) {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let (path, insert) = (federation.path("file"), |name| ["insert", "file", name, "--wait", "all"]);
    write_random(&path, 200 << 20);
    federation.hydra(&insert("/edited")).succeeds();
    let bytes = fs::read(&path).unwrap();
    fs::write(&path, [&bytes[..100 << 20], b"7 bytes", &bytes[100 << 20..]].concat()).unwrap();
    samples.add(EDIT, added_percent(&federation, &insert("/edited")));
    if !can_mount {
        return;
    }
    write_random(&path, 1 << 30);
    federation.hydra(&insert("/large")).succeeds();
    for (name, destination) in FETCH.into_iter().zip(["copy", "/dev/null"]) {
        samples.add(name, seconds(&federation, &["fetch", "/large", destination]));
    }
    check_and_remove(&path, &federation.path("copy"));
    let mount = federation.mount(&["all"]);
    File::open(federation.path("all/large")).unwrap().read_exact_at(&mut [0; 4096], 1 << 29).unwrap();
    samples.add(PARTIAL_READ, mount.end() as f64 / f64::from(1 << 20));
    let _mount = federation.mount(&["all"]);
    samples.add(MOUNT, cost(federation.tool("cat").arg("all/large").stdout(Stdio::null())).seconds);
    federation.tool("cmp").args(["file", "all/large"]).succeeds();
}
