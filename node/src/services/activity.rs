//! The transfers that are running and those that ended lately, for the dashboard and the metrics.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use hydra_ndn::time::UnixTime;
use hydra_protocol::FileName;
use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, Opts};
use serde::Serialize;

const MAX_RECENT: usize = 20;

/// Why a file is being moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    /// This node coordinates an upload.
    Insert,
    /// This node coordinates the upload of one extent of a spread version.
    Extent,
    /// This node makes a copy that is lacking.
    Repair,
    /// This node answers an HTTP request.
    Download,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Insert, Self::Extent, Self::Repair, Self::Download];

    pub fn label(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Extent => "extent",
            Self::Repair => "repair",
            Self::Download => "download",
        }
    }
}

/// One transfer at one moment.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Report {
    pub kind: Kind,
    pub name: FileName,
    pub size: Option<u64>,
    /// The bytes so far.
    pub done: u64,
    pub started: String,
    /// `running`, `done` or `failed`.
    pub state: &'static str,
}

#[derive(Clone)]
pub(crate) struct Activity(Arc<Shared>);

struct Shared {
    lists: Mutex<Lists>,
    ended: IntCounterVec,
    sent_bytes: IntCounterVec,
    direct_bytes: IntCounterVec,
    events: Events,
}

#[derive(Default)]
struct Lists {
    next_id: u64,
    running: BTreeMap<u64, Arc<Progress>>,
    recent: VecDeque<Report>,
}

struct Progress {
    kind: Mutex<Kind>,
    name: FileName,
    size: Option<u64>,
    started: UnixTime,
    done: AtomicU64,
    succeeded: AtomicBool,
}

/// A transfer, which is listed as running until this is dropped. It counts as failed unless
/// [`Self::succeed`] was called.
pub(crate) struct Transfer {
    activity: Activity,
    id: u64,
    progress: Arc<Progress>,
}

/// The bytes sent in each way that a file can be read.
#[derive(Clone)]
pub(crate) struct SentBytes {
    pub chunks: IntCounter,
    pub segments: IntCounter,
    pub http: IntCounter,
}

/// The content that has crossed the node's direct face, by what the node did with it.
#[derive(Clone)]
pub(crate) struct DirectBytes {
    /// Chunks from its own store.
    pub served: IntCounter,
    /// Chunks that it pulled from clients as their coordinator.
    pub uploaded: IntCounter,
    /// What it passed to or from another node of its site.
    pub relayed: IntCounter,
}

/// Counts of single events.
pub(crate) struct Events {
    pub small_inserts: IntCounter,
    pub copies: IntCounter,
    pub session_requests: IntCounter,
    pub lease_expiries: IntCounter,
    pub verified_bytes: IntCounter,
    pub verify_failures: IntCounter,
}

impl Default for Events {
    fn default() -> Self {
        let counter = |name, help| IntCounter::new(name, help).expect("the name is valid");
        Self {
            small_inserts: counter(
                "hydra_small_inserts_total",
                "Files that were published here with one command.",
            ),
            copies: counter(
                "hydra_copied_versions_total",
                "Versions that were published here from stored content, by cp, mv or undelete.",
            ),
            session_requests: counter(
                "hydra_session_requests_total",
                "Requests from other nodes that came in a session.",
            ),
            lease_expiries: counter(
                "hydra_lease_expiries_total",
                "Times that a write waited for a silent node's read lease to end.",
            ),
            verified_bytes: counter(
                "hydra_verify_read_bytes_total",
                "Bytes that were read for hydra verify.",
            ),
            verify_failures: counter(
                "hydra_verify_failures_total",
                "Copies here that failed hydra verify, and that the node found damaged too.",
            ),
        }
    }
}

