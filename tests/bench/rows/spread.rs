//! A version in extents beside the same bytes stored whole, and what the extents of a terabyte cost the catalogue.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use hydra_protocol::extent::ExtentLen;

use super::{NAME, Plan, Source, fetch_and_check, node_mib, timed};
use crate::figures::*;
use crate::rig::{Federation, Run, Setup, wait_for};

const TERABYTE: f64 = 1e12;
/// About as many extents as a terabyte has.
const EXTENTS_TO_MAKE: u64 = 2000;

pub fn measure(plan: &Plan, figures: &mut Figures) {
    let (source, size) = (Source::new(plan.size), plan.size);
    let [long, short] = SPREAD;
    // Nodes with room for the file one and a half times divide it into about 64 extents.
    let mut ways = [(WHOLE, None, true), (long, None, false), (short, Some(size * 3 / 2), false)];
    for _ in plan.each_run(size) {
        for (names, capacity, is_whole) in &ways {
            let federation = with_capacities([*capacity; 4]);
            let mut insert = vec!["insert", source.text(), NAME, "--wait", "all"];
            insert.extend(is_whole.then_some("--whole"));
            let inserted = timed(&federation, &insert);
            let fetched = fetch_and_check(&federation, &source.path);
            figures.transfer(names.insert, size, &inserted);
            figures.transfer(names.fetch, size, &fetched);
            if *is_whole {
                continue;
            }
            if count_extents(&federation) == 0 {
                return figures.skip("spread versions", "the file has only one extent; raise --size");
            }
            figures.others.add(SPREAD_NODE_MEMORY, node_mib(&federation));
            figures.others.add(SPREAD_CLIENT_MEMORY, inserted.peak_mib.max(fetched.peak_mib));
        }
        ways.rotate_left(1);
    }
    measure_catalogue(figures);
    figures.methods.push(
        "Spread versions: each insert has four new nodes, and waits for three synced copies. The small extents are a \
         64th of the file. The catalogue's cost is what a node that stores no content has in its folder for about \
         2,000 extents, which copies of one file make. A terabyte has 1,863 extents of 512 MiB."
            .into(),
    );
}

fn measure_catalogue(figures: &mut Figures) {
    let (source, small) = (Source::new(100 << 20), Some(120 << 20));
    let federation = with_capacities([small, small, small, Some(0)]);
    federation.hydra(&["insert", source.text(), NAME, "--wait", "all"]).succeeds();
    // A node that is stopped has written all that it knows.
    let folder_bytes = || {
        federation.down();
        let bytes = allocated_bytes(&federation.nodes()[3].dir);
        federation.up();
        bytes
    };
    let (each, before) = (count_extents(&federation), folder_bytes());
    let copies = EXTENTS_TO_MAKE.div_ceil(each);
    for number in 0..copies {
        federation.hydra(&["cp", NAME, &format!("/bench/copy/{number}"), "--wait", "all"]).succeeds();
    }
    wait_for("the node to know every extent", || count_extents(&federation) == each * (copies + 1));
    let cost = (folder_bytes() - before) as f64 / (each * copies) as f64;
    figures.others.add(EXTENT_COST, cost);
    figures.others.add(TERABYTE_COST, cost * TERABYTE / ExtentLen::MAX.average() as f64 / f64::from(1 << 20));
}

/// Starts four nodes. Those without a capacity have the whole disk.
fn with_capacities(capacities: [Option<u64>; 4]) -> Federation {
    let federation = Federation::start(Setup::DEFAULT, 4);
    for (node, bytes) in federation.nodes().iter().zip(capacities) {
        bytes.inspect(|bytes| fs::write(node.file("live.yaml"), format!("capacity: {bytes}")).unwrap());
    }
    federation.down();
    federation.up();
    federation
}

fn count_extents(federation: &Federation) -> u64 {
    federation.nodes()[3].status()["extents"].as_u64().unwrap_or(0)
}

fn allocated_bytes(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| allocated_bytes(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().unwrap().blocks() * 512,
    }
}
