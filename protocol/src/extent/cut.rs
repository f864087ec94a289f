//! Dividing a stream of chunks into extents, and building each one's index.
//!
//! The chunks' hashes decide where an extent ends. An edit therefore moves no boundary that is far from it, and the
//! same bytes are divided alike under any name.

use bytes::Bytes;
use hydra_ndn::tlv::{DecodeError, Value, Writer};

use crate::chunk::{Chunk, ChunkId, ChunkRef};
use crate::index::{EXTENT_LEVEL, IndexEntry, MAX_ENTRIES, Page, ends_page};

/// A node should have room for at least this many extents, so that little of its disk is left unused.
const EXTENTS_PER_NODE: u64 = 64;
/// A node that is this many times smaller than the middle one does not make the extents any smaller.
const NEGLIGIBLE_RATIO: u64 = 8;

/// The average length of an extent, which is a power of two. An extent has from half of that to twice that, apart from
/// the last one of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExtentLen(u64);

impl ExtentLen {
    /// The length for the smallest nodes. Shorter extents would cost more in messages than in content.
    pub const MIN: Self = Self(2 << 20);
    /// The length for nodes of 32 GiB or more.
    pub const MAX: Self = Self(512 << 20);

    /// The length that suits nodes with these capacities in bytes.
    pub fn for_capacities(mut capacities: Vec<u64>) -> Self {
        capacities.sort_unstable();
        let middle = capacities.get(capacities.len() / 2).copied().unwrap_or(u64::MAX);
        let smallest = capacities.into_iter().find(|capacity| *capacity >= middle / NEGLIGIBLE_RATIO);
        Self::at_most(smallest.unwrap_or(middle) / EXTENTS_PER_NODE)
    }

    /// The average, in bytes.
    pub fn average(self) -> u64 {
        self.0
    }

    /// A version of at most this many bytes is never divided.
    pub fn threshold(self) -> u64 {
        self.0 / 2
    }

    /// An extent ends with the chunk that makes it this long.
    pub fn longest(self) -> u64 {
        self.0 * 2
    }

    fn at_most(bytes: u64) -> Self {
        Self(1 << bytes.clamp(Self::MIN.0, Self::MAX.0).ilog2())
    }
}

impl Value for ExtentLen {
    fn encode_value(&self, out: &mut Writer) {
        self.0.encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        u64::decode_value(value).map(Self::at_most)
    }
}

/// Collects the chunks of one extent. Call [`Self::push`] until [`Self::is_full`], and then [`Self::finish`].
#[derive(Debug)]
pub struct ExtentBuilder {
    extent_len: ExtentLen,
    len: u64,
    first_chunk: Option<ChunkId>,
    is_full: bool,
    /// The entries of the unfinished page at level 0, and those of the root.
    chunks: Vec<IndexEntry>,
    pages: Vec<IndexEntry>,
}

/// What the manifest of an extent states.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FinishedExtent {
    /// The extent's own index page, and its length in bytes.
    pub root: IndexEntry,
    /// The hash by which nodes are ranked for the extent.
    pub first_chunk: ChunkId,
}

impl ExtentBuilder {
    /// Begins an empty extent.
    pub fn new(extent_len: ExtentLen) -> Self {
        Self { extent_len, len: 0, first_chunk: None, is_full: false, chunks: Vec::new(), pages: Vec::new() }
    }

    /// Adds the next chunk. An index page that this completes is appended to `pages`.
    pub fn push(&mut self, chunk: ChunkRef, pages: &mut Vec<Chunk>) {
        self.first_chunk.get_or_insert(chunk.id);
        self.len += u64::from(chunk.len);
        self.chunks.push(IndexEntry { chunk, span: chunk.len.into() });
        if ends_page(&self.chunks) {
            self.close_page(pages);
        }
        // A chunk's chance to end the extent follows its length, so the average does not depend on the chunk size.
        let luck = u64::from_be_bytes(*chunk.id.0.last_chunk().expect("a hash has 32 bytes"));
        let threshold = self.extent_len.threshold();
        self.is_full = (self.len >= threshold && luck % threshold < chunk.len.into())
            || self.len >= self.extent_len.longest()
            || self.pages.len() == MAX_ENTRIES;
    }

    /// Whether the next chunk belongs to another extent.
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// The hash of the first chunk, unless the extent is empty.
    pub fn first_chunk(&self) -> Option<ChunkId> {
        self.first_chunk
    }

    /// Appends the remaining pages to `pages`. Panics if the extent is empty.
    pub fn finish(mut self, pages: &mut Vec<Chunk>) -> FinishedExtent {
        if !self.chunks.is_empty() {
            self.close_page(pages);
        }
        let first_chunk = self.first_chunk.expect("an extent has a chunk");
        FinishedExtent { root: Page { level: EXTENT_LEVEL, entries: self.pages }.close(pages), first_chunk }
    }

    /// Like [`Self::finish`], for chunks that turned out to be all of their version. Returns the version's root.
    pub fn finish_as_whole(mut self, pages: &mut Vec<Chunk>) -> IndexEntry {
        if !self.chunks.is_empty() || self.pages.is_empty() {
            self.close_page(pages);
        }
        match self.pages[..] {
            [only] => only,
            _ => self.finish(pages).root,
        }
    }

    fn close_page(&mut self, pages: &mut Vec<Chunk>) {
        self.pages.push(Page { level: 0, entries: std::mem::take(&mut self.chunks) }.close(pages));
    }
}
