//! Power cuts at random moments while files are inserted, repaired, deleted and compacted.
//! `HYDRA_POWER_CUT_ROUNDS` sets the number of rounds.
//!
//! Each node has a disk of its own. A cut freezes the node, shuts its disk down without flushing, and kills it.

use std::sync::Mutex;
use std::time::Instant;

use rustix::process::Signal;
use tempfile::TempDir;

use super::loop_disk::{self, LoopDisk};
use super::workload::{Failure, Moment, NODES, Workload, content, is_spread, rounds};
use super::*;

/// The copies that an OK promises in a local federation.
const MIN_COPIES: usize = 2;

pub fn register(suite: &mut Suite) {
    suite.with_loop_devices(&loop_disk::NEEDS, nothing_acknowledged_is_lost);
    let needs = [&loop_disk::NEEDS[..], &[Need::Program("eatmydata")]].concat();
    suite.with_loop_devices(&needs, acknowledged_files_are_lost_when_syncs_are_turned_off);
}

/// A loss of durability, found on the disks before any node has restarted and could repair it.
#[derive(Debug)]
#[expect(dead_code, reason = "the fields are for the message of a failed case")]
enum Violation {
    FailsFsck { node: String, complaint: String },
    TooFewCopies { file: u64, copies: usize },
}

struct PowerCut {
    disks: Vec<LoopDisk>,
    violations: Mutex<Vec<Violation>>,
}

impl PowerCut {
    /// Moves each node's folder to a disk of its own, and leaves the federation down.
    fn prepare(federation: &Federation) -> Self {
        federation.down();
        let disks = federation.nodes().iter().map(|node| LoopDisk::under(&node.dir)).collect();
        Self { disks, violations: Mutex::default() }
    }

    fn disks_of(&self, nodes: &[Node]) -> impl Iterator<Item = &LoopDisk> {
        self.disks.iter().filter(|disk| nodes.iter().any(|node| node.dir == disk.folder()))
    }
}

impl Failure for PowerCut {
    fn stop(&self, victims: &[Node]) {
        // Freeze the nodes first. Otherwise they would see disk errors and react to them, which a real power cut does
        // not allow.
        victims.iter().for_each(|node| signal(node.pid.unwrap(), Signal::STOP));
        LoopDisk::cut_power(self.disks_of(victims));
        victims.iter().for_each(|node| signal(node.pid.unwrap(), Signal::KILL));
    }

    fn recover(&self, workload: &Workload, victims: &[Node]) {
        self.disks_of(victims).for_each(LoopDisk::restore_power);
        let mut violations = self.violations.lock().unwrap();
        violations.extend(victims.iter().filter_map(|node| fsck(workload.federation, node)));
        if victims.len() == NODES {
            violations.extend(count_copies(workload, victims));
        }
        if violations.is_empty() {
            workload.federation.up();
        }
    }
}

fn fsck(federation: &Federation, node: &Node) -> Option<Violation> {
    let output = federation.hydra(&["fsck", node.dir.to_str().unwrap()]).finish();
    let complaint = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into();
    (!output.status.success()).then(|| Violation::FailsFsck { node: node.name.clone(), complaint })
}

/// Looks for the acknowledged files in the folders themselves, which needs every node to be down.
///
/// No single folder need have all of a spread file. Each of its bytes is in two folders if it can be exported
/// whichever folder is left out.
fn count_copies(workload: &Workload, nodes: &[Node]) -> Vec<Violation> {
    let export = |is_included: &dyn Fn(&Node) -> bool| {
        let into = tempfile::tempdir().unwrap();
        let folders = nodes.iter().filter(|node| is_included(node)).map(|node| &node.dir);
        // The exit status is ignored: a file that cannot be exported is simply not counted as a copy.
        workload.federation.hydra(&["export"]).args(folders).arg(into.path()).finish();
        into
    };
    let of_one: Vec<_> = nodes.iter().map(|only| export(&|node| node.name == only.name)).collect();
    let of_the_others: Vec<_> = nodes.iter().map(|left| export(&|node| node.name != left.name)).collect();
    let of_all = export(&|_| true);
    let check = |&file: &u64| {
        let (name, content) = (format!("lab/{file}"), content(file));
        let has_file =
            |export: &TempDir| fs::read(export.path().join(&name)).is_ok_and(|read| read == content);
        let copies = if !is_spread(file) {
            of_one.iter().filter(|export| has_file(export)).count()
        } else if of_the_others.iter().all(has_file) {
            2
        } else {
            usize::from(has_file(&of_all))
        };
        (copies < MIN_COPIES).then_some(Violation::TooFewCopies { file, copies })
    };
    workload.promises().stored.iter().filter_map(check).collect()
}

fn nothing_acknowledged_is_lost() {
    let federation = Federation::start(Setup::DEFAULT, NODES);
    let power_cut = PowerCut::prepare(&federation);
    let (workload, mut rng) = (Workload::new(&federation), fastrand::Rng::new());
    workload.fill();
    let (rounds, began) = (rounds("HYDRA_POWER_CUT_ROUNDS", 4), Instant::now());
    for round in 0..rounds {
        // Surviving nodes would hide what one node has lost. So every fifth round, starting with the first, cuts the
        // power of all nodes.
        let count = if round % 5 == 0 { NODES } else { rng.usize(1..=NODES) };
        workload.round(Moment::of_round(round), count, &mut rng, &power_cut);
        let violations = power_cut.violations.lock().unwrap();
        assert!(violations.is_empty(), "in round {round}: {violations:#?}");
        workload.check();
    }
    eprintln!("{rounds} rounds in {:.0?}", began.elapsed());
    workload.finish();
}

fn acknowledged_files_are_lost_when_syncs_are_turned_off() {
    let federation = Federation::start(Setup::DEFAULT, NODES);
    let power_cut = PowerCut::prepare(&federation);
    let workload = Workload::new(&federation);
    federation.down();
    federation.hydra(&["local", "up", "--detach"]).env("LD_PRELOAD", "libeatmydata.so").succeeds();
    workload.fill();
    workload.round(Moment::Insert, NODES, &mut fastrand::Rng::new(), &power_cut);

    let violations = power_cut.violations.into_inner().unwrap();
    let lost = violations.iter().filter(|found| matches!(found, Violation::TooFewCopies { copies: 0, .. }));
    let lost = lost.count();
    assert!(lost > 0, "{violations:#?}");
    eprintln!("{lost} of {} acknowledged files are on no disk", workload.promises().stored.len());
}
