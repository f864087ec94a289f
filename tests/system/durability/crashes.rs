//! SIGKILL at random moments while files are inserted, repaired, deleted and compacted.
//! `HYDRA_CRASH_ROUNDS` sets the number of rounds.

use rustix::process::Signal;

use super::workload::{Failure, Moment, NODES, Workload, rounds};
use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], no_acknowledged_file_is_lost_and_no_deleted_file_returns);
}

struct Kill;

impl Failure for Kill {
    fn stop(&self, victims: &[Node]) {
        victims.iter().for_each(|node| signal(node.pid.unwrap(), Signal::KILL));
    }

    fn recover(&self, workload: &Workload, _: &[Node]) {
        let up = || workload.federation.hydra(&["local", "up", "--detach"]).finish();
        wait_for("a restart", || up().status.success());
    }
}

fn no_acknowledged_file_is_lost_and_no_deleted_file_returns() {
    let federation = Federation::start(Setup::DEFAULT, NODES);
    let (workload, mut rng) = (Workload::new(&federation), fastrand::Rng::with_seed(1));
    workload.fill();
    for round in 0..rounds("HYDRA_CRASH_ROUNDS", 8) {
        workload.round(Moment::of_round(round), rng.usize(1..=NODES), &mut rng, &Kill);
        if round % 10 == 9 {
            workload.check();
        }
    }
    workload.finish();
}
