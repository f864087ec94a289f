//! `--limit-rate`. The lower bounds on time hold on any machine, since a slow one only takes longer.

use std::fs;
use std::time::{Duration, Instant};

use crate::datasets::write;
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], limited_transfers_are_whole_and_never_faster_than_the_limit);
}

fn limited_transfers_are_whole_and_never_faster_than_the_limit() {
    let (federation, bytes) = (Federation::single_node(), random_bytes(1, 4 * MIB));
    write(federation.path("big"), &bytes);
    for command in [["insert", "big", "/lab/big"], ["fetch", "/lab/big", "copy"], ["sync", "/lab", "mirror"]]
    {
        let started = Instant::now();
        federation.hydra(&command).args(["--limit-rate", "4MiB/s"]).succeeds();
        assert!(started.elapsed() > Duration::from_millis(750), "{command:?} took {:?}", started.elapsed());
    }
    assert!(["copy", "mirror/big"].iter().all(|path| fs::read(federation.path(path)).unwrap() == bytes));
    federation.hydra(&["fetch", "/lab/big", "--limit-rate", "fast"]).fails_with("is not a size");
}
