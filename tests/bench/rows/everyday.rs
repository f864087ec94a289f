//! Everyday commands: inserting many files by a glob, listing a large folder on a mount, and moving a large file.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use futures_util::{StreamExt, TryStreamExt, stream};
use hydra_client::InsertOptions;

use super::{NAME, Plan, Source};
use crate::figures::*;
use crate::rig::{Federation, Need, Run, Setup, block_on, has_own_network, random_bytes};

const GLOB_FILES: usize = 1000;
const FOLDER_FILES: usize = 50_000;
const FILE_BYTES: usize = 4096;
const LIBRARY_INSERTS_AT_ONCE: usize = 32;

pub fn measure(plan: &Plan, figures: &mut Figures) {
    let federation = Federation::start(Setup::DEFAULT, 4);
    insert_by_glob(plan, &federation, figures);
    match Need::Fuse.missing() {
        Some(missing) => figures.skip(LIST_ON_MOUNT, format_args!("needs {missing}")),
        None => list_on_mount(plan, &federation, figures),
    }
    drop(federation);
    match has_own_network() {
        true => move_large_file(plan, figures),
        false => figures.skip(MOVE_TRAFFIC, "needs a network namespace"),
    }
}

/// Fills a new folder with files that no other has.
fn write_files(federation: &Federation, folder: &str, count: usize) -> Vec<PathBuf> {
    fs::create_dir(federation.path(folder)).unwrap();
    let write = |number| {
        let path = federation.path(folder).join(format!("{number:05}"));
        fs::write(&path, random_bytes(fastrand::u64(..), FILE_BYTES)).unwrap();
        path
    };
    let paths = (0..count).map(write).collect();
    rustix::fs::sync();
    paths
}

fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

fn insert_by_glob(plan: &Plan, federation: &Federation, figures: &mut Figures) {
    let client = federation.client();
    for run in plan.each_run((GLOB_FILES * FILE_BYTES) as u64) {
        let paths = write_files(federation, &format!("library{run}"), GLOB_FILES);
        let insert = async |(number, path): (usize, &PathBuf)| {
            let name = format!("/library{run}/{number}").parse().unwrap();
            client.insert(path, &name, InsertOptions::default()).await.map(drop)
        };
        let inserts =
            stream::iter(paths.iter().enumerate()).map(insert).buffer_unordered(LIBRARY_INSERTS_AT_ONCE);
        figures.others.add(INSERT_BY_LIBRARY, seconds(|| block_on(inserts.try_collect::<()>()).unwrap()));

        let (paths, prefix) =
            (write_files(federation, &format!("glob{run}"), GLOB_FILES), format!("/glob{run}/"));
        figures.others.add(
            INSERT_BY_GLOB,
            seconds(|| federation.hydra(&["insert"]).args(paths).arg(&prefix).succeeds()),
        );
        assert_eq!(federation.listed(&["prefix", &prefix]).len(), GLOB_FILES);
    }
}

fn list_on_mount(plan: &Plan, federation: &Federation, figures: &mut Figures) {
    write_files(federation, "folder", FOLDER_FILES);
    federation.hydra(&["insert", "folder", "/folder", "--wait", "all"]).succeeds();
    fs::create_dir(federation.path("mounted")).unwrap();
    for run in plan.each_run((FOLDER_FILES * FILE_BYTES) as u64) {
        let _mount = federation.mount(&["/folder", "mounted"]);
        let list = || {
            let listing = Command::new("ls").arg("-l").arg(federation.path("mounted")).succeeds();
            assert_eq!(listing.iter().filter(|byte| **byte == b'\n').count(), FOLDER_FILES + 1);
        };
        figures.others.add(LIST_ON_MOUNT, seconds(list));
        let mut fetch = federation.hydra(&["fetch", "/folder", &format!("fetched{run}")]);
        figures.others.add(FETCH_FOLDER, seconds(|| fetch.stdout(Stdio::null()).succeeds()));
    }
}

fn move_large_file(plan: &Plan, figures: &mut Figures) {
    let federation = Source::new(plan.large_size).held_by(Setup::DEFAULT, 4);
    let mut name = NAME.to_owned();
    for run in plan.each_run(plan.large_size) {
        let (before, next) = (loopback_bytes(), format!("/moved{run}"));
        figures
            .others
            .add(MOVE_TIME, seconds(|| federation.hydra(&["mv", &name, &next, "--wait", "all"]).succeeds()));
        figures.others.add(MOVE_TRAFFIC, (loopback_bytes() - before) as f64 / 1024.0);
        name = next;
    }
    figures.methods.push(
        "The move's traffic is all that crosses the loopback interface while the command runs, with packet headers, \
         heartbeats and the nodes' messages to each other."
            .into(),
    );
}

fn loopback_bytes() -> u64 {
    let devices = fs::read_to_string("/proc/self/net/dev").unwrap();
    let counters = devices.lines().find_map(|line| line.trim_start().strip_prefix("lo:")).unwrap();
    counters.split_whitespace().next().unwrap().parse().unwrap()
}
