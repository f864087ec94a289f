//! Checking one thing that has holders of its own: a whole version, the top of a spread one, or an extent.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{TryStreamExt, stream};
use hydra_protocol::Status;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::index::{IndexEntry, Page, Visit, Walk};
use hydra_transport::Peer;
use parking_lot::Mutex;

use super::challenger::{Challenger, NotSupplied};
use super::report::{HolderProof, Verdict};
use super::sample::RandomSample;
use crate::Error;

const CHUNKS_AT_ONCE: usize = 128;

pub(super) struct Part<'a> {
    challenger: &'a Challenger,
    /// Where in the version the part begins.
    start: u64,
    holders: Vec<Arc<Peer>>,
    result: Mutex<PartResult>,
}

pub(super) struct PartResult {
    pub holders: Vec<HolderResult>,
    pub unavailable_bytes: u64,
}

pub(super) struct HolderResult {
    pub proof: HolderProof,
    /// Where in the version the latest chunk that failed begins.
    pub failed_at: Option<u64>,
}

impl<'a> Part<'a> {
    pub fn new(challenger: &'a Challenger, start: u64, holders: Vec<Arc<Peer>>) -> Self {
        let unasked =
            |peer: &Arc<Peer>| HolderResult { proof: HolderProof::new(peer.name().clone()), failed_at: None };
        let result = PartResult { holders: holders.iter().map(unasked).collect(), unavailable_bytes: 0 };
        Self { challenger, start, holders, result: Mutex::new(result) }
    }

    /// Asks every holder for about `count` random chunks below `root`, and for the index pages above them.
    pub async fn check(&self, root: IndexEntry, count: u64) -> Result<(), Error> {
        let sample = &RandomSample::new(root.span, count);
        let chunks = stream::try_unfold(Walk::new(root), |mut walk| async move {
            while let Some(visit) = walk.next() {
                match visit {
                    _ if !sample.touches(&walk.visited()) => {}
                    Visit::Page(entry) => _ = self.enter(&mut walk, entry).await?,
                    Visit::Content(chunk) => return Ok(Some(((chunk, walk.visited()), walk))),
                }
            }
            Ok(None)
        });
        let ask = |(chunk, range)| async move {
            self.ask_all(chunk, range).await;
            Ok(())
        };
        chunks.try_for_each_concurrent(CHUNKS_AT_ONCE, ask).await
    }

    /// Asks every holder for the page that `walk` has come to, and descends into it if any supplies it.
    pub async fn enter(&self, walk: &mut Walk, entry: IndexEntry) -> Result<Option<Page>, Error> {
        let Some(page) = self.ask_all(entry.chunk, walk.visited()).await else { return Ok(None) };
        let entered = walk.enter(entry, page.bytes()).and_then(|()| Page::decode(page.bytes(), entry.span));
        entered.map(Some).map_err(|cause| Error::Untrusted(Status::BadRequest.because(cause)))
    }

    pub fn finish(self) -> PartResult {
        self.result.into_inner()
    }

    /// `range` is what the chunk covers, counted from the beginning of the part.
    async fn ask_all(&self, wanted: ChunkRef, range: Range<u64>) -> Option<Chunk> {
        let range = self.start + range.start..self.start + range.end;
        let ask = |(place, holder): (usize, _)| self.ask_one(place, holder, wanted, &range);
        let answers =
            join_all(self.holders.iter().map(Arc::as_ref).enumerate().map(ask).collect::<Vec<_>>()).await;
        let chunk = answers.into_iter().flatten().next();
        if chunk.is_none() {
            self.result.lock().unavailable_bytes += range.end - range.start;
        }
        chunk
    }

    async fn ask_one(
        &self,
        place: usize,
        holder: &Peer,
        wanted: ChunkRef,
        range: &Range<u64>,
    ) -> Option<Chunk> {
        let answer = self.challenger.ask(holder, wanted).await;
        let HolderResult { proof, failed_at } = &mut self.result.lock().holders[place];
        let problem = match answer {
            Ok(chunk) => {
                proof.chunks += 1;
                proof.bytes += u64::from(wanted.len);
                return Some(chunk);
            }
            Err(NotSupplied::Down(cause)) => {
                proof.worsen(Verdict::Down, &format!("it cannot be reached: {cause}"));
                return None;
            }
            Err(NotSupplied::Lacking) => "chunks are missing or damaged",
            Err(NotSupplied::WrongBytes) => "it sent bytes that the publisher did not sign",
        };
        proof.worsen(Verdict::Failed, problem);
        proof.failed_chunks += 1;
        proof.list_failure(range.clone());
        *failed_at = Some(range.start);
        None
    }
}
