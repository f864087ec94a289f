//! What it costs a node to free one file's space, as its store grows.

use std::thread::sleep;
use std::time::Duration;

use hydra_client::config::ByteSize;

use super::{Plan, Source};
use crate::figures::*;
use crate::measure::cpu_seconds;
use crate::rig::{Federation, Run, Setup, wait_for};

/// Long enough for the node to finish a pass, and to rest after it.
const SETTLE: Duration = Duration::from_secs(2);

pub fn measure(plan: &Plan, figures: &mut Figures) {
    let (tenth, file_size) = (plan.large_size / 10, plan.size / 4);
    let federation = Federation::start(Setup::DEFAULT, 1);
    for (name, parts) in [(FREEING, 0..1), (FREEING_AT_TEN_TIMES, 1..10)] {
        let stored = parts.end * tenth;
        parts.for_each(|part| insert(&federation, &format!("/bench/kept/{part}"), tenth));
        begin_new_pack(&federation);
        for _ in plan.each_run(stored) {
            figures.others.add(name, insert_and_free(&federation, file_size));
        }
    }
    figures.methods.push(format!(
        "Freeing one file: one node that holds {} and then {} of random bytes. A file of {} is inserted into a new \
         pack, and deleted. The figure is the node's processor time from the delete until {SETTLE:?} after the packs \
         have shrunk.",
        ByteSize(tenth),
        ByteSize(10 * tenth),
        ByteSize(file_size),
    ));
}

/// Otherwise the figure would mostly show how much of the last pack has to be moved. A node closes that pack in its
/// first pass after a start.
fn begin_new_pack(federation: &Federation) {
    federation.down();
    federation.up();
    let name = format!("/bench/tiny/{}", fastrand::u64(..));
    insert(federation, &name, 1);
    federation.hydra(&["delete", &name]).succeeds();
    wait_for("the first pass", || {
        String::from_utf8_lossy(&federation.hydra(&["status", "--json"]).finish().stdout)
            .contains("given back")
    });
}

fn insert(federation: &Federation, name: &str, size: u64) {
    federation.hydra(&["insert", Source::new(size).text(), name, "--copies", "1"]).succeeds();
}

/// Returns the processor seconds that the node spent on the delete and on giving the space back.
fn insert_and_free(federation: &Federation, size: u64) -> f64 {
    let (node, name) = (federation.nodes().remove(0), format!("/bench/freed/{}", fastrand::u64(..)));
    insert(federation, &name, size);
    rustix::fs::sync();
    sleep(SETTLE);
    let most_left = node.stored_bytes() - size as usize * 9 / 10;
    cpu_seconds(node.pid.unwrap(), || {
        federation.hydra(&["delete", &name]).succeeds();
        wait_for("the space", || node.stored_bytes() <= most_left);
        sleep(SETTLE);
    })
}