impl Default for Activity {
    fn default() -> Self {
        let counters = |name, help, labels| {
            IntCounterVec::new(Opts::new(name, help), labels).expect("the name is valid")
        };
        let ended = counters("hydra_transfers_total", "Transfers that have ended.", &["kind", "outcome"]);
        let sent_bytes =
            counters("hydra_sent_bytes_total", "File content that the node has served.", &["via"]);
        let direct_bytes =
            counters("hydra_direct_bytes_total", "Content that has crossed the direct face.", &["kind"]);
        // A series that appears only at its first event hides that event from `increase`.
        for kind in Kind::ALL {
            for outcome in ["done", "failed"] {
                ended.with_label_values(&[kind.label(), outcome]);
            }
        }
        Self(Arc::new(Shared {
            lists: Mutex::default(),
            ended,
            sent_bytes,
            direct_bytes,
            events: Events::default(),
        }))
    }
}

impl Activity {
    pub fn begin(&self, kind: Kind, name: &FileName, size: Option<u64>) -> Transfer {
        let (started, done, succeeded) = (UnixTime::now(), AtomicU64::new(0), AtomicBool::new(false));
        let progress =
            Arc::new(Progress { kind: kind.into(), name: name.clone(), size, started, done, succeeded });
        let mut lists = self.0.lists.lock();
        let id = lists.next_id;
        lists.next_id += 1;
        lists.running.insert(id, progress.clone());
        Transfer { activity: self.clone(), id, progress }
    }

    /// What is running, and then what ended lately, the newest of each first.
    pub fn reports(&self) -> Vec<Report> {
        let lists = self.0.lists.lock();
        let running = lists.running.values().rev().map(|progress| progress.report("running"));
        running.chain(lists.recent.iter().cloned()).collect()
    }

    pub fn sent_bytes(&self) -> SentBytes {
        let [chunks, segments, http] =
            ["chunks", "segments", "http"].map(|via| self.0.sent_bytes.with_label_values(&[via]));
        SentBytes { chunks, segments, http }
    }

    pub fn direct_bytes(&self) -> DirectBytes {
        let [served, uploaded, relayed] =
            ["served", "uploaded", "relayed"].map(|kind| self.0.direct_bytes.with_label_values(&[kind]));
        DirectBytes { served, uploaded, relayed }
    }

    pub fn events(&self) -> &Events {
        &self.0.events
    }

    /// Every counter, for `/metrics`.
    pub fn collectors(&self) -> [Box<dyn Collector>; 9] {
        let Shared { ended, sent_bytes, direct_bytes, events, .. } = &*self.0;
        [
            Box::new(ended.clone()),
            Box::new(sent_bytes.clone()),
            Box::new(direct_bytes.clone()),
            Box::new(events.small_inserts.clone()),
            Box::new(events.copies.clone()),
            Box::new(events.session_requests.clone()),
            Box::new(events.lease_expiries.clone()),
            Box::new(events.verified_bytes.clone()),
            Box::new(events.verify_failures.clone()),
        ]
    }
}

impl Progress {
    fn report(&self, state: &'static str) -> Report {
        let (kind, size) = (*self.kind.lock(), self.size);
        // An upload's count includes its index pages.
        let done = self.done.load(Ordering::Relaxed).min(size.unwrap_or(u64::MAX));
        Report { kind, name: self.name.clone(), size, done, started: self.started.to_string(), state }
    }
}

impl Transfer {
    pub fn advance(&self, bytes: u64) {
        self.progress.done.fetch_add(bytes, Ordering::Relaxed);
    }

    pub fn set_kind(&self, kind: Kind) {
        *self.progress.kind.lock() = kind;
    }

    pub fn succeed(&self) {
        self.progress.succeeded.store(true, Ordering::Relaxed);
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let outcome = if self.progress.succeeded.load(Ordering::Relaxed) { "done" } else { "failed" };
        self.activity.0.ended.with_label_values(&[self.progress.kind.lock().label(), outcome]).inc();
        let mut lists = self.activity.0.lists.lock();
        lists.running.remove(&self.id);
        lists.recent.push_front(self.progress.report(outcome));
        lists.recent.truncate(MAX_RECENT);
    }
}
