//! A user who inserts and deletes files while nodes fail at chosen moments, and what that user was promised.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::*;

pub const NODES: usize = 4;
const MAX_LIVE_FILES: usize = 12;
const FIRST_FILES: u64 = 16;

/// What the user has been told. A command that failed may or may not have taken effect.
#[derive(Default)]
pub struct Promises {
    pub stored: BTreeSet<u64>,
    deleted: BTreeSet<u64>,
    unsure: BTreeSet<u64>,
    inserts: usize,
}

/// The work that has just begun when nodes fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Moment {
    Insert,
    Delete,
    Reclaim,
    Repair,
}

impl Moment {
    pub fn of_round(round: u64) -> Self {
        [Self::Insert, Self::Delete, Self::Reclaim, Self::Repair][round as usize % 4]
    }
}

/// A way for nodes to fail.
pub trait Failure: Sync {
    /// Ends these nodes at once.
    fn stop(&self, victims: &[Node]);

    /// Starts them again, once they are gone.
    fn recover(&self, workload: &Workload, victims: &[Node]);
}

pub struct Workload<'a> {
    pub federation: &'a Federation,
    promises: Mutex<Promises>,
    next_file: AtomicU64,
    deletes_begun: AtomicU64,
    last_delete_micros: AtomicU64,
    /// How many rounds met each moment. `None` counts those in which the moment did not come in time.
    moments: Mutex<BTreeMap<Option<Moment>, u64>>,
}

