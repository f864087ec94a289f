//! One version's stream, read by byte range.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef};
use hydra_protocol::index::{Entry, Visit, Walk};
use hydra_protocol::manifest::{Manifest, VersionKey};
use hydra_protocol::trust::Verified;
use hydra_protocol::{Refusal, Status};
use hydra_transport::Sources;
use parking_lot::Mutex;

use super::make_room;
use crate::decide::view::CopyState;
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(15);
/// Enough for the paths from the root to a few places that are being read.
const MAX_PAGES: usize = 16;
/// A publisher may cut a file into chunks of a byte each; this many are worked on at once.
const MAX_CHUNKS_AT_ONCE: usize = 256;

pub(crate) struct OpenVersion {
    pub key: VersionKey,
    pub manifest: Verified<Manifest>,
    sources: Arc<Sources>,
    pages: Mutex<HashMap<ChunkId, (Instant, Bytes)>>,
}

impl OpenVersion {
    pub(super) fn new(node: &Node, key: VersionKey, manifest: Verified<Manifest>) -> Self {
        let sources = Sources::new(node.network.clone(), &[], PATIENCE);
        Self { key, manifest, sources, pages: Mutex::default() }
    }

    /// Whether this node is one of its holders.
    pub fn is_held(&self, node: &Node) -> bool {
        let core = node.core();
        core.view().version(&self.key).and_then(|version| version.state_at(node.me()))
            == Some(CopyState::Stored)
    }

    /// The bytes in `range`, in pieces, all of them in memory at once.
    pub async fn read(&self, node: &Node, range: Range<u64>) -> Result<Vec<Bytes>, Refusal> {
        let (mut pieces, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let (mut start, wanted) = self.locate(node, at..range.end).await?;
            for chunk in self.chunks(node, wanted).await? {
                let end = start + chunk.len() as u64;
                pieces.push(chunk.slice((at - start) as usize..(end.min(range.end) - start) as usize));
                (at, start) = (end, end);
            }
        }
        Ok(pieces)
    }

    /// The first chunks that `range` touches, and where in the file the first of them starts.
    async fn locate(&self, node: &Node, range: Range<u64>) -> Result<(u64, Vec<ChunkRef>), Refusal> {
        let mut walk = Walk::starting_at(self.manifest.root_entry(), range.start);
        let (mut chunks, mut len) = (Vec::new(), 0);
        while chunks.len() < MAX_CHUNKS_AT_ONCE && (chunks.is_empty() || walk.skipped() + len < range.end) {
            match walk.next() {
                Some(Visit::Page(entry)) => walk.enter(entry, &self.page(node, entry).await?)?,
                Some(Visit::Content(chunk)) => {
                    len += u64::from(chunk.len);
                    chunks.push(chunk);
                }
                None => return Err(Status::BadRequest.because("the range is past the end of the file")),
            }
        }
        Ok((walk.skipped(), chunks))
    }

    async fn page(&self, node: &Node, Entry { chunk, .. }: Entry) -> Result<Bytes, Refusal> {
        if let Some((used, page)) = self.pages.lock().get_mut(&chunk.id) {
            *used = Instant::now();
            return Ok(page.clone());
        }
        let page = self.chunks(node, vec![chunk]).await?.remove(0);
        let mut pages = self.pages.lock();
        make_room(&mut pages, MAX_PAGES);
        pages.insert(chunk.id, (Instant::now(), page.clone()));
        Ok(page)
    }

    async fn chunks(&self, node: &Node, wanted: Vec<ChunkRef>) -> Result<Vec<Bytes>, Refusal> {
        let on_disk = node.on_disk(move |store| {
            // Whatever is wrong with this disk, another holder may have the chunk.
            let read = |chunk: ChunkRef| {
                let stored = store.chunk(chunk.id).ok().flatten();
                stored.and_then(|bytes| Chunk::verify(chunk, bytes)).ok_or(chunk)
            };
            Ok(wanted.into_iter().map(read).collect::<Vec<_>>())
        });
        let found = on_disk.await?;
        if found.iter().any(Result::is_err) {
            self.find_holders(node)?;
        }
        let complete = async |found: Result<Chunk, ChunkRef>| match found {
            Ok(chunk) => Ok(chunk),
            Err(lacking) => self.sources.chunk(lacking).await,
        };
        let chunks = try_join_all(found.into_iter().map(complete)).await;
        let chunks = chunks.map_err(|cause| Status::NodeDisconnect.because(cause))?;
        Ok(chunks.iter().map(|chunk| chunk.bytes().clone()).collect())
    }

    /// Asked anew for each read, since a long one can outlast a repair.
    fn find_holders(&self, node: &Node) -> Result<(), Refusal> {
        if node.core().view().version(&self.key).is_none() {
            return Err(Status::NotFound.because("the file has been deleted"));
        }
        node.find_sources(&self.key, &self.sources);
        Ok(())
    }
}
