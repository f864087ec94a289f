//! Many clients that fetch one file from three holders at the same time.

use std::fs;
use std::process::Stdio;
use std::time::{Duration, Instant};

use super::{NAME, Plan, Source, timed};
use crate::figures::*;
use crate::measure::Meter;
use crate::rig::{Federation, Run, Running, Setup};

const COUNT: u64 = 32;

pub fn measure(plan: &Plan, figures: &mut Figures) {
    // The lone reader gets the whole size, so that starting up weighs on it no more than elsewhere.
    let federation = Source::new(plan.size).held_by(Setup::DEFAULT, 3);
    let each = Source::new(plan.size / 8);
    federation.hydra(&["insert", each.text(), "/bench/shared", "--wait", "all"]).succeeds();
    for _ in plan.each_run(each.size) {
        figures.transfer(ONE_READER, plan.size, &timed(&federation, &["fetch", NAME, "/dev/null"]));
        together(&federation, each.size, figures);
    }
}

fn together(federation: &Federation, size: u64, figures: &mut Figures) {
    let meter = Meter::start(&federation.nodes());
    let start = |_| {
        let mut fetch = federation.hydra(&["fetch", "/bench/shared", "/dev/null"]);
        Running(fetch.stdout(Stdio::null()).spawn().unwrap())
    };
    let mut readers: Vec<_> = (0..COUNT).map(start).collect();
    let deadline = Instant::now() + Duration::from_secs(600);
    let least_share = loop {
        // A reader that has ended can still be read, until it is waited for.
        let written: Vec<_> = readers.iter().map(|reader| written_bytes(reader.0.id())).collect();
        let total: u64 = written.iter().sum();
        if total >= COUNT * size / 2 {
            break (written.iter().min().unwrap() * COUNT) as f64 / total as f64;
        }
        assert!(Instant::now() < deadline, "the readers did not get halfway");
        std::thread::sleep(Duration::from_millis(50));
    };
    readers.iter_mut().for_each(|reader| assert!(reader.0.wait().unwrap().success()));
    figures.transfer(READERS, COUNT * size, &meter.stop(0.0));
    figures.others.add(LEAST_SHARE, least_share);
}

/// Its Interests are among these, at about a hundredth of what it has fetched.
fn written_bytes(pid: u32) -> u64 {
    let counters = fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
    counters.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse().unwrap()
}
