//! Dividing a stream of chunks into extents, and each extent into offers.

use futures_util::{Stream, StreamExt, stream};
use hydra_protocol::chunk::{Chunk, ChunkId};
use hydra_protocol::extent::{ExtentBuilder, ExtentLen, FinishedExtent};
use hydra_protocol::index::IndexEntry;

use super::send::take_full_offer;

/// The chunks and index pages for one offer.
pub(super) struct Batch {
    /// The offset of the extent that they belong to.
    pub start: u64,
    /// The hash of that extent's first chunk.
    pub first_chunk: ChunkId,
    pub chunks: Vec<Chunk>,
    /// Set in the extent's last batch.
    pub end: Option<End>,
}

#[derive(Clone, Copy)]
pub(super) enum End {
    Extent(FinishedExtent),
    /// The stream had only one extent, and so is a whole version with this root.
    Whole(IndexEntry),
}

impl End {
    pub fn root(self) -> IndexEntry {
        match self {
            Self::Extent(FinishedExtent { root, .. }) | Self::Whole(root) => root,
        }
    }
}

/// The batches of a stream, in order. The last one has an end.
pub(super) fn divide(
    blocks: impl Stream<Item = Vec<Chunk>>,
    extent_len: ExtentLen,
) -> impl Stream<Item = Batch> {
    let mut divider = Some(Divider::new(extent_len));
    blocks.map(Some).chain(stream::iter([None])).flat_map(move |block| {
        let batches = match block {
            Some(chunks) => divider.as_mut().map(|divider| divider.push(chunks)),
            None => divider.take().map(Divider::finish),
        };
        stream::iter(batches.unwrap_or_default())
    })
}

struct Divider {
    extent_len: ExtentLen,
    extent: ExtentBuilder,
    start: u64,
    unsent: Vec<Chunk>,
}

impl Divider {
    fn new(extent_len: ExtentLen) -> Self {
        Self { extent_len, extent: ExtentBuilder::new(extent_len), start: 0, unsent: Vec::new() }
    }

    /// Takes the next chunks, and returns the batches that are now complete.
    fn push(&mut self, chunks: Vec<Chunk>) -> Vec<Batch> {
        let mut batches = Vec::new();
        for chunk in chunks {
            // A full extent ends only now, because it would have been a whole version if nothing had followed.
            if self.extent.is_full() {
                self.end_extent(false, &mut batches);
            }
            let reference = chunk.reference();
            self.unsent.push(chunk);
            self.extent.push(reference, &mut self.unsent);
        }
        self.take_full_offers(self.first_chunk(), &mut batches);
        batches
    }

    /// Returns the last batches.
    fn finish(mut self) -> Vec<Batch> {
        let mut batches = Vec::new();
        self.end_extent(self.start == 0, &mut batches);
        batches
    }

    /// An empty stream has no first chunk, and is ranked by a constant.
    fn first_chunk(&self) -> ChunkId {
        self.extent.first_chunk().unwrap_or(ChunkId([0; 32]))
    }

    fn end_extent(&mut self, is_whole: bool, batches: &mut Vec<Batch>) {
        let first_chunk = self.first_chunk();
        let extent = std::mem::replace(&mut self.extent, ExtentBuilder::new(self.extent_len));
        let end = match is_whole {
            true => End::Whole(extent.finish_as_whole(&mut self.unsent)),
            false => End::Extent(extent.finish(&mut self.unsent)),
        };
        self.take_full_offers(first_chunk, batches);
        let chunks = std::mem::take(&mut self.unsent);
        batches.push(Batch { start: self.start, first_chunk, chunks, end: Some(end) });
        self.start += end.root().span;
    }

    fn take_full_offers(&mut self, first_chunk: ChunkId, batches: &mut Vec<Batch>) {
        while let Some(chunks) = take_full_offer(&mut self.unsent) {
            batches.push(Batch { start: self.start, first_chunk, chunks, end: None });
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use hydra_protocol::command::{MAX_OFFER_BYTES, MAX_OFFER_CHUNKS};

    use super::*;

    const CHUNK_BYTES: usize = 32 << 10;

    fn chunk(number: u64) -> Chunk {
        Chunk::new(Bytes::from(number.to_be_bytes().repeat(CHUNK_BYTES / 8)))
    }

    fn batches_of(numbers: impl Iterator<Item = u64>) -> Vec<Batch> {
        let mut divider = Divider::new(ExtentLen::MIN);
        let mut batches: Vec<_> = numbers.flat_map(|number| divider.push(vec![chunk(number)])).collect();
        batches.extend(divider.finish());
        batches
    }

    fn roots(batches: &[Batch]) -> Vec<IndexEntry> {
        batches.iter().filter_map(|batch| Some(batch.end?.root())).collect()
    }

    #[test]
    fn extents_cover_the_stream_in_offers_within_the_limits() {
        let (batches, mut covered) = (batches_of(0..1000), 0);
        for batch in &batches {
            let bytes: usize = batch.chunks.iter().map(|chunk| chunk.bytes().len()).sum();
            assert!(batch.chunks.len() <= MAX_OFFER_CHUNKS && bytes <= MAX_OFFER_BYTES);
            assert_eq!(batch.start, covered);
            covered += batch.end.map_or(0, |end| end.root().span);
        }
        assert_eq!(covered, 1000 * CHUNK_BYTES as u64);
        assert!(roots(&batches).len() > 7);
    }

    #[test]
    fn chunk_put_in_front_leaves_the_later_extents_as_they_were() {
        let (before, after) = (roots(&batches_of(1..1000)), roots(&batches_of(0..1000)));
        assert_ne!(before[0], after[0]);
        assert_eq!(before[before.len() - 5..], after[after.len() - 5..]);
    }

    #[test]
    fn stream_that_ends_with_its_first_extent_is_whole() {
        let first_extent = roots(&batches_of(0..1000))[0].span / CHUNK_BYTES as u64;
        for chunks in [0, 1, first_extent] {
            let ends: Vec<_> = batches_of(0..chunks).iter().filter_map(|batch| batch.end).collect();
            assert!(matches!(ends[..], [End::Whole(root)] if root.span == chunks * CHUNK_BYTES as u64));
        }
        let ends: Vec<_> = batches_of(0..first_extent + 1).iter().filter_map(|batch| batch.end).collect();
        assert!(matches!(ends[..], [End::Extent(_), End::Extent(_)]));
    }
}
