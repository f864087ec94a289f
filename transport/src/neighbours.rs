//! Neighbours: nodes that do not hold a version, but may have some of its chunks as parts of other versions.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use hydra_protocol::Names;
use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::timeout;

use crate::Peer;
use crate::source::{Source, SourceError};

/// If a holder answers faster than this, neighbours are not asked first.
const NEAR_ENOUGH: Duration = Duration::from_millis(5);
const MAX_NEIGHBOURS: usize = 8;
/// After this many misses in a row, a neighbour is asked for only one chunk in [`RETRY_EVERY_CHUNKS`], until it has
/// one.
const MAX_MISSES: u32 = 256;
const RETRY_EVERY_CHUNKS: u32 = 16;
/// A chunk that no node has, so a request for it measures the round trip with one small packet.
const PING: ChunkRef = ChunkRef { id: ChunkId([0; 32]), len: 1 };

#[derive(Default)]
pub(crate) struct Neighbours {
    all: Mutex<Vec<Arc<Neighbour>>>,
    measured: OnceCell<()>,
}

struct Neighbour {
    source: Arc<Source>,
    misses: AtomicU32,
}

impl Neighbours {
    pub fn add(&self, peers: impl Iterator<Item = Arc<Peer>>) {
        let mut all = self.all.lock();
        for peer in peers {
            if all.len() < MAX_NEIGHBOURS && all.iter().all(|known| known.source.peer.name() != peer.name()) {
                all.push(Arc::new(Neighbour { source: Source::new(peer), misses: AtomicU32::new(0) }));
            }
        }
    }

    /// Asks the neighbours whose response time is less than half of `holders`, the response time of the
    /// nearest holder.
    pub async fn ask_nearby(&self, names: &Names, wanted: ChunkRef, holders: Duration) -> Option<Chunk> {
        if holders < NEAR_ENOUGH {
            return None;
        }
        self.measured.get_or_init(|| self.measure_round_trips(names, holders)).await;
        let should_ask = |neighbour: &Neighbour| {
            let is_near = neighbour.source.round_trip().is_some_and(|round_trip| round_trip * 2 < holders);
            let misses = neighbour.misses.fetch_add(1, Ordering::Relaxed);
            is_near && (misses < MAX_MISSES || misses.is_multiple_of(RETRY_EVERY_CHUNKS))
        };
        self.ask(names, wanted, should_ask).await
    }

    /// Asks every neighbour. This is the last resort when no holder has the chunk.
    pub async fn ask_all(&self, names: &Names, wanted: ChunkRef) -> Option<Chunk> {
        self.ask(names, wanted, |_| true).await
    }

    async fn ask(
        &self,
        names: &Names,
        wanted: ChunkRef,
        which: impl Fn(&Neighbour) -> bool,
    ) -> Option<Chunk> {
        let mut asked: Vec<_> =
            self.all.lock().iter().filter(|one| one.source.is_up() && which(one)).cloned().collect();
        asked.sort_by_cached_key(|neighbour| neighbour.source.expected());
        for neighbour in asked {
            match neighbour.source.fetch(names, wanted, false).await {
                Ok(chunk) => {
                    neighbour.misses.store(0, Ordering::Relaxed);
                    return Some(chunk);
                }
                Err(SourceError::Down(cause)) => *neighbour.source.failure.lock() = Some(cause),
                Err(SourceError::NotSupplied(_)) => {}
            }
        }
        None
    }

    /// Measures each neighbour's response time. Each is asked twice, because the first answer includes the
    /// time to connect.
    async fn measure_round_trips(&self, names: &Names, holders: Duration) {
        let all = self.all.lock().clone();
        let ping = async |neighbour: Arc<Neighbour>| {
            for _ in 0..2 {
                let _ = neighbour.source.fetch(names, PING, false).await;
            }
        };
        // A neighbour that has not answered by then is no nearer than the holders.
        let _ = timeout(holders, join_all(all.into_iter().map(ping))).await;
    }
}
