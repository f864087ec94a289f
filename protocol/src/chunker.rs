//! Content-defined chunking with FastCDC, so that an edit changes only the chunks near it.

use std::io::{self, Read};

use bytes::{Bytes, BytesMut};
use fastcdc::v2020::{FastCDC, Normalization};

use crate::chunk::MAX_CHUNK_LEN;

/// The size of one read. It is less than an offer holds, so one block starts about one offer at most.
const BLOCK_BYTES: u64 = 3 << 20;

/// The settings with which a file is cut. Chunk sizes range from a quarter of the average to four times it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunker {
    average_len: u32,
    seed: u64,
}

impl Default for Chunker {
    fn default() -> Self {
        Self { average_len: 64 << 10, seed: 0 }
    }
}

impl Chunker {
    /// A chunker with the given average size in bytes. Returns `None` unless that is a power of two from 4 to
    /// 128 KiB.
    pub fn with_average(average_len: u32) -> Option<Self> {
        let allowed =
            average_len.is_power_of_two() && (4 << 10..=MAX_CHUNK_LEN / 4).contains(&(average_len as usize));
        allowed.then_some(Self { average_len, seed: 0 })
    }

    /// The chunker for the files of a [tree](crate::tree). The average is at most 64 KiB, so that a piece
    /// still fits in a chunk once it is encrypted. A different seed gives different cut points.
    pub fn for_pieces(self, seed: Option<u64>) -> Self {
        Self { average_len: self.average_len.min(64 << 10), seed: seed.unwrap_or(0) }
    }

    /// The average chunk size in bytes.
    pub fn average_len(self) -> u32 {
        self.average_len
    }

    /// Takes every finished chunk off the front of `buffer`, without copying.
    ///
    /// The bytes that remain must be at the front of the buffer in the next call. If `at_end` is set, none
    /// remain. The cut points depend only on the content, and not on how it is divided between calls.
    pub fn cut(self, buffer: &mut BytesMut, at_end: bool) -> Vec<Bytes> {
        let Self { average_len, seed } = self;
        let (min_len, max_len, level) = (average_len / 4, average_len * 4, Normalization::Level1);
        let cdc = FastCDC::with_level_and_seed(buffer, min_len, average_len, max_len, level, seed);
        let (mut start, mut lens) = (0, Vec::new());
        while buffer.len() - start >= max_len as usize || (at_end && start < buffer.len()) {
            let (_, end) = cdc.cut(start, buffer.len() - start);
            lens.push(end - start);
            start = end;
        }
        lens.into_iter().map(|len| buffer.split_to(len).freeze()).collect()
    }
}

/// Reads a stream a few megabytes at a time, and yields its chunks.
#[derive(Debug)]
pub struct ChunkReader<R> {
    chunker: Chunker,
    /// This is `None` once the stream has ended.
    reader: Option<R>,
    expected_len: u64,
    left_over: BytesMut,
    ready: std::vec::IntoIter<Bytes>,
}

impl<R: Read> ChunkReader<R> {
    /// `size_hint` is the expected length in bytes. It only keeps buffers small, so it may be wrong.
    pub fn new(chunker: Chunker, reader: R, size_hint: Option<u64>) -> Self {
        Self {
            chunker,
            reader: Some(reader),
            expected_len: size_hint.unwrap_or(u64::MAX),
            left_over: BytesMut::new(),
            ready: Vec::new().into_iter(),
        }
    }

    /// Reads one block and returns the chunks that it completes, or `None` after the last block. Use either
    /// this method or the iterator, and not both.
    pub fn next_block(&mut self) -> io::Result<Option<Vec<Bytes>>> {
        let Some(mut reader) = self.reader.take() else { return Ok(None) };
        let expected = self.expected_len.min(BLOCK_BYTES);
        let mut block = Vec::with_capacity(self.left_over.len() + expected as usize);
        block.extend_from_slice(&self.left_over);
        let count = reader.by_ref().take(BLOCK_BYTES).read_to_end(&mut block)? as u64;
        self.expected_len = self.expected_len.saturating_sub(count);
        self.reader = (count == BLOCK_BYTES).then_some(reader);
        self.left_over = Bytes::from(block).into();
        Ok(Some(self.chunker.cut(&mut self.left_over, self.reader.is_none())))
    }
}

impl<R: Read> Iterator for ChunkReader<R> {
    type Item = io::Result<Bytes>;

    fn next(&mut self) -> Option<io::Result<Bytes>> {
        while self.ready.len() == 0 {
            match self.next_block() {
                Ok(block) => self.ready = block?.into_iter(),
                Err(cause) => return Some(Err(cause)),
            }
        }
        self.ready.next().map(Ok)
    }
}

#[doc(hidden)]
#[deprecated(note = "renamed to `ChunkReader`")]
pub type Cutter<R> = ChunkReader<R>;
