//! Uploading a stream extent by extent.
//!
//! Each extent has an upload of its own. The next one is opened while the one before is being committed, and all of
//! them share one limit on open offers, so the stream flows as evenly as that of a whole version.

use std::future::ready;

use futures_util::stream::{BoxStream, FuturesUnordered};
use futures_util::{StreamExt, TryStreamExt, stream};
use hydra_protocol::Status;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::command::MAX_OPEN_OFFERS;
use hydra_protocol::copy::InsertAdditions;
use hydra_protocol::extent::{ExtentLen, PlanRequest};
use hydra_protocol::index::{IndexEntry, TreeBuilder};
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};

use super::divide::{Batch, End, divide};
use super::send::{bytes_of, sample_of, take_full_offer};
use super::spread::{MAX_OPEN_EXTENTS, NewSpread};
use super::upload::Upload;
use crate::{Error, Progress};

/// A batch, and its place among the open offers.
type Admitted<'p> = (Batch, SemaphorePermit<'p>);

pub(super) struct ExtentSender<'a> {
    pub version: NewSpread<'a>,
    pub extent_len: ExtentLen,
    pub progress: &'a Progress,
}

/// What has been sent of a stream.
pub(super) enum Sent<'a> {
    /// It had only one extent. The upload is still open, and ends with the manifest of a whole version.
    Whole(Box<Upload<'a>>, ChunkRef),
    /// These extents are stored. Each has its offset.
    Extents { roots: Vec<(u64, IndexEntry)>, sent_bytes: u64 },
}

impl<'a> Sent<'a> {
    fn and(self, other: Self) -> Self {
        match (self, other) {
            (
                Self::Extents { mut roots, sent_bytes },
                Self::Extents { roots: more, sent_bytes: more_bytes },
            ) => {
                roots.extend(more);
                Self::Extents { roots, sent_bytes: sent_bytes + more_bytes }
            }
            (whole @ Self::Whole(..), _) | (_, whole) => whole,
        }
    }

    fn nothing() -> Self {
        Self::Extents { roots: Vec::new(), sent_bytes: 0 }
    }
}

