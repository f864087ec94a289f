//! The groups of rows that can be measured, each beside its peers.

mod disk;
mod everyday;
mod first_release;
mod forwarders;
mod holders_nfd;
mod large;
mod long_link;
mod object_stores;
mod one_address;
mod python;
mod read_after_write;
mod readers;
mod reclaim;
mod small;
mod spread;

use std::path::{Path, PathBuf};
use std::process::Stdio;

use hydra_client::config::ByteSize;

use crate::figures::{Figures, Store};
use crate::measure::{Cost, check_and_remove, cost_with, write_random};
use crate::rig::{Federation, Run, Setup};

const NAME: &str = "/bench/file";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Row {
    /// Insert, fetch and repair, beside dd, nginx and SHA-256
    Disk,
    /// Fetch through one NFD and through one built-in forwarder, beside ndnget
    Forwarders,
    /// Fetch over TCP through the NFD of one of three holders, beside ndnget
    HoldersNfd,
    /// Insert and fetch from outside through one address for four nodes, beside an address for each
    OneAddress,
    /// Fetch of half the size over a 50 ms round trip, beside curl
    LongLink,
    /// 32 readers of an eighth of the size each, beside one reader
    Readers,
    /// One 4 KiB insert by itself, beside two synced writes
    Small,
    /// Inserts, reads and deletes of small objects, 32 at once, beside MinIO and Garage
    ObjectStores,
    /// Reads at another node straight after a write, counting those that miss it
    ReadAfterWrite,
    /// Insert and fetch, beside the first release
    FirstRelease,
    /// Insert and fetch of at most 100 MiB, beside the Python Hydra
    Python,
    /// Inserts by a glob beside the library's, `ls -l` on a mount beside a fetch, and a move of the large file
    Everyday,
    /// Insert and fetch of a spread version beside a whole one, and what extents cost the catalogue
    Spread,
    /// Freeing one file's space on a node that holds the large size, beside one that holds a tenth of it
    Reclaim,
    /// The large file, once, beside the usual one
    Large,
}

/// The command-line options that the rows use.
pub struct Plan {
    pub runs: u8,
    pub size: u64,
    pub large_size: u64,
    pub stores: Vec<Store>,
    pub objects: usize,
    pub reads: usize,
    pub first_release: PathBuf,
}

pub fn measure(rows: &[Row], plan: &Plan) -> Figures {
    let mut figures = Figures::default();
    for row in rows {
        eprintln!("{row:?}");
        let measure = match row {
            Row::Disk => disk::measure,
            Row::Forwarders => forwarders::measure,
            Row::HoldersNfd => holders_nfd::measure,
            Row::OneAddress => one_address::measure,
            Row::LongLink => long_link::measure,
            Row::Readers => readers::measure,
            Row::Small => small::measure,
            Row::ObjectStores => object_stores::measure,
            Row::ReadAfterWrite => read_after_write::measure,
            Row::FirstRelease => first_release::measure,
            Row::Python => python::measure,
            Row::Everyday => everyday::measure,
            Row::Spread => spread::measure,
            Row::Reclaim => reclaim::measure,
            Row::Large => large::measure,
        };
        measure(plan, &mut figures);
    }
    figures
}

impl Plan {
    /// Yields the number of each run, and prints it as the run starts.
    fn each_run(&self, size: u64) -> impl Iterator<Item = u8> {
        (1..=self.runs).inspect(move |run| eprintln!(" run {run} of {}, {}", self.runs, ByteSize(size)))
    }
}

/// A file of random bytes, in a temporary folder that is removed when this is dropped.
struct Source {
    _folder: tempfile::TempDir,
    path: PathBuf,
    size: u64,
}

impl Source {
    fn new(size: u64) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("source");
        write_random(&path, size);
        Self { _folder: folder, path, size }
    }

    fn text(&self) -> &str {
        self.path.to_str().unwrap()
    }

    /// Starts a federation, and inserts this file into it as [`NAME`].
    fn held_by(&self, setup: Setup, nodes: usize) -> Federation {
        let federation = Federation::start(setup, nodes);
        let copies = nodes.min(3).to_string();
        federation.hydra(&["insert", self.text(), NAME, "--wait", "all", "--copies", &copies]).succeeds();
        federation
    }
}

fn timed(federation: &Federation, arguments: &[&str]) -> Cost {
    cost_with(federation.hydra(arguments).stdout(Stdio::null()), &federation.nodes())
}

/// Fetches [`NAME`] to disk, and compares it with `original`.
fn fetch_and_check(federation: &Federation, original: &Path) -> Cost {
    let cost = timed(federation, &["fetch", NAME]);
    check_and_remove(original, &federation.path("file"));
    cost
}

/// The highest peak of resident memory among the nodes.
fn node_mib(federation: &Federation) -> f64 {
    federation.nodes().iter().filter_map(|node| crate::measure::peak_mib(node.pid?)).fold(0.0, f64::max)
}
