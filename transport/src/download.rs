//! Downloading a file: walking its index, fetching its chunks, and passing them to a sink in order.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::tlv::DecodeError;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::index::{IndexEntry, Page, Visit, Walk};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::trust::Verified;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::budget::BUDGET_BYTES;
use crate::{Sources, Unavailable};

const MAX_CHUNKS_AHEAD: usize = 2048;
/// How many index pages are fetched before they are needed. A page that is requested only when it is needed
/// waits behind the whole window, and the download then stalls. A page lists about 20 MB, and some list far
/// less.
const PAGES_AHEAD: usize = 8;
/// The sink's thread sleeps until this many chunks have arrived, because waking it costs more than handling a
/// chunk.
const CHUNKS_PER_WAKE: usize = 16;

/// The destination of a download. Its methods run on a thread of their own, and may block.
pub trait Sink: Send + 'static {
    /// The most bytes that may be in flight or waiting for an earlier chunk. Up to this limit, the window follows
    /// the rate and the round trip of the paths to the holders. All downloads of one [`Network`](crate::Network)
    /// share 64 MiB, so the window may be smaller while others run.
    fn window_bytes(&self) -> usize {
        BUDGET_BYTES
    }

    /// The window on a path that needs less, or that has not been measured yet. It keeps chunks arriving while the
    /// sink or a holder waits for its disk. [`Self::window_bytes`] and the shared limit come first.
    fn min_window_bytes(&self) -> usize {
        32 << 20
    }

    /// Returns an index page that the sink already has, so that it need not be fetched.
    fn page(&mut self, _page: ChunkRef) -> io::Result<Option<Bytes>> {
        Ok(None)
    }

    /// Receives an index page that was fetched. A sink that does not keep pages can ignore it.
    fn put_page(&mut self, _page: &Chunk) -> io::Result<()> {
        Ok(())
    }

    /// Whether the sink already has the chunk that belongs at `offset`. If so, the chunk is not fetched.
    fn has(&mut self, offset: u64, chunk: ChunkRef) -> io::Result<bool>;

    /// Receives the chunk that belongs at `offset`. Offsets increase from one call to the next.
    fn put(&mut self, offset: u64, chunk: &Chunk) -> io::Result<()>;

    /// Called once, after the last chunk.
    fn finish(&mut self) -> io::Result<()>;
}

