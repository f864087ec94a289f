//! SIGKILL at random moments while files are inserted, repaired, deleted and compacted.
//! `HYDRA_CRASH_ROUNDS` sets the number of rounds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::*;

const ROUNDS: u64 = 8;
const MAX_LIVE_FILES: usize = 12;

pub fn register(suite: &mut Suite) {
    suite.once(&[], no_acknowledged_file_is_lost_and_no_deleted_file_returns);
}

/// What the user has been told. A command that failed may or may not have taken effect.
#[derive(Default)]
struct Promises {
    stored: BTreeSet<u64>,
    deleted: BTreeSet<u64>,
    unsure: BTreeSet<u64>,
    inserts: usize,
}

/// Half of each file is shared with others, so that inserts count on chunks that deletes free.
fn content(number: u64) -> Vec<u8> {
    [random_bytes(number % 8, MIB / 2), random_bytes(100 + number, MIB / 2)].concat()
}

fn work(federation: &Federation, promises: &Mutex<Promises>, number: u64) {
    let source = federation.path("source");
    fs::write(&source, content(number)).unwrap();
    let succeeds = |arguments: &[&str]| federation.hydra(arguments).finish().status.success();
    let is_stored = succeeds(&["insert", source.to_str().unwrap(), &format!("/lab/{number}")]);
    let mut promises = promises.lock().unwrap();
    promises.inserts += usize::from(is_stored);
    if is_stored {
        promises.stored.insert(number)
    } else {
        promises.unsure.insert(number)
    };
    let is_crowded = promises.stored.len() > MAX_LIVE_FILES;
    // A few of the first files stay, and are moved by compaction again and again.
    let oldest =
        promises.stored.iter().copied().find(|number| number % 4 != 0 || *number > 16).filter(|_| is_crowded);
    if let Some(doomed) = promises.unsure.pop_first().or(oldest) {
        let was_stored = promises.stored.remove(&doomed);
        if succeeds(&["delete", &format!("/lab/{doomed}")]) {
            promises.deleted.insert(doomed);
        } else if was_stored {
            promises.unsure.insert(doomed);
        }
    }
}

fn check(federation: &Federation, promises: &Promises) {
    promises.stored.iter().for_each(|number| {
        let name = format!("/lab/{number}");
        wait_for(&name, || federation.hydra(&["fetch", &name, "-"]).finish().stdout == content(*number));
    });
    for node in federation.nodes() {
        let number = |name: &String| name["/lab/".len()..].parse::<u64>().unwrap();
        wait_for("no deleted file to be listed", || {
            federation
                .listed(&["files", "--face", &node.face])
                .iter()
                .all(|name| !promises.deleted.contains(&number(name)))
        });
    }
}

/// Waits for a sign that some work has just begun, for a few seconds at most, and says whether it came.
fn wait_for_change<T: PartialEq>(sign: impl Fn() -> T) -> bool {
    let (before, began) = (sign(), Instant::now());
    while began.elapsed() < Duration::from_secs(6) {
        if sign() != before {
            return true;
        }
        std::thread::sleep(Duration::from_micros(500));
    }
    false
}

fn no_acknowledged_file_is_lost_and_no_deleted_file_returns() {
    let rounds = std::env::var("HYDRA_CRASH_ROUNDS").map_or(ROUNDS, |text| text.parse().unwrap());
    let federation = Federation::start(Setup::DEFAULT, 4);
    set_upkeep(&federation, "{compactLogsAfter: 16, keepAbandoned: 0s}");
    let (promises, mut rng, mut kills) =
        (Mutex::new(Promises::default()), fastrand::Rng::with_seed(1), BTreeMap::new());
    (0..16).for_each(|number| work(&federation, &promises, number));
    let mut next_file = 16..;
    for round in 0..rounds {
        std::thread::scope(|scope| {
            let killer = scope.spawn(|| {
                let mut nodes = federation.nodes();
                rng.shuffle(&mut nodes);
                let packs = || {
                    fs::read_dir(nodes[0].dir.join("packs"))
                        .unwrap()
                        .flatten()
                        .map(|pack| pack.path())
                        .collect::<BTreeSet<_>>()
                };
                let (when, victims) = match round % 4 {
                    0 => (
                        "an insert or a delete",
                        wait_for_change(|| nodes[0].stored_bytes()).then(|| rng.usize(1..=4)),
                    ),
                    1 => (
                        "a delete",
                        wait_for_change(|| nodes.iter().map(|node| logged(node, "inserted")).sum::<usize>())
                            .then_some(2),
                    ),
                    2 => ("pack compaction", wait_for_change(packs).then_some(1)),
                    _ => {
                        signal(nodes.pop().unwrap().pid.unwrap(), Signal::KILL);
                        (
                            "repair",
                            wait_for_change(|| logged(&nodes[0], "made a copy")).then(|| rng.usize(1..=2)),
                        )
                    }
                };
                std::thread::sleep(Duration::from_micros(rng.u64(..20_000)));
                nodes[..victims.unwrap_or(1)].iter().for_each(|node| signal(node.pid.unwrap(), Signal::KILL));
                *kills.entry(if victims.is_some() { when } else { "anything" }).or_insert(0) += 1;
                wait_for("the node to end", || federation.node(&nodes[0].name).pid.is_none());
                wait_for("a restart", || {
                    federation.hydra(&["local", "up", "--detach"]).finish().status.success()
                });
            });
            while !killer.is_finished() {
                work(&federation, &promises, next_file.next().unwrap());
            }
        });
        wait_for("every node", || federation.hydra(&["local", "up", "--detach"]).finish().status.success());
        if round % 10 == 9 {
            check(&federation, &promises.lock().unwrap());
        }
    }

    let promises = promises.into_inner().unwrap();
    check(&federation, &promises);
    wait_until_safe(&federation);
    federation.down();
    for node in federation.nodes() {
        assert_eq!(logged(&node, "a record is damaged"), 0);
        federation.hydra(&["fsck", node.dir.to_str().unwrap()]).succeeds();
    }
    let checkpoints: usize = federation.nodes().iter().map(|node| logged(node, "compacted the logs")).sum();
    println!(
        "{} inserts, {} deletes, {checkpoints} checkpoints; kills during {kills:?}",
        promises.inserts,
        promises.deleted.len()
    );
}
