//! Timing commands, reading their memory, and keeping the samples.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// Samples by name, in the order in which the names first came.
#[derive(Default)]
pub struct Samples(Vec<(&'static str, Vec<f64>)>);

impl Samples {
    pub fn add(&mut self, name: &'static str, sample: f64) {
        eprintln!("  {name}: {sample:.3}");
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, samples)) => samples.push(sample),
            None => self.0.push((name, vec![sample])),
        }
    }

    /// The least, the median and the greatest.
    pub fn spread(&self, name: &str) -> Option<[f64; 3]> {
        let mut samples = self.0.iter().find(|(known, _)| *known == name)?.1.clone();
        samples.sort_by(f64::total_cmp);
        Some([samples[0], samples[samples.len() / 2], samples[samples.len() - 1]])
    }

    pub fn median(&self, name: &str) -> Option<f64> {
        self.spread(name).map(|[_, median, _]| median)
    }
}

/// What a command cost.
pub struct Cost {
    pub seconds: f64,
    pub peak_mib: f64,
}

/// Runs a command that must succeed, once earlier writes have reached the disk.
pub fn cost(command: &mut Command) -> Cost {
    rustix::fs::sync();
    let (started, mut peak_mib) = (Instant::now(), 0.0);
    let mut child = command.stdin(Stdio::null()).spawn().unwrap();
    loop {
        if let Some(status) = child.try_wait().unwrap() {
            assert!(status.success(), "{command:?} failed");
            return Cost { seconds: started.elapsed().as_secs_f64(), peak_mib };
        }
        peak_mib = self::peak_mib(child.id()).unwrap_or(peak_mib);
        std::thread::sleep(Duration::from_millis(2));
    }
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

/// The processor time that a running process uses during `work`, less that of threads which end meanwhile.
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
