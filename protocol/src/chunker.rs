//! Content-defined chunking with FastCDC, so that an edit changes only the chunks near it.

use bytes::{Bytes, BytesMut};
use fastcdc::v2020::FastCDC;

use crate::chunk::MAX_CHUNK_LEN;

/// The average chunk size that a file is cut with. Chunks run from a quarter of it to four times it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunker {
    average_len: u32,
}

impl Default for Chunker {
    fn default() -> Self {
        Self { average_len: 64 << 10 }
    }
}

impl Chunker {
    /// A chunker with another average, which must be a power of two from 4 to 128 KiB.
    pub fn with_average(average_len: u32) -> Option<Self> {
        let allowed =
            average_len.is_power_of_two() && (4 << 10..=MAX_CHUNK_LEN / 4).contains(&(average_len as usize));
        allowed.then_some(Self { average_len })
    }

    /// The average chunk size in bytes.
    pub fn average_len(self) -> u32 {
        self.average_len
    }

    /// Takes every finished chunk off the front of `buffer`, without copying.
    ///
    /// What is left must be at the front of the next call's buffer. With `at_end` nothing is left.
    /// The cuts depend on the content alone, not on how it arrives.
    pub fn cut(self, buffer: &mut BytesMut, at_end: bool) -> Vec<Bytes> {
        let max_len = self.average_len * 4;
        let mut chunks = Vec::new();
        while buffer.len() >= max_len as usize || (at_end && !buffer.is_empty()) {
            let (_, len) =
                FastCDC::new(buffer, self.average_len / 4, self.average_len, max_len).cut(0, buffer.len());
            chunks.push(buffer.split_to(len).freeze());
        }
        chunks
    }
}
