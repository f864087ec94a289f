//! One version's stream, read by byte range.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef};
use hydra_protocol::index::{Visit, Walk};
use hydra_protocol::manifest::{Manifest, VersionKey};
use hydra_protocol::trust::Verified;
use hydra_protocol::{Refusal, Status};
use hydra_transport::Sources;

use super::recent::RecentlyUsed;
use crate::decide::view::{EntryState, View};
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::locate::Locator;

const TIMEOUT: Duration = Duration::from_secs(15);
/// Enough for the paths from the root to a few places that are being read.
const MAX_PAGES: usize = 16;
/// A publisher may cut a file into chunks of a byte each; this many are worked on at once.
const MAX_CHUNKS_AT_ONCE: usize = 256;

/// A chunk or an index page, after the bytes of the version that it covers.
type Wanted = (Range<u64>, ChunkRef);

pub(crate) struct OpenVersion {
    pub key: VersionKey,
    pub manifest: Verified<Manifest>,
    decisions: Arc<Decisions>,
    disk: Disk,
    locator: Arc<Locator>,
    sources: Arc<Sources>,
    pages: RecentlyUsed<ChunkId, Bytes>,
}

impl OpenVersion {
    pub(super) fn new(
        decisions: Arc<Decisions>,
        disk: Disk,
        locator: Arc<Locator>,
        manifest: Verified<Manifest>,
    ) -> Self {
        let (key, sources) = (manifest.signed().key(), locator.sources(&[], TIMEOUT));
        if manifest.signed().extents().is_some() {
            locator.add_extents(&key, &sources);
        }
        Self { key, manifest, decisions, disk, locator, sources, pages: RecentlyUsed::new(MAX_PAGES) }
    }

    /// Whether this node holds all of it.
    pub fn is_held(&self) -> bool {
        if self.manifest.signed().extents().is_some() {
            return false;
        }
        let entry = self.decisions.catalogue().entry(&self.key);
        entry.is_ok_and(|entry| entry.is_some_and(|entry| entry.is_kept_by(self.decisions.me())))
    }

    /// The bytes in `range`, in pieces, all of them in memory at once.
    pub async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>, Refusal> {
        let (mut pieces, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let (mut start, wanted) = self.locate(at..range.end).await?;
            for chunk in self.chunks(wanted).await? {
                let end = start + chunk.len() as u64;
                pieces.push(chunk.slice((at - start) as usize..(end.min(range.end) - start) as usize));
                (at, start) = (end, end);
            }
        }
        Ok(pieces)
    }

    /// The first chunks that `range` touches, and where in the file the first of them starts.
    async fn locate(&self, range: Range<u64>) -> Result<(u64, Vec<Wanted>), Refusal> {
        let mut walk = Walk::starting_at(self.manifest.root_entry(), range.start);
        let (mut chunks, mut len) = (Vec::new(), 0);
        while chunks.len() < MAX_CHUNKS_AT_ONCE && (chunks.is_empty() || walk.skipped() + len < range.end) {
            match walk.next() {
                Some(Visit::Page(entry)) => {
                    walk.enter(entry, &self.page((walk.visited(), entry.chunk)).await?)?
                }
                Some(Visit::Content(chunk)) => {
                    len += u64::from(chunk.len);
                    chunks.push((walk.visited(), chunk));
                }
                None => return Err(Status::BadRequest.because("the range is past the end of the file")),
            }
        }
        Ok((walk.skipped(), chunks))
    }

    async fn page(&self, (range, chunk): Wanted) -> Result<Bytes, Refusal> {
        if let Some(page) = self.pages.get(&chunk.id) {
            return Ok(page);
        }
        let page = self.chunks(vec![(range, chunk)]).await?.remove(0);
        Ok(self.pages.get_or_insert(chunk.id, || page))
    }

    async fn chunks(&self, wanted: Vec<Wanted>) -> Result<Vec<Bytes>, Refusal> {
        let on_disk = self.disk.run(move |store| {
            // Whatever is wrong with this disk, another holder may have the chunk.
            let read = |(range, chunk): Wanted| {
                let stored = store.chunk(chunk.id).ok().flatten();
                stored.and_then(|bytes| Chunk::verify(chunk, bytes)).ok_or((range, chunk))
            };
            Ok(wanted.into_iter().map(read).collect::<Vec<_>>())
        });
        let found = on_disk.await?;
        if found.iter().any(Result::is_err) {
            self.find_holders()?;
        }
        let complete = async |found: Result<Chunk, Wanted>| match found {
            Ok(chunk) => Ok(chunk),
            Err((range, lacking)) => self.sources.chunk_at(range, lacking).await,
        };
        let chunks = try_join_all(found.into_iter().map(complete)).await;
        let chunks = chunks.map_err(|cause| Status::NodeDisconnect.because(cause))?;
        Ok(chunks.iter().map(|chunk| chunk.bytes().clone()).collect())
    }

    /// The holders are looked up again for each read, because they can change during a long download.
    fn find_holders(&self) -> Result<(), Refusal> {
        if self
            .decisions
            .catalogue()
            .version(&self.key)?
            .is_none_or(|version| version.as_version().is_in_trash())
        {
            return Err(Status::NotFound.because("the file has been deleted"));
        }
        self.locator.add_current(&self.key, &self.sources);
        Ok(())
    }
}
