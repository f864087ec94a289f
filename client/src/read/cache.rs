//! A cache of recently requested chunks. It also holds the fetches that are still in flight, so that readers
//! share them.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_transport::Unavailable;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::ChunkSource;
use super::disk_cache::DiskCache;

const PAGE_BYTES: usize = 16 << 20;
const CONTENT_BYTES: usize = 40 << 20;
/// The least that a chunk counts against the cache's size, so that the number of chunks is limited too.
const MIN_WEIGHT: usize = 4 << 10;

/// A cache of chunks, in memory and optionally on disk. Clones share one cache, and any number of versions
/// can use it.
#[derive(Clone, Default)]
pub struct Cache(Arc<CacheState>);

#[derive(Default)]
struct CacheState {
    /// One set of chunks for each [`Pool`].
    recent: Mutex<[Recent; 2]>,
    disk: Option<Arc<DiskCache>>,
    received_bytes: Arc<AtomicU64>,
}

/// The part of the cache that a chunk goes in. Pages have their own part, so that streaming content does not
/// evict them.
#[derive(Clone, Copy)]
pub(super) enum Pool {
    Pages = 0,
    Content = 1,
}

#[derive(Default)]
struct Recent {
    chunks: HashMap<ChunkRef, ChunkFetch>,
    oldest_first: VecDeque<ChunkRef>,
    weight: usize,
}

/// A shared handle to a chunk's fetch. The fetch is cancelled when the last handle is dropped.
#[derive(Clone)]
pub(super) struct ChunkFetch {
    pub chunk: Shared<BoxFuture<'static, Result<Chunk, Unavailable>>>,
    has_failed: Arc<AtomicBool>,
}

impl Cache {
    /// A cache that also keeps up to `bytes` on disk, in an unnamed temporary file in `folder`.
    pub fn with_disk(folder: &Path, bytes: u64) -> io::Result<Self> {
        Ok(Self(Arc::new(CacheState {
            disk: Some(Arc::new(DiskCache::new(folder, bytes)?)),
            ..CacheState::default()
        })))
    }

    /// The total bytes that were not in the cache and had to be fetched.
    pub fn received_bytes(&self) -> u64 {
        self.0.received_bytes.load(Ordering::Relaxed)
    }

    /// Starts fetching the chunk that covers `range`, unless it is already cached or in flight.
    pub(super) fn want(
        &self,
        wanted: ChunkRef,
        range: Range<u64>,
        pool: Pool,
        source: &Arc<dyn ChunkSource>,
    ) -> ChunkFetch {
        let mut pools = self.0.recent.lock();
        let mut known = pools.iter().filter_map(|recent| recent.chunks.get(&wanted));
        if let Some(fetch) = known.find(|fetch| !fetch.has_failed.load(Ordering::Relaxed)) {
            return fetch.clone();
        }
        let fetch = self.start(wanted, range, pool, source.clone());
        pools[pool as usize].insert(wanted, fetch.clone(), [PAGE_BYTES, CONTENT_BYTES][pool as usize]);
        fetch
    }

    fn start(
        &self,
        wanted: ChunkRef,
        range: Range<u64>,
        pool: Pool,
        source: Arc<dyn ChunkSource>,
    ) -> ChunkFetch {
        let (disk, received_bytes) = (self.0.disk.clone(), self.0.received_bytes.clone());
        let has_failed = Arc::new(AtomicBool::new(false));
        let failed = has_failed.clone();
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            if let Some(disk) = &disk
                && let Some(chunk) = disk.get(wanted).await
            {
                return Ok(chunk);
            }
            let chunk = source
                .chunk_at(range, wanted)
                .await
                .inspect_err(|_| failed.store(true, Ordering::Relaxed))?;
            received_bytes.fetch_add(wanted.len.into(), Ordering::Relaxed);
            disk.inspect(|disk| disk.put(chunk.clone()));
            // A page stays cached for longer than the content around it, so it must not keep their receive
            // buffer alive.
            Ok(if matches!(pool, Pool::Pages) { chunk.detach() } else { chunk })
        }));
        // The task can fail to finish only when the runtime shuts down.
        let chunk = task.map(|joined| joined.unwrap_or_else(|_| Err(Unavailable::default())));
        ChunkFetch { chunk: chunk.boxed().shared(), has_failed }
    }
}

impl Recent {
    fn insert(&mut self, chunk: ChunkRef, fetch: ChunkFetch, limit: usize) {
        let weight = |chunk: ChunkRef| MIN_WEIGHT.max(chunk.len as usize);
        if self.chunks.insert(chunk, fetch).is_none() {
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
