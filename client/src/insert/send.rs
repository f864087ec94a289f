//! Offering a stream's chunks and index pages, a few offers at a time.

use futures_util::stream::{BoxStream, FuturesUnordered};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::command::{MAX_OFFER_BYTES, MAX_OFFER_CHUNKS, MAX_OPEN_OFFERS};
use hydra_protocol::index::TreeBuilder;
use hydra_protocol::sample::Sample;

use super::input::Reading;
use super::upload::Upload;
use crate::{Error, Progress};

/// Hashes the blocks of an input, two at a time.
pub(super) fn hashed(reading: &mut Reading) -> BoxStream<'_, Vec<Chunk>> {
    let hash = |pieces: Vec<_>| {
        tokio::task::spawn_blocking(|| pieces.into_iter().map(Chunk::new).collect::<Vec<_>>())
    };
    let blocks = stream::poll_fn(|context| reading.blocks.poll_recv(context)).map(hash).buffered(2);
    blocks.map(|block| block.expect("hashing does not panic")).boxed()
}

pub(super) fn sample_of(chunks: &[Chunk]) -> Sample {
    chunks.iter().map(|chunk| chunk.reference().id).collect()
}

pub(super) fn bytes_of(chunks: &[Chunk]) -> u64 {
    chunks.iter().map(|chunk| chunk.bytes().len() as u64).sum()
}

/// Offers every chunk and index page of a whole version, and returns the root page.
pub(super) async fn send_chunks(
    upload: &Upload<'_>,
    mut blocks: impl Stream<Item = Vec<Chunk>> + Unpin,
    progress: &Progress,
) -> Result<ChunkRef, Error> {
    let (mut tree, mut batch) = (TreeBuilder::default(), Vec::new());
    let mut open = FuturesUnordered::new();
    let offer = |chunks: Vec<Chunk>| async move {
        let bytes = bytes_of(&chunks);
        upload.offer(chunks.into()).await.map(|()| progress.advance(bytes))
    };
    loop {
        tokio::select! {
            Some(done) = open.next() => done?,
            block = blocks.next(), if open.len() < MAX_OPEN_OFFERS => {
                let Some(block) = block else { break };
                for chunk in block {
                    let reference = chunk.reference();
                    batch.push(chunk);
                    tree.push(reference, &mut batch);
                }
                // The last offer waits for the root page, so that a small file needs only one offer.
                open.extend(std::iter::from_fn(|| take_full_offer(&mut batch)).map(offer));
            }
        }
    }
    let root = tree.finish(&mut batch);
    open.extend(std::iter::from_fn(|| take_full_offer(&mut batch)).map(offer));
    open.push(offer(batch));
    open.try_collect::<()>().await?;
    Ok(root.chunk)
}

/// Removes and returns one full offer's worth of chunks. Returns `None` if all of `batch` fits in one offer.
pub(super) fn take_full_offer(batch: &mut Vec<Chunk>) -> Option<Vec<Chunk>> {
    let mut bytes = 0;
    let overflow = batch.iter().enumerate().position(|(index, chunk)| {
        bytes += chunk.bytes().len();
        index == MAX_OFFER_CHUNKS || bytes > MAX_OFFER_BYTES
    });
    Some(batch.drain(..overflow?).collect())
}
