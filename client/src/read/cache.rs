//! A cache of recently requested chunks. It also holds the fetches that are still in flight, so that readers
//! share them.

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
/// The least that a chunk counts against the cache's size, so that the number of chunks is limited too.
const MIN_WEIGHT: usize = 4 << 10;

/// A cache of chunks, in memory and optionally on disk. Clones share one cache, and any number of versions
/// can use it.
#[derive(Clone, Default)]
pub struct Cache(Arc<Shelves>);

#[derive(Default)]
struct Shelves {
    /// One set of chunks for each [`Pool`].
    recent: Mutex<[Recent; 2]>,
    spill: Option<Arc<Spill>>,
    received_bytes: Arc<AtomicU64>,
}

/// The part of the cache that a chunk goes in. Pages have their own part, so that streaming content does not
/// evict them.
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

/// A shared handle to a chunk's fetch. The fetch is cancelled when the last handle is dropped.
#[derive(Clone)]
pub(super) struct Coming {
    pub chunk: Shared<BoxFuture<'static, Result<Chunk, Unavailable>>>,
    has_failed: Arc<AtomicBool>,
}

impl Cache {
    /// A cache that also keeps up to `bytes` on disk, in an unnamed temporary file in `folder`.
    pub fn with_disk(folder: &Path, bytes: u64) -> io::Result<Self> {
        Ok(Self(Arc::new(Shelves {
            spill: Some(Arc::new(Spill::new(folder, bytes)?)),
            ..Shelves::default()
        })))
    }

    /// The total bytes that were not in the cache and had to be fetched.
    pub fn received_bytes(&self) -> u64 {
        self.0.received_bytes.load(Ordering::Relaxed)
    }

    /// Starts fetching a chunk, unless it is already cached or in flight.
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
            // A page stays cached for longer than the content around it, so it must not keep their receive
            // buffer alive.
            Ok(if matches!(shelf, Shelf::Pages) { chunk.detach() } else { chunk })
        }));
        // The task can fail to finish only when the runtime shuts down.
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
