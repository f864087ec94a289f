//! Many small objects at once in Hydra, MinIO and Garage.
//!
//! Each run starts one store, warms it up, measures it and stops it before the next store starts. So no store's
//! background work takes the processor or the disk from another.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::task::JoinSet;

use super::Plan;
use crate::figures::*;
use crate::measure::{Samples, processor_seconds};
use crate::rig::block_on;
use crate::stores::{Connection, RunningStore};

const REQUESTS_AT_ONCE: usize = 32;
/// A run has one object of 1 MiB for this many of 4 KiB.
const SMALL_PER_LARGE: usize = 8;
/// The warm-up has one object for this many of the run.
const MEASURED_PER_WARM_UP: usize = 8;
/// A store is idle once its processes use less than this share of one core for [`IDLE_INTERVAL`].
const IDLE_SHARE: f64 = 0.1;
const IDLE_INTERVAL: Duration = Duration::from_millis(300);
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

pub fn measure(plan: &Plan, figures: &mut Figures) {
    let mut stores = plan.stores.clone();
    stores.retain(|store| store.program().is_none_or(|program| figures.can_run(store.name(), &[program])));
    if stores.is_empty() {
        return;
    }
    for run in 1..=plan.runs {
        for &store in &stores {
            eprintln!(" run {run} of {}, {}", plan.runs, store.name());
            let running = RunningStore::start(store);
            let load = Load { pids: running.pids(), store: running };
            load.run_all("warm-up", plan.objects.div_ceil(MEASURED_PER_WARM_UP));
            let samples: &mut Samples = figures.stores.entry(store).or_default();
            load.run_all("measured", plan.objects)
                .into_iter()
                .for_each(|(name, value)| samples.add(name, value));
        }
        // Each store goes first in turn.
        stores.rotate_left(1);
    }
    figures.methods.push(format!(
        "Object stores: {} objects of 4 KiB and {} of 1 MiB, each with its own random content, and \
         {REQUESTS_AT_ONCE} requests at once. Every read is compared with what was written. The stores take turns: \
         each is started empty, warmed up, measured and stopped. Hydra and Garage acknowledge a write once two of \
         its three copies are synced. Hydra's client is its library. The S3 client keeps its connections alive and \
         does not hash what it sends. Processor time is counted until the servers are idle again, and Hydra's \
         includes its forwarders.",
        plan.objects,
        plan.objects.div_ceil(SMALL_PER_LARGE),
    ));
}

struct Object {
    key: String,
    content: Bytes,
}

fn random_objects(prefix: &str, count: usize, size: usize) -> Arc<[Object]> {
    let object = |number| {
        let mut content = vec![0; size];
        fastrand::fill(&mut content);
        Object { key: format!("{prefix}-{size}-{number}"), content: content.into() }
    };
    (0..count).map(object).collect()
}

#[derive(Clone, Copy)]
enum Request {
    Insert,
    Read,
    Delete,
    /// Checks that a deleted object is gone.
    ReadDeleted,
}

impl Request {
    async fn send(self, connection: &mut Connection, Object { key, content }: &Object) {
        match self {
            Self::Insert => connection.insert(key, content.clone()).await,
            Self::Read => {
                assert!(connection.read(key).await.as_ref() == Some(content), "{key} is missing or wrong")
            }
            Self::Delete => connection.delete(key).await,
            Self::ReadDeleted => assert!(connection.read(key).await.is_none(), "{key} was not deleted"),
        }
    }
}

/// The result of sending one kind of request for every object.
struct Pass {
    per_second: f64,
    /// Processor time for each request.
    server_ms: f64,
    client_ms: f64,
}

/// Puts load on one store.
struct Load {
    store: RunningStore,
    pids: Vec<u32>,
}

impl Load {
    /// Returns each figure with its name.
    fn run_all(&self, prefix: &str, count: usize) -> [(&'static str, f64); 7] {
        let small = random_objects(prefix, count, 4 << 10);
        let large = random_objects(prefix, count.div_ceil(SMALL_PER_LARGE), 1 << 20);
        self.wait_until_idle();
        let small_inserts = self.run(Request::Insert, &small);
        let small_reads = self.run(Request::Read, &small);
        let small_deletes = self.run(Request::Delete, &small);
        self.run(Request::ReadDeleted, &small);
        let large_inserts = self.run(Request::Insert, &large);
        let large_reads = self.run(Request::Read, &large);
        [
            (INSERTS_4_KIB, small_inserts.per_second),
            (READS_4_KIB, small_reads.per_second),
            (DELETES_4_KIB, small_deletes.per_second),
            (INSERTS_1_MIB, large_inserts.per_second),
            (READS_1_MIB, large_reads.per_second),
            (SERVER_TIME_PER_INSERT, small_inserts.server_ms),
            (CLIENT_TIME_PER_INSERT, small_inserts.client_ms),
        ]
    }

    /// Sends `request` for every object, and then waits for the work that the store does after it has answered.
    fn run(&self, request: Request, objects: &Arc<[Object]>) -> Pass {
        let connections = block_on(self.store.connect(REQUESTS_AT_ONCE));
        let client = [std::process::id()];
        let (server_before, client_before) = (processor_seconds(&self.pids), processor_seconds(&client));
        let started = Instant::now();
        block_on(send_all(request, objects, connections));
        let (seconds, count) = (started.elapsed().as_secs_f64(), objects.len() as f64);
        self.wait_until_idle();
        Pass {
            per_second: count / seconds,
            server_ms: (processor_seconds(&self.pids) - server_before) * 1e3 / count,
            client_ms: (processor_seconds(&client) - client_before) * 1e3 / count,
        }
    }

    fn wait_until_idle(&self) {
        rustix::fs::sync();
        let deadline = Instant::now() + IDLE_TIMEOUT;
        while Instant::now() < deadline {
            let before = processor_seconds(&self.pids);
            std::thread::sleep(IDLE_INTERVAL);
            if processor_seconds(&self.pids) - before < IDLE_SHARE * IDLE_INTERVAL.as_secs_f64() {
                return;
            }
        }
        eprintln!(
            "  warning: the servers are still busy after {IDLE_TIMEOUT:?}, which may lower the next figure"
        );
    }
}

/// Each connection takes the next object as soon as its last request is answered.
async fn send_all(request: Request, objects: &Arc<[Object]>, connections: Vec<Connection>) {
    let (next, mut tasks) = (Arc::new(AtomicUsize::new(0)), JoinSet::new());
    for mut connection in connections {
        let (objects, next) = (objects.clone(), next.clone());
        tasks.spawn(async move {
            while let Some(object) = objects.get(next.fetch_add(1, Ordering::Relaxed)) {
                request.send(&mut connection, object).await;
            }
        });
    }
    tasks.join_all().await;
}
