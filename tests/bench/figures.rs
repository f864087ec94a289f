//! The names of what is measured, and the samples of one run of the benchmark.

use std::collections::BTreeMap;

use crate::measure::{Cost, Samples};

pub const DD_ONE: &str = "One `dd conv=fsync` copy";
pub const DD_THREE: &str = "Three such copies";
pub const SHA_256: &str = "SHA-256 on one core";
pub const INSERT: &str = "Insert, until three synced copies";
pub const FETCH: &str = "Fetch to disk, direct face";
pub const FETCH_NULL: &str = "Fetch to `/dev/null`, direct face";
pub const REPAIR: &str = "Repair of one copy";
pub const CURL_NGINX: &str = "`curl` from nginx to disk";
pub const CURL_HOLDER: &str = "`curl` from a holder to disk";
pub const FETCH_NFD: &str = "Fetch to disk through one NFD";
pub const FETCH_BUILTIN: &str = "Fetch to disk through one built-in forwarder";
pub const NDNGET: &str = "`ndnget` from `ndnserve` through one NFD";
pub const NDNGET_HOLDER: &str = "`ndnget` from a holder through one NFD";
pub const FETCH_OVER_TCP: &str = "Fetch to disk over TCP through a holder's NFD";
pub const NDNGET_OVER_TCP: &str = "`ndnget` to disk over TCP through a holder's NFD";
pub const OWN_ADDRESSES: InsertAndFetch = InsertAndFetch {
    insert: "Insert, an address for each node",
    fetch: "Fetch to disk, an address for each node",
};
pub const ONE_ADDRESS: InsertAndFetch =
    InsertAndFetch { insert: "Insert through one address", fetch: "Fetch to disk through one address" };
pub const ONE_ADDRESS_RELAYED: InsertAndFetch = InsertAndFetch {
    insert: "Insert through one address, all relayed",
    fetch: "Fetch to disk through one address, all relayed",
};
pub const THIS_BUILD: InsertAndFetch =
    InsertAndFetch { insert: "Insert by this build", fetch: "Fetch to disk by this build" };
pub const FIRST_RELEASE: InsertAndFetch =
    InsertAndFetch { insert: "Insert by the first release", fetch: "Fetch to disk by the first release" };
pub const WHOLE: InsertAndFetch =
    InsertAndFetch { insert: "Insert of a whole version", fetch: "Fetch of a whole version to disk" };
pub const SPREAD: [InsertAndFetch; 2] = [
    InsertAndFetch { insert: "Insert in extents of 512 MiB", fetch: "Fetch to disk from extents of 512 MiB" },
    InsertAndFetch { insert: "Insert in small extents", fetch: "Fetch to disk from small extents" },
];
pub const SPREAD_NODE_MEMORY: &str = "Peak memory of a node with extents, MiB";
pub const SPREAD_CLIENT_MEMORY: &str = "Peak memory of a client with extents, MiB";
pub const EXTENT_COST: &str = "What one extent takes on every node's disk, bytes";
pub const TERABYTE_COST: &str = "What the extents of a terabyte take on every node's disk, MiB";
pub const ONE_READER: &str = "One reader";
pub const READERS: &str = "32 readers at once";
/// The first array is without packet loss and the second is with it.
pub const LONG_LINK: [[&str; 3]; 2] = [
    ["`curl` over 50 ms", "Fetch over 50 ms, one holder", "Fetch over 50 ms, three holders"],
    [
        "`curl` over 50 ms with 0.1% loss",
        "Fetch over 50 ms with 0.1% loss, one holder",
        "Fetch over 50 ms with 0.1% loss, three holders",
    ],
];
pub const PYTHON_INSERT: &str = "The Python Hydra's insert, until two copies";
pub const PYTHON_FETCH: &str = "The Python Hydra's fetch";
pub const SHORT_INSERT: &str = "Insert of the same file, until two synced copies";
pub const SHORT_FETCH: &str = "Fetch of the same file";
pub const LARGE_DD: &str = "One `dd conv=fsync` copy of the large file";
pub const LARGE_INSERT: &str = "Insert of the large file";
pub const LARGE_FETCH: &str = "Fetch of the large file to disk";

pub const SLOWEST_READER: &str = "The slowest reader's rate, divided by the fastest's";
pub const TWO_WRITES: &str = "Two synced 4 KiB writes, ms";
pub const SMALL_INSERT: &str = "A 4 KiB insert by a connected client, ms";
pub const SMALL_COMMAND: &str = "A 4 KiB `hydra insert`, from start to exit, ms";
pub const NODE_MEMORY: &str = "Peak memory of a node, MiB";
pub const CLIENT_MEMORY: &str = "Peak memory of a client, MiB";
pub const LARGE_NODE_MEMORY: &str = "Peak memory of a node with the large file, MiB";
pub const LARGE_CLIENT_MEMORY: &str = "Peak memory of a client with the large file, MiB";
pub const REFUSAL: &str = "Refusal of an insert, all nodes but one just killed, s";

