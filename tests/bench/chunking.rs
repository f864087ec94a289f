//! How the average chunk size affects speed, and how much of a second version must be sent.

use std::path::Path;
use std::time::Instant;

use hydra_client::{FetchOptions, InsertOptions};
use hydra_protocol::chunker::Chunker;

use crate::measure::Samples;
use crate::rig::{Federation, Setup, block_on};

pub fn compare(old: &Path, new: &Path, runs: u8) {
    println!(
        "| Average chunk | Insert, s | Fetch to `/dev/null`, s | Second version sends |\n|---|---|---|---|"
    );
    for kib in [32, 64, 128] {
        let mut samples = Samples::default();
        (0..runs).for_each(|_| measure(old, new, Chunker::with_average(kib << 10).unwrap(), &mut samples));
        let [insert, fetch, sent] = ["insert", "fetch", "sent"].map(|name| samples.median(name).unwrap());
        println!("| {kib} KiB | {insert:.2} | {fetch:.2} | {sent:.0}% |");
    }
}

fn measure(old: &Path, new: &Path, chunker: Chunker, samples: &mut Samples) {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let (client, name) = (federation.client(), "/bench/file".parse().unwrap());
    let insert = |path| {
        let mut options = InsertOptions::default();
        (options.chunker, options.wait_all, options.new_version) = (chunker, true, true);
        // A file with the media type of a tar is cut at 32 KiB when the chunker is the default one.
        options.media_type = Some("application/octet-stream".into());
        block_on(client.insert(path, &name, options)).unwrap()
    };
    let started = Instant::now();
    insert(old);
    samples.add("insert", started.elapsed().as_secs_f64());
    let started = Instant::now();
    block_on(client.fetch_into(&name, std::io::sink(), FetchOptions::default())).unwrap();
    samples.add("fetch", started.elapsed().as_secs_f64());
    let second = insert(new);
    samples.add("sent", 100.0 * second.sent_bytes as f64 / second.file.size as f64);
}