/// Why a download stopped.
#[derive(Debug, thiserror::Error)]
pub enum DownloadError {
    /// No holder supplied a chunk.
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    /// The publisher signed an index that breaks the format's rules.
    #[error(transparent)]
    BadIndex(#[from] DecodeError),
    /// The sink failed.
    #[error(transparent)]
    Sink(#[from] io::Error),
}

/// Fetches and verifies every chunk of a version that `sink` lacks, and passes it to `sink`. Dropping the
/// future stops the download.
pub async fn download<S: Sink>(
    sources: Arc<Sources>,
    manifest: &Verified<Manifest>,
    sink: S,
) -> Result<S, DownloadError> {
    download_walk(sources, Walk::new(manifest.root_entry()), manifest.size, sink).await
}

/// Like [`download`], for what a holder of the manifest stores. That leaves out the extents of a spread version.
pub async fn download_copy<S: Sink>(
    sources: Arc<Sources>,
    manifest: &Verified<Manifest>,
    sink: S,
) -> Result<S, DownloadError> {
    download_walk(sources, manifest.signed().stored_walk(), manifest.size, sink).await
}

async fn download_walk<S: Sink>(
    sources: Arc<Sources>,
    walk: Walk,
    size: u64,
    mut sink: S,
) -> Result<S, DownloadError> {
    let downloader = Downloader { sources, size, runtime: Handle::current(), stop: CancellationToken::new() };
    let _stop_on_drop = downloader.stop.clone().drop_guard();
    let thread = tokio::task::spawn_blocking(move || downloader.run(walk, &mut sink).map(|()| sink));
    thread.await.map_err(io::Error::from)?
}

struct Downloader {
    sources: Arc<Sources>,
    /// The most bytes that the walk can visit.
    size: u64,
    runtime: Handle,
    stop: CancellationToken,
}

type Fetching<T = Chunk> = AbortOnDropHandle<Result<T, Unavailable>>;

/// The index pages that were requested before they were needed. Each may bring its first child with it.
type PagesAhead = HashMap<ChunkRef, Fetching<(Chunk, Option<Chunk>)>>;

impl Downloader {
    fn run(&self, mut walk: Walk, sink: &mut impl Sink) -> Result<(), DownloadError> {
        let mut ahead: VecDeque<(u64, Fetching)> = VecDeque::new();
        let (mut window, mut pages) = (self.sources.window(), PagesAhead::new());
        // A small download wants no more than its size, so that it leaves the budget to the others.
        let size = self.size.try_into().unwrap_or(usize::MAX);
        loop {
            window.follow_paths(sink.min_window_bytes(), sink.window_bytes().min(size));
            while window.has_room() && ahead.len() < MAX_CHUNKS_AHEAD {
                match walk.next() {
                    _ if self.stop.is_cancelled() => return Err(stopped()),
                    Some(Visit::Page(entry)) => {
                        walk.enter(entry, &self.page(entry.chunk, walk.visited(), &mut pages, sink)?)?;
                        for (page, range) in walk.pages_ahead_with_ranges().take(PAGES_AHEAD) {
                            if !pages.contains_key(&page) && sink.page(page)?.is_none() {
                                pages.insert(page, self.start_page(page, range));
                            }
                        }
                    }
                    Some(Visit::Content(chunk)) => {
                        let range = walk.visited();
                        if !sink.has(range.start, chunk)? {
                            ahead.push_back((range.start, self.start(chunk, range)));
                            window.hold(chunk.len as usize);
                        }
                    }
                    None => break,
                }
            }
            if ahead.is_empty() {
                return Ok(sink.finish()?);
            }
            let batch = ahead.drain(..ahead.len().min(CHUNKS_PER_WAKE));
            // Waiting for the last chunk first saves wake-ups, because the others have usually arrived by
            // then.
            let fetched: Vec<_> = batch.rev().map(|(at, fetching)| (at, self.wait(fetching))).collect();
            for (at, chunk) in fetched.into_iter().rev() {
                let chunk = chunk?;
                sink.put(at, &chunk)?;
                window.release(chunk.bytes().len());
            }
        }
    }

    fn page(
        &self,
        page: ChunkRef,
        range: Range<u64>,
        ahead: &mut PagesAhead,
        sink: &mut impl Sink,
    ) -> Result<Bytes, DownloadError> {
        let started = ahead.remove(&page);
        if let Some(bytes) = sink.page(page)? {
            return Ok(bytes);
        }
        let (fetched, child) = match started {
            Some(started) => self.wait(started)?,
            None => (self.wait(self.start(page, range))?, None),
        };
        if let Some(child) = child {
            ahead.insert(child.reference(), self.spawn(std::future::ready(Ok((child, None)))));
        }
        sink.put_page(&fetched)?;
        Ok(fetched.bytes().clone())
    }

    fn start(&self, chunk: ChunkRef, range: Range<u64>) -> Fetching {
        let sources = self.sources.clone();
        self.spawn(async move { sources.chunk_at(range, chunk).await })
    }

    /// A page of level 1 begins every extent. Its first child is fetched with it, because the download would
    /// otherwise stall there.
    fn start_page(&self, page: ChunkRef, range: Range<u64>) -> Fetching<(Chunk, Option<Chunk>)> {
        let sources = self.sources.clone();
        self.spawn(async move {
            let fetched = sources.chunk_at(range.clone(), page).await?;
            let decoded = Page::decode(fetched.bytes(), range.end - range.start).ok();
            let first = decoded.filter(|page| page.level == 1).and_then(|page| page.entries.first().copied());
            let Some(IndexEntry { chunk, span }) = first else { return Ok((fetched, None)) };
            Ok((fetched, sources.chunk_at(range.start..range.start + span, chunk).await.ok()))
        })
    }

    fn spawn<T: Send + 'static>(
        &self,
        fetch: impl Future<Output = Result<T, Unavailable>> + Send + 'static,
    ) -> Fetching<T> {
        AbortOnDropHandle::new(self.runtime.spawn(fetch))
    }

    fn wait<T>(&self, fetching: Fetching<T>) -> Result<T, DownloadError> {
        let joined = self.runtime.block_on(self.stop.run_until_cancelled(fetching)).ok_or_else(stopped)?;
        Ok(joined.map_err(io::Error::from)??)
    }
}

fn stopped() -> DownloadError {
    io::Error::from(io::ErrorKind::Interrupted).into()
}