pub const INSERT_BY_GLOB: &str = "`hydra insert` of 1,000 files of 4 KiB, s";
pub const INSERT_BY_LIBRARY: &str = "The same inserts by the library, 32 at once, s";
pub const LIST_ON_MOUNT: &str = "`ls -l` of 50,000 files on a new mount, s";
pub const FETCH_FOLDER: &str = "Fetch of those 50,000 files, s";
pub const MOVE_TIME: &str = "`hydra mv` of the large file, s";
pub const MOVE_TRAFFIC: &str = "Traffic during that move, KiB";

pub const FREEING: &str = "Processor time to free one file, s";
pub const FREEING_AT_TEN_TIMES: &str = "Processor time to free one file among ten times the chunks, s";

pub const INSERTS_4_KIB: &str = "4 KiB inserts a second";
pub const READS_4_KIB: &str = "4 KiB reads a second";
pub const DELETES_4_KIB: &str = "4 KiB deletes a second";
pub const INSERTS_1_MIB: &str = "1 MiB inserts a second";
pub const READS_1_MIB: &str = "1 MiB reads a second";
pub const SERVER_TIME_PER_INSERT: &str = "Processor time of the servers for each 4 KiB insert, ms";
pub const CLIENT_TIME_PER_INSERT: &str = "Processor time of the client for each 4 KiB insert, ms";

/// A system whose rate of small requests is measured.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Store {
    Hydra,
    Minio,
    Garage,
}

impl Store {
    pub fn name(self) -> &'static str {
        match self {
            Self::Hydra => "Hydra",
            Self::Minio => "MinIO",
            Self::Garage => "Garage",
        }
    }

    pub fn set_up(self) -> &'static str {
        match self {
            Self::Hydra => "4 nodes, 3 copies",
            Self::Minio => "1 process, 4 drives, default parity",
            Self::Garage => "4 nodes, 3 copies, fsync on, no compression",
        }
    }

    /// The program that must be on `PATH`, if any.
    pub fn program(self) -> Option<&'static str> {
        match self {
            Self::Hydra => None,
            Self::Minio => Some("minio"),
            Self::Garage => Some("garage"),
        }
    }
}

/// How many reads of one kind failed to show a write of one kind.
pub struct ReadsAfterWrites {
    pub after: &'static str,
    pub by: &'static str,
    pub reads: usize,
    pub misses: usize,
}

/// The names of an insert and a fetch that take the same path.
pub struct InsertAndFetch {
    pub insert: &'static str,
    pub fetch: &'static str,
}

/// The processes whose processor time is counted during a transfer.
pub const PROCESS_KINDS: [&str; 3] = ["Client", "Nodes", "Forwarders"];

#[derive(Default)]
pub struct Figures {
    /// The name and size in bytes of each transfer, in the order in which they were first measured.
    pub transfers: Vec<(&'static str, u64)>,
    pub seconds: Samples,
    /// Processor seconds for each GiB, for each of [`PROCESS_KINDS`].
    pub processor: [Samples; 3],
    /// Single figures, such as a latency or a peak of memory. Each name gives its unit.
    pub others: Samples,
    pub stores: BTreeMap<Store, Samples>,
    pub reads_after_writes: Vec<ReadsAfterWrites>,
    /// Paragraphs that say how rows were measured.
    pub methods: Vec<String>,
    pub skipped: Vec<String>,
}

impl Figures {
    pub fn time(&mut self, name: &'static str, bytes: u64, seconds: f64) {
        eprintln!("  {name}: {seconds:.2} s, {:.2} Gbit/s", gigabits(bytes) / seconds);
        if !self.transfers.contains(&(name, bytes)) {
            self.transfers.push((name, bytes));
        }
        self.seconds.record(name, seconds);
    }

    pub fn transfer(&mut self, name: &'static str, bytes: u64, cost: &Cost) {
        self.time(name, bytes, cost.seconds);
        let spent = cost.processor_seconds.map(|seconds| seconds * f64::from(1 << 30) / bytes as f64);
        eprintln!(
            "    processor s/GiB: client {:.2}, nodes {:.2}, forwarders {:.2}",
            spent[0], spent[1], spent[2]
        );
        self.processor.iter_mut().zip(spent).for_each(|(samples, spent)| samples.record(name, spent));
    }

    /// A transfer's rate in Gbit/s, from its median time.
    pub fn rate(&self, name: &str) -> Option<f64> {
        let (_, bytes) = self.transfers.iter().find(|(known, _)| *known == name)?;
        Some(gigabits(*bytes) / self.seconds.median(name)?)
    }

    /// Whether all of `programs` are on PATH. If not, the report will say that `what` was skipped.
    pub fn can_run(&mut self, what: &str, programs: &[&'static str]) -> bool {
        let missing: Vec<_> =
            programs.iter().filter_map(|name| crate::rig::Need::Program(name).missing()).collect();
        if !missing.is_empty() {
            self.skip(what, format_args!("not on PATH: {}", missing.join(", ")));
        }
        missing.is_empty()
    }

    pub fn skip(&mut self, what: &str, why: impl std::fmt::Display) {
        eprintln!("  skipped {what}: {why}");
        self.skipped.push(format!("{what} ({why})"));
    }
}

fn gigabits(bytes: u64) -> f64 {
    bytes as f64 * 8.0 / 1e9
}
