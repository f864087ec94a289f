//! The benchmark: Hydra beside the disk, nginx and ndn-tools, in one run. See `docs/performance.md`.

mod chart;
mod chunking;
mod datasets;
mod delay_line;
mod far_host;
mod figures;
mod measure;
mod peers;
mod report;
#[allow(dead_code, unused_imports, reason = "the benchmark needs only part of the tests' rig")]
#[path = "../system/rig/mod.rs"]
mod rig;
mod rows;
mod scale;
#[allow(dead_code, unused_imports, reason = "the benchmark needs only part of the simulator")]
#[path = "../simulation/sim/mod.rs"]
mod sim;
mod targets;

use std::path::{Path, PathBuf};

use clap::{Parser, ValueEnum};
use hydra_client::config::ByteSize;
use rows::Row;

/// Files go in $TMPDIR, which needs room for six times the size, and four times the large size.
#[derive(Parser)]
struct Options {
    /// Which rows to measure [default: all]
    #[arg(long, value_delimiter = ',', value_name = "ROW,ROW")]
    rows: Vec<Row>,
    /// Rows to leave out
    #[arg(long, value_delimiter = ',', value_name = "ROW,ROW")]
    skip: Vec<Row>,
    /// Where to write the chart, as SVG; a relative path starts at the repository's root
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// How many times to repeat each transfer; the median is reported
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The size of the file
    #[arg(long, default_value = "1Gi", value_parser = size)]
    size: ByteSize,
    /// The size of the large file
    #[arg(long, default_value = "10Gi", value_parser = size)]
    large: ByteSize,
    /// Compare chunk sizes on two versions of one file, and do nothing else
    #[arg(long, num_args = 2, value_names = ["OLD", "NEW"])]
    chunking: Vec<PathBuf>,
    /// Measure two releases of a tree, given as tars, and a mount, and do nothing else
    #[arg(long, num_args = 2, value_names = ["OLD", "NEW"])]
    datasets: Vec<PathBuf>,
    /// Measure how costs grow with the number of nodes, and do nothing else
    #[arg(long)]
    nodes: bool,
    /// Measure a federation with each of these numbers of files, and do nothing else
    #[arg(long, value_delimiter = ',', value_name = "N,N")]
    files: Vec<usize>,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn size(text: &str) -> Result<ByteSize, String> {
    let size = text.parse::<ByteSize>().map_err(|cause| cause.to_string())?;
    if size.0 < 16 << 20 { Err("the least that can be timed is 16Mi".into()) } else { Ok(size) }
}

fn against_targets(options: &Options) {
    let is_chosen =
        |row: &Row| (options.rows.is_empty() || options.rows.contains(row)) && !options.skip.contains(row);
    let chosen: Vec<_> = Row::value_variants().iter().copied().filter(is_chosen).collect();
    let plan = rows::Plan { runs: options.runs, size: options.size.0, large_size: options.large.0 };
    let figures = rows::measure(&chosen, &plan);
    let lines = targets::lines(&figures);
    report::print(&figures, &lines);
    if let Some(path) = &options.chart {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path);
        if let Err(cause) = std::fs::write(&path, chart::draw(&lines)) {
            eprintln!("error: cannot write {}: {cause}", path.display());
            std::process::exit(1);
        }
    }
}

fn main() {
    let options = Options::parse();
    if !options.bench {
        return println!("skipped: run the benchmark with \"cargo bench\"");
    }
    rig::try_own_network();
    match (&options.chunking[..], &options.datasets[..]) {
        ([old, new], _) => chunking::compare(old, new, options.runs),
        (_, [old, new]) => datasets::measure(old, new, options.runs),
        _ if options.nodes => scale::nodes(),
        _ if !options.files.is_empty() => scale::files(&options.files),
        _ => against_targets(&options),
    }
}
