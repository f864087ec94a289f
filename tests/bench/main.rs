//! The benchmark: Hydra beside the disk, nginx and ndn-tools, in one run. See `docs/performance.md`.

mod chunking;
mod measure;
mod peers;
#[allow(dead_code, unused_imports, reason = "the benchmark needs only part of the tests' rig")]
#[path = "../system/rig/mod.rs"]
mod rig;
mod scale;
#[allow(dead_code, unused_imports, reason = "the benchmark needs only part of the simulator")]
#[path = "../simulation/sim/mod.rs"]
mod sim;
mod transfers;

use std::path::PathBuf;

use clap::Parser;
use hydra_client::config::ByteSize;

/// Files go in $TMPDIR, which needs room for six times the large size.
#[derive(Parser)]
struct Options {
    /// How many times to repeat each transfer; the median is reported
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The size of the file
    #[arg(long, default_value = "1Gi")]
    size: ByteSize,
    /// The size of a second file, moved once to show that memory does not grow; 0 for none
    #[arg(long, default_value = "5Gi")]
    large: ByteSize,
    /// Compare chunk sizes on two versions of one file, and do nothing else
    #[arg(long, num_args = 2, value_names = ["OLD", "NEW"])]
    chunking: Vec<PathBuf>,
    /// Measure how costs grow with the number of nodes, and do nothing else
    #[arg(long)]
    nodes: bool,
    /// Measure a federation with each of these numbers of files, and do nothing else
    #[arg(long, value_delimiter = ',', value_name = "N,N")]
    files: Vec<usize>,
    /// Compare `ndnget` from a holder with `ndnget` from `ndnserve`, and do nothing else
    #[arg(long)]
    ndnget: bool,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let options = Options::parse();
    if !options.bench {
        return println!("skipped: run the benchmark with \"cargo bench\"");
    }
    rig::enter_own_network();
    match &options.chunking[..] {
        [old, new] => chunking::compare(old, new, options.runs),
        _ if options.ndnget => transfers::ndnget_alone(options.size.0, options.runs),
        _ if options.nodes => scale::nodes(),
        _ if !options.files.is_empty() => scale::files(&options.files),
        _ => transfers::run(options.size.0, options.large.0, options.runs),
    }
}
