//! Reading any range of a version's stream, using its index and the cache.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use hydra_ndn::tlv::DecodeError;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::index::{IndexEntry, Visit, Walk};
use hydra_protocol::tree::{Member, Stream, TreeError};
use hydra_transport::Window;
use parking_lot::Mutex;

use super::cache::{ChunkFetch, Pool};
use super::{Cache, ChunkSource};
use crate::Error;

pub(crate) struct Reader {
    root: IndexEntry,
    source: Arc<dyn ChunkSource>,
    cache: Cache,
    /// The cache's count of received bytes at the last call of `take_received_bytes`.
    reported_bytes: AtomicU64,
    /// For each [`Pool`], the offset and the reference of the chunk that was found last. Consecutive small
    /// files often lie in the same chunk.
    last: Mutex<[Option<(u64, ChunkRef)>; 2]>,
}

/// A range whose chunks are being fetched.
pub(crate) struct Pending {
    chunks: Vec<(ChunkRef, ChunkFetch)>,
    /// Where the range lies in those chunks.
    within: Range<usize>,
}

impl Reader {
    pub fn new(root: IndexEntry, source: Arc<dyn ChunkSource>, cache: Cache) -> Self {
        Self { root, source, reported_bytes: cache.received_bytes().into(), cache, last: Mutex::default() }
    }

    /// The bytes that were fetched since the last call, or else since the version was opened.
    pub fn take_received_bytes(&self) -> u64 {
        let received = self.cache.received_bytes();
        received.saturating_sub(self.reported_bytes.swap(received, Ordering::Relaxed))
    }

    pub fn window(&self) -> Window {
        self.source.window()
    }

    /// Starts fetching a range of the body.
    pub async fn start(&self, range: Range<u64>) -> Result<Pending, Error> {
        self.start_on(Pool::Content, range).await
    }

    /// Starts fetching a range of the table.
    pub async fn start_pages(&self, range: Range<u64>) -> Result<Pending, Error> {
        self.start_on(Pool::Pages, range).await
    }

    async fn start_on(&self, pool: Pool, range: Range<u64>) -> Result<Pending, Error> {
        let last = self.last.lock()[pool as usize];
        let (start, chunks) = match last {
            _ if range.is_empty() => (range.start, Vec::new()),
            Some((start, chunk)) if start <= range.start && range.end <= start + u64::from(chunk.len) => {
                (start, vec![chunk])
            }
            _ => self.locate(pool, &range).await?,
        };
        let want = |end: &mut u64, chunk: ChunkRef| {
            let start = std::mem::replace(end, *end + u64::from(chunk.len));
            Some((chunk, self.cache.want(chunk, start..*end, pool, &self.source)))
        };
        Ok(Pending {
            chunks: chunks.into_iter().scan(start, want).collect(),
            within: (range.start - start) as usize..(range.end.max(range.start) - start) as usize,
        })
    }

    /// The chunks that `range` touches, and where the first of them starts.
    async fn locate(&self, pool: Pool, range: &Range<u64>) -> Result<(u64, Vec<ChunkRef>), Error> {
        let (mut walk, mut chunks, mut len) = (Walk::starting_at(self.root, range.start), Vec::new(), 0);
        while chunks.is_empty() || walk.skipped() + len < range.end {
            match walk.next() {
                Some(Visit::Page(entry)) => {
                    let page =
                        self.cache.want(entry.chunk, walk.visited(), Pool::Pages, &self.source).chunk.await?;
                    walk.enter(entry, page.bytes()).map_err(TreeError::from)?;
                }
                Some(Visit::Content(chunk)) => {
                    self.last.lock()[pool as usize] = Some((walk.skipped() + len, chunk));
                    len += u64::from(chunk.len);
                    chunks.push(chunk);
                }
                None => return Err(TreeError::from(DecodeError::Truncated).into()),
            }
        }
        Ok((walk.skipped(), chunks))
    }
}

impl Stream for Reader {
    type Error = Error;

    async fn read(&self, range: Range<u64>) -> Result<Bytes, Error> {
        self.start_pages(range).await?.bytes().await
    }
}

impl Pending {
    /// The chunks that this holds in memory.
    pub fn chunks(&self) -> impl Iterator<Item = ChunkRef> {
        self.chunks.iter().map(|(chunk, _)| *chunk)
    }

    pub async fn bytes(self) -> Result<Bytes, Error> {
        let Self { chunks, within } = self;
        if let [(_, only)] = &chunks[..] {
            return Ok(only.chunk.clone().await?.bytes().slice(within));
        }
        let (mut bytes, mut skip) = (Vec::with_capacity(within.len()), within.start);
        for (_, fetch) in chunks {
            let chunk = fetch.chunk.await?;
            let rest = &chunk.bytes()[std::mem::take(&mut skip)..];
            bytes.extend_from_slice(&rest[..rest.len().min(within.len() - bytes.len())]);
        }
        Ok(bytes.into())
    }

    /// Waits for the chunks, and returns the plain text of `piece`. This range must be the piece's body.
    pub async fn piece(self, piece: &Member) -> Result<Chunk, Error> {
        match &self.chunks[..] {
            // The chunk is the piece itself, and has already been checked against the same hash.
            [(chunk, only)] if *chunk == piece.plain() => Ok(only.chunk.clone().await?),
            _ => Ok(piece.open_piece(self.bytes().await?)?),
        }
    }
}
