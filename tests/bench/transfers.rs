//! Inserts and fetches, with the table and the verdicts that they come to.

use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use hydra_client::config::ByteSize;

use crate::measure::{Samples, check_and_remove, cost, peak_mib, verdict, write_random};
use crate::peers;
use crate::rig::{Federation, Need, Run, Setup};

const DD_ONE: &str = "One `dd conv=fsync` copy";
const DD_THREE: &str = "Three such copies";
const INSERT: &str = "Insert, until three synced copies";
const FETCH: &str = "Fetch to disk, direct face";
const FETCH_NULL: &str = "Fetch to `/dev/null`, direct face";
const FETCH_BUILTIN: &str = "Fetch to disk, built-in forwarders only";
const FETCH_NFD: &str = "Fetch to disk, NFDs only";
const NDNGET: &str = "`ndnget` from `ndnserve` through one NFD";
const CURL_NGINX: &str = "`curl` from nginx to disk, synced";
const CURL: &str = "`curl` from a holder to disk, synced";
const NDNGET_HYDRA: &str = "`ndnget` from a holder through its NFD";
const NODE_MEMORY: &str = "Peak memory of a node, MiB";
const CLIENT_MEMORY: &str = "Peak memory of a client, MiB";
const REFUSAL: &str = "Seconds until an insert is refused, just after all nodes but one were killed";

pub fn run(size: u64, large_size: u64, runs: u8) {
    let folder = tempfile::tempdir().unwrap();
    let source = folder.path().join("source");
    let missing = |programs: &[&'static str]| {
        programs.iter().filter_map(|p| Need::Program(p).missing()).collect::<Vec<_>>()
    };
    let (ndn_missing, http_missing) =
        (missing(&["nfd", "ndnserve", "ndnget", "ndnpeek"]), missing(&["nginx", "curl"]));

    let (mut samples, mut large) = (Samples::default(), Samples::default());
    write_random(&source, size);
    for run in 1..=runs {
        eprintln!("run {run} of {runs}, {}", ByteSize(size));
        samples.add(DD_ONE, peers::dd(&source, 1));
        samples.add(DD_THREE, peers::dd(&source, 3));
        on_builtin(&source, &mut samples, http_missing.is_empty());
        if ndn_missing.is_empty() {
            on_nfd(&source, &mut samples);
        }
    }
    if large_size > 0 {
        eprintln!("once, {}", ByteSize(large_size));
        write_random(&source, large_size);
        on_builtin(&source, &mut large, false);
    }

    print_times(size, &samples);
    print_times(large_size, &large);
    println!("\n| Target | Measured | |\n|---|---|---|");
    let ratio = |a, b| Some(samples.median(a)? / samples.median(b)?);
    verdict("Fetch to disk, Gbit/s", samples.median(FETCH).map(|seconds| gigabits(size) / seconds), 1.0..);
    verdict("Fetch to disk, times the rate of `ndnget`", ratio(NDNGET, FETCH), 2.0..);
    verdict("Insert, times what three `dd` copies take", ratio(INSERT, DD_THREE), ..3.0);
    for (size, samples) in [(size, &samples), (large_size, &large)] {
        let greatest = |name| samples.spread(name).map(|[.., greatest]| greatest);
        verdict(&format!("{NODE_MEMORY}, at {}", ByteSize(size)), greatest(NODE_MEMORY), ..256.0);
        verdict(&format!("{CLIENT_MEMORY}, at {}", ByteSize(size)), greatest(CLIENT_MEMORY), ..128.0);
    }
    verdict(REFUSAL, samples.spread(REFUSAL).map(|[.., greatest]| greatest), ..5.0);
    verdict("`curl` from a holder, times its rate from nginx", ratio(CURL_NGINX, CURL), 0.8..);
    judge_ndnget(&samples);
    let missing = [ndn_missing, http_missing].concat();
    if !missing.is_empty() {
        println!("\nSome rows were skipped, because these are not on PATH: {}", missing.join(", "));
    }
}

