//! The chunks that were lately wanted, whether they have come or are still on their way.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_transport::Unavailable;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::Supply;
use super::spill::Spill;

const PAGE_BYTES: usize = 16 << 20;
const CONTENT_BYTES: usize = 40 << 20;
/// What even the smallest chunk is counted as, so that their number has a bound too.
const MIN_WEIGHT: usize = 4 << 10;

/// Chunks by hash, in memory and optionally on disk. Clones share it, and so may any number of versions.
#[derive(Clone, Default)]
pub struct Cache(Arc<Shelves>);

#[derive(Default)]
struct Shelves {
    /// By [`Shelf`].
    recent: Mutex<[Recent; 2]>,
    spill: Option<Arc<Spill>>,
    received_bytes: Arc<AtomicU64>,
}

/// Pages have their own room, so that the content which streams past does not push them out.
#[derive(Clone, Copy)]
pub(super) enum Shelf {
    Pages = 0,
    Content = 1,
}

#[derive(Default)]
struct Recent {
    chunks: HashMap<ChunkRef, Coming>,
    oldest_first: VecDeque<ChunkRef>,
    weight: usize,
}

/// A chunk that is being fetched, for as long as anyone holds this.
#[derive(Clone)]
pub(super) struct Coming {
    pub chunk: Shared<BoxFuture<'static, Result<Chunk, Unavailable>>>,
    has_failed: Arc<AtomicBool>,
}

impl Cache {
    /// One that also keeps up to `bytes` in a nameless file in `folder`.
    pub fn with_disk(folder: &Path, bytes: u64) -> io::Result<Self> {
        Ok(Self(Arc::new(Shelves {
            spill: Some(Arc::new(Spill::new(folder, bytes)?)),
            ..Shelves::default()
        })))
    }

    /// The bytes that it lacked, and that were fetched.
    pub fn received_bytes(&self) -> u64 {
        self.0.received_bytes.load(Ordering::Relaxed)
    }

    /// Starts fetching a chunk, unless it is here or on its way.
    pub(super) fn want(&self, wanted: ChunkRef, shelf: Shelf, supply: &Arc<dyn Supply>) -> Coming {
        let mut shelves = self.0.recent.lock();
        let mut known = shelves.iter().filter_map(|recent| recent.chunks.get(&wanted));
        if let Some(coming) = known.find(|coming| !coming.has_failed.load(Ordering::Relaxed)) {
            return coming.clone();
        }
        let coming = self.start(wanted, shelf, supply.clone());
        shelves[shelf as usize].insert(wanted, coming.clone(), [PAGE_BYTES, CONTENT_BYTES][shelf as usize]);
        coming
    }

    fn start(&self, wanted: ChunkRef, shelf: Shelf, supply: Arc<dyn Supply>) -> Coming {
        let (spill, received_bytes) = (self.0.spill.clone(), self.0.received_bytes.clone());
        let has_failed = Arc::new(AtomicBool::new(false));
        let failed = has_failed.clone();
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            if let Some(spill) = &spill
                && let Some(chunk) = spill.get(wanted).await
            {
                return Ok(chunk);
            }
            let chunk = supply.chunk(wanted).await.inspect_err(|_| failed.store(true, Ordering::Relaxed))?;
            received_bytes.fetch_add(wanted.len.into(), Ordering::Relaxed);
            spill.inspect(|spill| spill.put(chunk.clone()));
            // A page outlasts the content that came with it.
            Ok(if matches!(shelf, Shelf::Pages) { chunk.detach() } else { chunk })
        }));
        // The task ends early only with the runtime.
        let chunk = task.map(|joined| joined.unwrap_or_else(|_| Err(Unavailable::default())));
        Coming { chunk: chunk.boxed().shared(), has_failed }
    }
}

impl Recent {
    fn insert(&mut self, chunk: ChunkRef, coming: Coming, limit: usize) {
        let weight = |chunk: ChunkRef| MIN_WEIGHT.max(chunk.len as usize);
        if self.chunks.insert(chunk, coming).is_none() {
            self.oldest_first.push_back(chunk);
            self.weight += weight(chunk);
        }
        while self.weight > limit
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.chunks.remove(&oldest);
            self.weight -= weight(oldest);
        }
    }
}

impl std::fmt::Debug for Cache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cache").finish_non_exhaustive()
    }
}
