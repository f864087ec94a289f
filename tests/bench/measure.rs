//! Timing commands, reading their memory, and keeping the samples.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use crate::rig::Node;

/// The unit of the times in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;
/// In `/proc/<pid>/stat`, this many fields lie between a process's name and its own times, or its children's.
const OWN_TIMES: usize = 11;
const CHILDREN_TIMES: usize = 13;

/// Samples by name, in the order in which the names were first added.
#[derive(Default)]
pub struct Samples(Vec<(&'static str, Vec<f64>)>);

impl Samples {
    pub fn add(&mut self, name: &'static str, sample: f64) {
        eprintln!("  {name}: {sample:.3}");
        self.record(name, sample);
    }

    /// Adds a sample without printing it.
    pub fn record(&mut self, name: &'static str, sample: f64) {
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, samples)) => samples.push(sample),
            None => self.0.push((name, vec![sample])),
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|(name, _)| *name)
    }

    /// The least, the median and the greatest.
    pub fn spread(&self, name: &str) -> Option<[f64; 3]> {
        let mut samples = self.0.iter().find(|(known, _)| *known == name)?.1.clone();
        samples.sort_by(f64::total_cmp);
        let last = samples.len() - 1;
        Some([samples[0], samples[last / 2].midpoint(samples[last.div_ceil(2)]), samples[last]])
    }

    pub fn median(&self, name: &str) -> Option<f64> {
        self.spread(name).map(|[_, median, _]| median)
    }
}

/// The time and memory that a command used.
pub struct Cost {
    pub seconds: f64,
    pub peak_mib: f64,
    /// The processor time of the command, of the nodes and of their forwarders, in that order.
    pub processor_seconds: [f64; 3],
}

/// Measures elapsed time, and the processor time of some nodes and of this process's finished children.
pub struct Stopwatch {
    nodes: Vec<Node>,
    spent_before: [f64; 3],
    started: Instant,
}

impl Stopwatch {
    /// Starts once earlier writes have reached the disk.
    pub fn start(nodes: &[Node]) -> Self {
        rustix::fs::sync();
        Self { nodes: nodes.into(), spent_before: Self::spent(nodes), started: Instant::now() }
    }

    pub fn stop(self, peak_mib: f64) -> Cost {
        let (seconds, spent) = (self.started.elapsed().as_secs_f64(), Self::spent(&self.nodes));
        Cost {
            seconds,
            peak_mib,
            processor_seconds: [0, 1, 2].map(|who| spent[who] - self.spent_before[who]),
        }
    }

    fn spent(nodes: &[Node]) -> [f64; 3] {
        let all = |pid: fn(&Node) -> Option<u32>| {
            processor_seconds(&nodes.iter().filter_map(pid).collect::<Vec<_>>())
        };
        [
            stat_seconds(std::process::id(), CHILDREN_TIMES),
            all(|node| node.pid),
            all(|node| node.forwarder_pid),
        ]
    }
}

/// The processor time that these running processes have used so far, in steps of 10 ms.
pub fn processor_seconds(pids: &[u32]) -> f64 {
    pids.iter().map(|pid| stat_seconds(*pid, OWN_TIMES)).sum()
}

/// Adds up a user time and the system time that follows it in `/proc/<pid>/stat`.
fn stat_seconds(pid: u32, position: usize) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ').skip(position).take(2);
    fields.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}

/// Runs a command that must succeed, once earlier writes have reached the disk.
pub fn cost(command: &mut Command) -> Cost {
    cost_with(command, &[])
}

/// Like [`cost`], and also counts the processor time that `nodes` and their forwarders use meanwhile.
pub fn cost_with(command: &mut Command, nodes: &[Node]) -> Cost {
    let stopwatch = Stopwatch::start(nodes);
    let mut child = command.stdin(Stdio::null()).spawn().unwrap();
    let (pid, (running, ended)) = (child.id(), mpsc::channel::<()>());
    let watcher = std::thread::spawn(move || {
        let mut peak = 0.0;
        while ended.recv_timeout(Duration::from_millis(20)) == Err(RecvTimeoutError::Timeout) {
            peak = peak_mib(pid).unwrap_or(peak);
        }
        peak
    });
    assert!(child.wait().unwrap().success(), "{command:?} failed");
    drop(running);
    stopwatch.stop(watcher.join().unwrap())
}

/// The most memory that a running process has had resident.
pub fn peak_mib(pid: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib: f64 = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?
        .split_whitespace()
        .next()?
        .parse()
        .ok()?;
    Some(kib / 1024.0)
}

pub fn write_random(path: &Path, size: u64) {
    let (mut file, mut block) = (File::create(path).unwrap(), vec![0; 1 << 20]);
    for start in (0..size).step_by(block.len()) {
        fastrand::fill(&mut block);
        file.write_all(&block[..block.len().min((size - start) as usize)]).unwrap();
    }
}

/// Checks that `copy` is the same as `original`, and removes it.
pub fn check_and_remove(original: &Path, copy: &Path) {
    assert!(Command::new("cmp").arg(original).arg(copy).status().unwrap().success());
    fs::remove_file(copy).unwrap();
}

/// The processor time that a running process uses during `work`. It is precise to the nanosecond, but it leaves
/// out threads that end meanwhile.
pub fn cpu_seconds(pid: u32, work: impl FnOnce()) -> f64 {
    let nanoseconds_by_thread = || -> HashMap<_, u64> {
        let read = |thread: std::io::Result<fs::DirEntry>| {
            let path = thread.ok()?.path().join("schedstat");
            Some((path.clone(), fs::read_to_string(path).ok()?.split(' ').next()?.parse().ok()?))
        };
        fs::read_dir(format!("/proc/{pid}/task")).unwrap().filter_map(read).collect()
    };
    let before = nanoseconds_by_thread();
    work();
    let used = |(thread, after): (_, u64)| after.saturating_sub(before.get(&thread).copied().unwrap_or(0));
    nanoseconds_by_thread().into_iter().map(used).sum::<u64>() as f64 / 1e9
}

/// Prints a row that says whether a target is met.
pub fn verdict(what: &str, measured: Option<f64>, target: impl std::ops::RangeBounds<f64>) {
    use std::ops::Bound::{Excluded, Included};
    let bound = match (target.start_bound(), target.end_bound()) {
        (Included(least), _) => format!("at least {least}"),
        (_, Excluded(limit)) => format!("under {limit}"),
        _ => unreachable!("a target is a least value or a limit"),
    };
    match measured {
        Some(value) => println!(
            "| {what}: {bound} | {value:.2} | {} |",
            if target.contains(&value) { "met" } else { "MISSED" }
        ),
        None => println!("| {what}: {bound} | | skipped |"),
    }
}