/// Only the two `ndnget` rows.
pub fn ndnget_alone(size: u64, runs: u8) {
    let folder = tempfile::tempdir().unwrap();
    let (source, mut samples) = (folder.path().join("source"), Samples::default());
    write_random(&source, size);
    for _ in 0..runs {
        compare_ndnget(&source, &holding_on_nfd(&source), &mut samples);
    }
    print_times(size, &samples);
    println!("\n| Target | Measured | |\n|---|---|---|");
    judge_ndnget(&samples);
}

fn judge_ndnget(samples: &Samples) {
    let ratio = samples.median(NDNGET).zip(samples.median(NDNGET_HYDRA)).map(|(theirs, ours)| theirs / ours);
    verdict("`ndnget` from a holder, times its rate from `ndnserve`", ratio, 1.0..);
}

/// A new federation each time, so that no chunk is there already.
fn on_builtin(source: &Path, samples: &mut Samples, with_http: bool) {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let mut client_mib: f64 = 0.0;
    let mut timed = |name, arguments: &[&str]| {
        let cost = cost(federation.hydra(arguments).stdout(Stdio::null()));
        samples.add(name, cost.seconds);
        client_mib = client_mib.max(cost.peak_mib);
    };
    timed(INSERT, &["insert", source.to_str().unwrap(), "/bench/file", "--wait", "all"]);
    timed(FETCH, &["fetch", "/bench/file"]);
    check_and_remove(source, &federation.path("file"));
    timed(FETCH_NULL, &["fetch", "/bench/file", "/dev/null"]);
    timed(FETCH_BUILTIN, &["fetch", "/bench/file", "--data-path", "forwarder"]);
    check_and_remove(source, &federation.path("file"));

    if with_http {
        let holder = federation.node(&federation.holders("/bench/file")[0]);
        samples.add(CURL, peers::curl(source, &format!("{}/files/bench/file", holder.http)));
        samples.add(CURL_NGINX, peers::curl_from_nginx(source));
    }

    let nodes = federation.nodes();
    if let Some(node_mib) = nodes.iter().filter_map(|node| peak_mib(node.pid?)).reduce(f64::max) {
        samples.add(NODE_MEMORY, node_mib);
        samples.add(CLIENT_MEMORY, client_mib);
    }
    nodes[1..].iter().for_each(|node| crate::rig::signal(node.pid.unwrap(), rustix::process::Signal::KILL));
    let started = Instant::now();
    federation.insert_command("/bench/refused", b"x").fails_with("copies are required");
    samples.add(REFUSAL, started.elapsed().as_secs_f64());
}

fn holding_on_nfd(source: &Path) -> Federation {
    let federation = Federation::start(Setup { nfd: true, direct: true }, 4);
    federation.hydra(&["insert", source.to_str().unwrap(), "/bench/file", "--wait", "all"]).succeeds();
    federation
}

fn on_nfd(source: &Path, samples: &mut Samples) {
    let federation = holding_on_nfd(source);
    let mut fetch = federation.hydra(&["fetch", "/bench/file", "--data-path", "forwarder"]);
    samples.add(FETCH_NFD, cost(fetch.stdout(Stdio::null())).seconds);
    check_and_remove(source, &federation.path("file"));
    compare_ndnget(source, &federation, samples);
}

fn compare_ndnget(source: &Path, federation: &Federation, samples: &mut Samples) {
    let holder = federation.node(&federation.holders("/bench/file")[0]);
    samples.add(NDNGET_HYDRA, peers::ndnget(source, "/hydra/bench/file", &holder));
    samples.add(NDNGET, peers::ndnget_from_ndnserve(source, &holder));
}

fn gigabits(size: u64) -> f64 {
    size as f64 * 8.0 / 1e9
}

fn print_times(size: u64, samples: &Samples) {
    println!("\n| {} | Median, s | Range, s | Gbit/s |\n|---|---|---|---|", ByteSize(size));
    for name in [
        DD_ONE,
        DD_THREE,
        INSERT,
        FETCH,
        FETCH_NULL,
        FETCH_BUILTIN,
        FETCH_NFD,
        NDNGET,
        NDNGET_HYDRA,
        CURL_NGINX,
        CURL,
    ] {
        if let Some([least, median, greatest]) = samples.spread(name) {
            println!(
                "| {name} | {median:.2} | {least:.2} to {greatest:.2} | {:.2} |",
                gigabits(size) / median
            );
        }
    }
}
