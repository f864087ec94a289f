//! How long a 4 KiB insert takes to be acknowledged.

use std::fs::{self, File};
use std::io::Write;
use std::time::Instant;

use hydra_client::InsertOptions;

use super::Plan;
use crate::figures::*;
use crate::rig::{Federation, Run, Setup, block_on, random_bytes};

const SIZE: usize = 4096;
/// One run's figure is the median of this many.
const REPEATS: usize = 41;

pub fn measure(plan: &Plan, figures: &mut Figures) {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let (client, path) = (federation.client(), federation.path("small"));
    let logs = ["a", "b"].map(|name| File::create(federation.path(name)).unwrap());
    let new_file = || {
        let seed = fastrand::u64(..);
        fs::write(&path, random_bytes(seed, SIZE)).unwrap();
        rustix::fs::sync();
        format!("/bench/{seed}")
    };
    for _ in plan.each_run(SIZE as u64) {
        let two_writes = |_| {
            logs.iter().for_each(|mut log| log.write_all(&[1; SIZE]).and_then(|()| log.sync_data()).unwrap())
        };
        figures.others.add(TWO_WRITES, median_ms(new_file, two_writes));
        let insert = |name: String| {
            block_on(client.insert(&path, &name.parse().unwrap(), InsertOptions::default())).unwrap();
        };
        figures.others.add(SMALL_INSERT, median_ms(new_file, insert));
        let command = |name: String| drop(federation.hydra(&["insert", "small", &name]).succeeds());
        figures.others.add(SMALL_COMMAND, median_ms(new_file, command));
    }
    figures.methods.push(format!(
        "One 4 KiB insert: four nodes that are otherwise idle, timed until two copies are synced. The two writes \
         append 4 KiB to one file and then to another on the nodes' disk, and sync each. Each run gives the median \
         of {REPEATS}."
    ));
}

fn median_ms(prepare: impl Fn() -> String, work: impl Fn(String)) -> f64 {
    let mut times = [(); REPEATS].map(|()| {
        let name = prepare();
        // The previous insert's third copy may still be under way, and must not be timed as part of this one.
        std::thread::sleep(std::time::Duration::from_millis(20));
        let started = Instant::now();
        work(name);
        started.elapsed()
    });
    times.sort();
    times[REPEATS / 2].as_secs_f64() * 1e3
}