/// The number of rounds that the environment `variable` asks for.
pub fn rounds(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

/// Every fifth file is longer than any extent, and so is spread. The others are too short to be divided.
pub fn is_spread(number: u64) -> bool {
    number.is_multiple_of(5)
}

/// Part of each file is shared with other files, so that inserts rely on chunks that deletes are freeing.
pub fn content(number: u64) -> Vec<u8> {
    let own_bytes = if is_spread(number) { 4 * MIB } else { MIB / 2 };
    [random_bytes(number % 8, MIB / 2), random_bytes(100 + number, own_bytes)].concat()
}

impl<'a> Workload<'a> {
    /// Sets the nodes to compact and reclaim often, and makes them so small that extents are about 2 MiB long.
    pub fn new(federation: &'a Federation) -> Self {
        set_upkeep(federation, "{compactLogsAfter: 16, keepAbandoned: 0s}\ncapacity: 200Mi");
        Self {
            federation,
            promises: Mutex::default(),
            next_file: AtomicU64::new(0),
            deletes_begun: AtomicU64::new(0),
            last_delete_micros: AtomicU64::new(0),
            moments: Mutex::default(),
        }
    }

    /// Inserts enough files that each further insert is followed by a delete.
    pub fn fill(&self) {
        (0..FIRST_FILES).for_each(|_| self.insert_and_delete());
    }

    /// No delete runs while this is held.
    pub fn promises(&self) -> MutexGuard<'_, Promises> {
        self.promises.lock().unwrap()
    }

    /// Works without a pause while `count` nodes fail at `moment` and recover.
    pub fn round(&self, moment: Moment, count: usize, rng: &mut fastrand::Rng, failure: &impl Failure) {
        std::thread::scope(|scope| {
            let failure_thread = scope.spawn(|| {
                let mut nodes = self.federation.nodes();
                rng.shuffle(&mut nodes);
                // A repair needs a node that is down already.
                let mut victims = nodes.split_off(NODES - usize::from(moment == Moment::Repair));
                if !victims.is_empty() {
                    failure.stop(&victims);
                }
                let came = self.wait_for_moment(moment, &mut nodes, rng);
                nodes.truncate(count);
                failure.stop(&nodes);
                *self.moments.lock().unwrap().entry(came.then_some(moment)).or_default() += 1;
                victims.extend(nodes);
                for victim in &victims {
                    wait_for("the node to end", || self.federation.node(&victim.name).pid.is_none());
                }
                failure.recover(self, &victims);
            });
            while !failure_thread.is_finished() {
                self.insert_and_delete();
            }
        });
    }

    /// Checks that every acknowledged file reads back, and that no node lists a deleted one.
    pub fn check(&self) {
        let (federation, promises) = (self.federation, self.promises());
        for number in &promises.stored {
            let name = format!("/lab/{number}");
            wait_for(&name, || federation.hydra(&["fetch", &name, "-"]).finish().stdout == content(*number));
        }
        let is_deleted = |name: &String| promises.deleted.contains(&name["/lab/".len()..].parse().unwrap());
        for node in federation.nodes() {
            wait_for("no deleted file to be listed", || {
                !federation.listed(&["files", "--face", &node.face]).iter().any(is_deleted)
            });
        }
    }

    /// Waits for every copy, stops the nodes, checks their folders and prints what was done.
    pub fn finish(self) {
        let federation = self.federation;
        wait_until_safe(federation);
        self.check();
        assert!(federation.nodes()[0].status()["extents"].as_u64() > Some(0), "no version was spread");
        federation.down();
        let nodes = federation.nodes();
        for node in &nodes {
            assert_eq!(logged(node, "a record is damaged"), 0);
            federation.hydra(&["fsck", node.dir.to_str().unwrap()]).succeeds();
        }
        let count = |words| nodes.iter().map(|node| logged(node, words)).sum::<usize>();
        let promises = self.promises();
        eprintln!(
            "{} inserts, {} deletes, {} checkpoints, {} rebuilt indexes; failures during {:?}",
            promises.inserts,
            promises.deleted.len(),
            count("compacted the logs"),
            count("rebuilding it from the packs"),
            self.moments.lock().unwrap()
        );
    }

    fn insert_and_delete(&self) {
        let (number, source) =
            (self.next_file.fetch_add(1, Ordering::Relaxed), self.federation.path("source"));
        fs::write(&source, content(number)).unwrap();
        let succeeds = |arguments: &[&str]| self.federation.hydra(arguments).finish().status.success();
        let is_stored = succeeds(&["insert", source.to_str().unwrap(), &format!("/lab/{number}")]);
        let mut promises = self.promises();
        promises.inserts += usize::from(is_stored);
        let outcomes = if is_stored { &mut promises.stored } else { &mut promises.unsure };
        outcomes.insert(number);
        let is_crowded = promises.stored.len() > MAX_LIVE_FILES;
        // A few of the first files stay, and are moved by compaction again and again.
        let may_go = |number: &u64| !number.is_multiple_of(4) || *number > FIRST_FILES;
        let oldest = promises.stored.iter().copied().find(may_go).filter(|_| is_crowded);
        let Some(to_delete) = promises.unsure.pop_first().or(oldest) else { return };
        let (was_stored, began) = (promises.stored.remove(&to_delete), Instant::now());
        self.deletes_begun.fetch_add(1, Ordering::Relaxed);
        if succeeds(&["delete", &format!("/lab/{to_delete}")]) {
            self.last_delete_micros.store(began.elapsed().as_micros() as u64, Ordering::Relaxed);
            promises.deleted.insert(to_delete);
        } else if was_stored {
            promises.unsure.insert(to_delete);
        }
    }

    /// Waits until a random point in the work that `moment` names, and moves the node that is doing it to the front of
    /// `nodes`. Returns false if the work did not begin within a few seconds.
    fn wait_for_moment(&self, moment: Moment, nodes: &mut [Node], rng: &mut fastrand::Rng) -> bool {
        let progress = |node: &Node| match moment {
            // The size is rounded down, so that a group message alone seldom changes it.
            Moment::Insert => (node.stored_bytes() / (MIB / 8)) as u64,
            Moment::Delete => self.deletes_begun.load(Ordering::Relaxed),
            // Reclaiming starts a new pack and removes others, which changes the sum of the packs' numbers.
            Moment::Reclaim => {
                let packs = fs::read_dir(node.dir.join("packs")).unwrap().flatten();
                packs.filter_map(|pack| pack.path().file_stem()?.to_str()?.parse::<u64>().ok()).sum()
            }
            Moment::Repair => logged(node, "made a copy") as u64,
        };
        let (before, began): (Vec<_>, _) = (nodes.iter().map(progress).collect(), Instant::now());
        while began.elapsed() < Duration::from_secs(10) {
            if let Some(busy) = nodes.iter().zip(&before).position(|(node, before)| progress(node) != *before)
            {
                nodes.swap(0, busy);
                let longest_micros = match moment {
                    // The time that one command takes on this machine.
                    Moment::Insert | Moment::Delete => {
                        self.last_delete_micros.load(Ordering::Relaxed).min(500_000)
                    }
                    Moment::Reclaim | Moment::Repair => 20_000,
                };
                std::thread::sleep(Duration::from_micros(rng.u64(..=longest_micros)));
                return true;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        false
    }
}
