//! A few chunks that stand for many, by which a coordinator finds the nodes that have some content already.

use std::collections::BTreeSet;

use bytes::Bytes;
use hydra_ndn::tlv::{DecodeError, Value, Writer};

use crate::chunk::ChunkId;

/// The most chunks in a sample.
pub const MAX_SAMPLE_CHUNKS: usize = 32;

/// The chunks with the lowest hashes, of all that were added. Hashes are random, so this is a fair sample of the
/// distinct chunks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sample(BTreeSet<ChunkId>);

impl Sample {
    /// Offers a chunk to the sample.
    pub fn add(&mut self, chunk: ChunkId) {
        self.0.insert(chunk);
        if self.0.len() > MAX_SAMPLE_CHUNKS {
            self.0.pop_last();
        }
    }

    /// The chunks in the sample.
    pub fn chunks(&self) -> impl ExactSizeIterator<Item = ChunkId> {
        self.0.iter().copied()
    }

    /// The share of `bytes` that is new to a node which has `known` of these chunks.
    pub fn lacking(&self, bytes: u64, known: u32) -> u64 {
        let (all, known) = (self.0.len().max(1) as u128, u128::from(known));
        (u128::from(bytes) * all.saturating_sub(known) / all) as u64
    }

    /// Whether a node with `known` of these chunks has enough of the content to be preferred for it. One common
    /// chunk, such as a run of zeros, is not enough.
    pub fn is_shared_by(&self, known: u32) -> bool {
        known > 0 && known as usize * 4 >= self.0.len()
    }
}

impl FromIterator<ChunkId> for Sample {
    fn from_iter<I: IntoIterator<Item = ChunkId>>(chunks: I) -> Self {
        let mut sample = Self::default();
        chunks.into_iter().for_each(|chunk| sample.add(chunk));
        sample
    }
}

impl Value for Sample {
    fn encode_value(&self, out: &mut Writer) {
        self.0.iter().for_each(|chunk| out.raw(&chunk.0));
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        match value.as_chunks() {
            (hashes, []) => Ok(hashes.iter().copied().map(ChunkId).collect()),
            _ => Err(DecodeError::Invalid("a sample has the wrong length")),
        }
    }
}
