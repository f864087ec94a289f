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
use crate::source::{Miss, Source};

/// If a holder answers faster than this, neighbours are not asked first.
const FAR: Duration = Duration::from_millis(5);
const MAX_NEIGHBOURS: usize = 8;
/// After this many misses in a row, a neighbour is asked for only one chunk in [`SPOT_CHECK`], until it has
/// one.
const MAX_MISSES: u32 = 256;
const SPOT_CHECK: u32 = 16;
/// A chunk that no node has, so a request for it measures the round trip with one small packet.
const PING: ChunkRef = ChunkRef { id: ChunkId([0; 32]), len: 1 };

#[derive(Default)]
pub(crate) struct Neighbours {
    all: Mutex<Vec<Arc<Neighbour>>>,
    surveyed: OnceCell<()>,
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
    pub async fn ask_the_near(&self, names: &Names, wanted: ChunkRef, holders: Duration) -> Option<Chunk> {
        if holders < FAR {
            return None;
        }
        self.surveyed.get_or_init(|| self.survey(names, holders)).await;
        let is_worth_it = |neighbour: &Neighbour| {
            let is_near = neighbour.source.distance().is_some_and(|distance| distance * 2 < holders);
            let misses = neighbour.misses.fetch_add(1, Ordering::Relaxed);
            is_near && (misses < MAX_MISSES || misses.is_multiple_of(SPOT_CHECK))
        };
        self.ask(names, wanted, is_worth_it).await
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
                Err(Miss::Down(cause)) => *neighbour.source.failure.lock() = Some(cause),
                Err(Miss::Useless(_)) => {}
            }
        }
        None
    }

    /// Measures each neighbour's response time. Each is asked twice, because the first answer includes the
    /// time to connect.
    async fn survey(&self, names: &Names, holders: Duration) {
        let all = self.all.lock().clone();
        let ping = async |neighbour: Arc<Neighbour>| {
            for _ in 0..2 {
                let _measured = neighbour.source.fetch(names, PING, false).await;
            }
        };
        let _or_they_are_not_near = timeout(holders, join_all(all.into_iter().map(ping))).await;
    }
}
