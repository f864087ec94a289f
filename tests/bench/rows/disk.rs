//! Insert, fetch and repair over loopback, where the disk or the processor is the limit.

use std::fs;
use std::time::Instant;

use rustix::process::Signal;

use super::{NAME, Plan, Source, fetch_and_check, node_mib, timed};
use crate::figures::*;
use crate::peers;
use crate::rig::{Federation, Run, Setup, signal, wait_for};

pub fn measure(plan: &Plan, figures: &mut Figures) {
    let (source, size) = (Source::new(plan.size), plan.size);
    let with_http = figures.can_run("`curl` and nginx", &["curl", "nginx"]);
    for _ in plan.each_run(size) {
        let three = peers::dd(&source.path, 3);
        figures.time(DD_ONE, size, three / 3.0);
        figures.time(DD_THREE, size, three);
        figures.time(SHA_256, size, peers::sha256(size));

        // Each run has a new federation, so that no chunk is stored already.
        let federation = Federation::start(Setup::DEFAULT, 4);
        // The HTTP download and the repair need a node that has all of the file.
        let insert = timed(&federation, &["insert", source.text(), NAME, "--wait", "all", "--whole"]);
        figures.transfer(INSERT, size, &insert);
        let fetch = fetch_and_check(&federation, &source.path);
        figures.transfer(FETCH, size, &fetch);
        figures.transfer(FETCH_NULL, size, &timed(&federation, &["fetch", NAME, "/dev/null"]));
        if with_http {
            let holder = federation.node(&federation.holders(NAME)[0]);
            figures.time(CURL_NGINX, size, peers::curl_from_nginx(&source.path));
            figures.time(
                CURL_HOLDER,
                size,
                peers::curl(&source.path, &format!("{}/files{NAME}", holder.http)),
            );
        }
        figures.time(REPAIR, size, repair(&federation));
        figures.others.add(NODE_MEMORY, node_mib(&federation));
        figures.others.add(CLIENT_MEMORY, insert.peak_mib.max(fetch.peak_mib));
        figures.others.add(REFUSAL, refusal(&federation));
    }
}

/// Kills a holder. Returns the seconds that the spare node's log gives for making and announcing a synced
/// copy. This leaves out the three heartbeats that it takes to notice the death.
fn repair(federation: &Federation) -> f64 {
    let holders = federation.holders(NAME);
    let spare = federation.nodes().into_iter().find(|node| !holders.contains(&node.name)).unwrap();
    rustix::fs::sync();
    federation.kill(&holders[0]);
    spare.wait_for_log("made a copy");
    wait_for("the new holder to be listed", || federation.holders(NAME).contains(&spare.name));
    let log = fs::read_to_string(spare.file("node.log")).unwrap();
    assert!(!log.contains("cannot make a copy"), "the repair took more than one try:\n{log}");
    assert_eq!(log.matches("made a copy").count(), 1, "the file was not copied in one piece:\n{log}");
    let line = log.lines().find(|line| line.contains("made a copy")).unwrap();
    let took = line.split_whitespace().find_map(|field| field.strip_prefix("took=")).unwrap();
    match took.strip_suffix("ms") {
        Some(milliseconds) => milliseconds.parse::<f64>().unwrap() / 1e3,
        None => took.trim_end_matches('s').parse().unwrap(),
    }
}

fn refusal(federation: &Federation) -> f64 {
    federation.nodes().iter().filter_map(|node| node.pid).skip(1).for_each(|pid| signal(pid, Signal::KILL));
    let started = Instant::now();
    federation.insert_command("/bench/refused", b"x").fails_with("copies are required");
    started.elapsed().as_secs_f64()
}
