//! Many clients that fetch one file from three holders at the same time.

use std::process::Stdio;
use std::time::Instant;

use super::{NAME, Plan, Source, timed};
use crate::figures::*;
use crate::measure::Stopwatch;
use crate::rig::{Federation, Run, Running, Setup};

const COUNT: u64 = 32;

pub fn measure(plan: &Plan, figures: &mut Figures) {
    // The single reader fetches the full size, so that its start-up time counts no more than in the other rows.
    let federation = Source::new(plan.size).held_by(Setup::DEFAULT, 3);
    let each = Source::new(plan.size / 8);
    federation.hydra(&["insert", each.text(), "/bench/shared", "--wait", "all"]).succeeds();
    for _ in plan.each_run(each.size) {
        figures.transfer(ONE_READER, plan.size, &timed(&federation, &["fetch", NAME, "/dev/null"]));
        together(&federation, each.size, figures);
    }
}

fn together(federation: &Federation, size: u64, figures: &mut Figures) {
    // Starting a process is slow while others are fetching. So each reader first waits for its standard input
    // to close, and all are then released together.
    let start = |_| {
        let mut shell = federation.tool("sh");
        shell.args([
            "-c",
            "read -r _; exec \"$0\" fetch /bench/shared /dev/null",
            env!("CARGO_BIN_EXE_hydra"),
        ]);
        shell.env("HYDRA_CONFIG", federation.dir().join("client.yaml")).env_remove("NDN_CLIENT_TRANSPORT");
        Running(shell.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap())
    };
    let mut readers: Vec<_> = (0..COUNT).map(start).collect();
    let stopwatch = Stopwatch::start(&federation.nodes());
    readers.iter_mut().for_each(|reader| drop(reader.0.stdin.take()));
    let started = Instant::now();
    let wait = |reader: &mut Running| {
        assert!(reader.0.wait().unwrap().success());
        started.elapsed()
    };
    let times: Vec<_> = std::thread::scope(|scope| {
        let waiting: Vec<_> = readers.iter_mut().map(|reader| scope.spawn(|| wait(reader))).collect();
        waiting.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    figures.transfer(READERS, COUNT * size, &stopwatch.stop(0.0));
    let (fastest, slowest) = (times.iter().min().unwrap(), times.iter().max().unwrap());
    figures.others.add(SLOWEST_READER, fastest.div_duration_f64(*slowest));
}