impl<'a> ExtentSender<'a> {
    /// Sends all of `blocks`. After a failure, it waits until the uploads that were open have ended.
    pub async fn send(&self, blocks: BoxStream<'_, Vec<Chunk>>) -> Result<Sent<'a>, Error> {
        let offers = &Semaphore::new(MAX_OPEN_OFFERS);
        let admit =
            |batch| async move { (batch, offers.acquire().await.expect("the semaphore is never closed")) };
        let mut batches = divide(blocks, self.extent_len).then(admit).boxed();
        let (mut open, mut current) = (FuturesUnordered::new(), None::<mpsc::UnboundedSender<Admitted>>);
        let mut sent = Ok(Sent::nothing());
        while sent.is_ok() {
            tokio::select! {
                Some(done) = open.next() => sent = join(sent, done),
                next = batches.next(), if current.is_some() || open.len() < MAX_OPEN_EXTENTS => {
                    let Some(admitted) = next else { break };
                    let sender = current.take().unwrap_or_else(|| {
                        let (sender, receiver) = mpsc::unbounded_channel();
                        open.push(self.send_extent(receiver));
                        sender
                    });
                    current = admitted.0.end.is_none().then(|| sender.clone());
                    // If the extent has failed, its error is about to be seen.
                    let _ = sender.send(admitted);
                }
            }
        }
        drop(current);
        while let Some(done) = open.next().await {
            sent = join(sent, done);
        }
        sent
    }

    /// Returns the open upload of the version, which has been offered all that it needs, and the version's root.
    pub async fn open_version(&self, sent: Sent<'a>) -> Result<(Upload<'a>, ChunkRef), Error> {
        let (mut roots, sent_bytes) = match sent {
            Sent::Whole(upload, root) => return Ok((*upload, root)),
            Sent::Extents { roots, sent_bytes } => (roots, sent_bytes),
        };
        roots.sort_by_key(|(start, _)| *start);
        let mut pages = Vec::new();
        let root = TreeBuilder::top_of(roots.into_iter().map(|(_, root)| root), &mut pages);
        let upload = self.version.open_version(root.span, InsertAdditions::default()).await?;
        upload.add_sent_bytes(sent_bytes);
        while !pages.is_empty() {
            let offered = take_full_offer(&mut pages).unwrap_or_else(|| std::mem::take(&mut pages));
            if let Err(failure) = upload.offer(offered.into()).await {
                return upload.cancel(failure).await;
            }
        }
        Ok((upload, root.chunk))
    }

    /// Uploads one extent. If its batches stop before its end, another extent has failed, and it is given up.
    async fn send_extent<'p>(
        &self,
        mut batches: mpsc::UnboundedReceiver<Admitted<'p>>,
    ) -> Result<Sent<'a>, Error> {
        let Some(first) = batches.recv().await else { return Ok(Sent::nothing()) };
        let (start, upload) = (first.0.start, self.open_extent(&first.0).await?);
        let all = stream::iter([first]).chain(stream::poll_fn(|context| batches.poll_recv(context)));
        let offer = |(Batch { chunks, end, .. }, permit): Admitted<'p>| {
            let (upload, bytes) = (&upload, bytes_of(&chunks));
            async move {
                upload.offer(chunks.into()).await?;
                self.progress.advance(bytes);
                drop(permit);
                Ok(end)
            }
        };
        let ended = all
            .map(offer)
            .buffer_unordered(MAX_OPEN_OFFERS)
            .boxed()
            .try_fold(None, |seen, end| ready(Ok(end.or(seen))));
        match ended.await {
            Ok(Some(End::Whole(root))) => Ok(Sent::Whole(upload.into(), root.chunk)),
            Ok(Some(End::Extent(extent))) => {
                self.version.commit_extent(&upload, start, extent).await?;
                Ok(Sent::Extents { roots: vec![(start, extent.root)], sent_bytes: upload.sent_bytes() })
            }
            Ok(None) => {
                upload.abandon().await;
                Ok(Sent::nothing())
            }
            Err(failure) => upload.cancel(failure).await,
        }
    }

    /// Asks for room for the longest that the extent can be. If that is not to be had even once the nodes have freed
    /// their garbage, it asks for what is known to be needed, since the extent may well be shorter.
    async fn open_extent(&self, first: &Batch) -> Result<Upload<'a>, Error> {
        let (NewSpread { client, insert, .. }, known) = (&self.version, bytes_of(&first.chunks));
        let left = insert.size.map_or(u64::MAX, |size| size.saturating_sub(first.start));
        let most = if first.end.is_some() { known } else { left.min(self.extent_len.longest()).max(known) };
        let mut added = InsertAdditions::default();
        added.sample = Some(sample_of(&first.chunks));
        added.bytes_after = insert.size.map(|_| left.saturating_sub(most));
        let open = |size| self.version.open_extent(first.start, first.first_chunk, size, added.clone());
        let lacks_room = |opened: &Result<Upload, Error>| {
            opened.as_ref().is_err_and(|refused| refused.status() == Some(Status::ResourceLimit))
        };
        let mut opened = open(most).await;
        if lacks_room(&opened)
            && client.wait_for_room(PlanRequest::new(insert.clone()), most, first.start).await?.room >= most
        {
            opened = open(most).await;
        }
        // The room of all nodes together may be enough although no holder has that much.
        if lacks_room(&opened) { open(known).await } else { opened }
    }
}

/// The first failure is the one that is reported.
fn join<'a>(sent: Result<Sent<'a>, Error>, next: Result<Sent<'a>, Error>) -> Result<Sent<'a>, Error> {
    Ok(sent?.and(next?))
}
