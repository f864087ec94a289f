//! The benchmark: Hydra beside the disk, nginx, ndn-tools, MinIO and Garage. See `docs/reference/performance.md`.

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
mod stores;
mod targets;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use clap::{Parser, ValueEnum};
use figures::Store;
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
    /// Which systems the row object-stores measures; "--stores hydra --runs 1" suits a profiler
    #[arg(long, value_delimiter = ',', value_name = "STORE,STORE", default_value = "hydra,minio,garage")]
    stores: Vec<Store>,
    /// How many objects of 4 KiB the row object-stores writes in each run; it adds an eighth as many of 1 MiB
    #[arg(long, default_value = "2000", value_name = "N")]
    objects: NonZeroUsize,
    /// How many reads the row read-after-write makes
    #[arg(long, default_value = "10000", value_name = "N")]
    reads: NonZeroUsize,
    /// The first release's hydra, as "tests/build-first-release --optimised" builds it; a relative path starts at
    /// the repository's root
    #[arg(long, default_value = "target/first-release-optimised/hydra", value_name = "FILE")]
    first_release: PathBuf,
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
    if size.0 < 16 << 20 { Err("a size under 16Mi is too small to time".into()) } else { Ok(size) }
}

/// Cargo runs a benchmark in its package's folder, so a relative path is taken from the repository's root instead.
fn from_root(path: &Path) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

fn measure_rows(options: &Options) {
    let is_chosen =
        |row: &Row| (options.rows.is_empty() || options.rows.contains(row)) && !options.skip.contains(row);
    let chosen: Vec<_> = Row::value_variants().iter().copied().filter(is_chosen).collect();
    let plan = rows::Plan {
        runs: options.runs,
        size: options.size.0,
        large_size: options.large.0,
        stores: options.stores.clone(),
        objects: options.objects.get(),
        reads: options.reads.get(),
        first_release: from_root(&options.first_release),
    };
    let figures = rows::measure(&chosen, &plan);
    let targets = targets::evaluate(&figures);
    report::print_figures(&figures, &targets, options.runs);
    report::print_targets(&targets);
    if let Some(path) = &options.chart {
        let path = from_root(path);
        if let Err(cause) = std::fs::write(&path, chart::draw(&targets)) {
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
        _ if !options.files.is_empty() => scale::files(&options.files, &from_root(&options.first_release)),
        _ => measure_rows(&options),
    }
}
