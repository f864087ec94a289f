//! Segments of a fixed size, cut from blocks that are read once for many Interests.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hydra_protocol::Refusal;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use super::file::FileId;
use super::{IDLE_LIMIT, OpenFile, make_room};
use crate::node::Node;

/// About a megabyte.
const SEGMENTS_PER_BLOCK: u64 = 128;
const MAX_BLOCKS: usize = 48;
const MAX_READS_AT_ONCE: usize = 16;
/// Blocks that are read before anyone asks, so that a reader in order never waits for a far holder.
const READ_AHEAD: u64 = 2;

/// A block's segments, once they have been read.
type Block = Arc<OnceCell<Result<Arc<[Bytes]>, Refusal>>>;
/// A file has one segment size, so it and a number name a block.
type Key = (FileId, u64);

pub(crate) struct Blocks {
    kept: Mutex<HashMap<Key, (Instant, Block)>>,
    turns: Semaphore,
}

impl Default for Blocks {
    fn default() -> Self {
        Self { kept: Mutex::default(), turns: Semaphore::new(MAX_READS_AT_ONCE) }
    }
}

impl Blocks {
    /// Segment `number` of `file` when it is cut every `segment_len` bytes. It must exist.
    pub async fn segment(
        &self,
        node: &Arc<Node>,
        file: &Arc<OpenFile>,
        segment_len: u64,
        number: u64,
    ) -> Result<Bytes, Refusal> {
        let (index, place) = (number / SEGMENTS_PER_BLOCK, number % SEGMENTS_PER_BLOCK);
        let block_len = segment_len * SEGMENTS_PER_BLOCK;
        // Not at a block's first segment, so that a mere look at a file reads no more than one block.
        if place == 1 {
            for ahead in (index + 1..=index + READ_AHEAD).filter(|ahead| ahead * block_len < file.item().size)
            {
                let (node, file) = (node.clone(), file.clone());
                if self.turns.available_permits() > 0 {
                    tokio::spawn(async move {
                        node.services.reading.blocks.block(&node, &file, segment_len, ahead).await
                    });
                }
            }
        }
        let segments = self.block(node, file, segment_len, index).await?;
        // An empty file has one segment, and no bytes to cut it from.
        Ok(segments.get(place as usize).cloned().unwrap_or_default())
    }

    pub(super) fn expire(&self, now: Instant) {
        self.kept.lock().retain(|_, (used, _)| now < *used + IDLE_LIMIT);
    }

    async fn block(
        &self,
        node: &Node,
        file: &OpenFile,
        segment_len: u64,
        index: u64,
    ) -> Result<Arc<[Bytes]>, Refusal> {
        let (key, block_len) = ((file.id, index), segment_len * SEGMENTS_PER_BLOCK);
        let read = || async {
            let _turn = self.turns.acquire().await;
            let start = index * block_len;
            let read = file.read(node, start..file.item().size.min(start.saturating_add(block_len))).await;
            // Those who wait now share the failure, and whoever comes later tries again.
            read.map(|pieces| cut(pieces, segment_len as usize))
                .inspect_err(|_| drop(self.kept.lock().remove(&key)))
        };
        self.entry(key).get_or_init(read).await.clone()
    }

    fn entry(&self, key: Key) -> Block {
        let mut kept = self.kept.lock();
        if !kept.contains_key(&key) {
            make_room(&mut kept, MAX_BLOCKS);
        }
        let (used, block) = kept.entry(key).or_insert_with(|| (Instant::now(), Block::default()));
        *used = Instant::now();
        block.clone()
    }
}

/// Cuts `pieces` anew every `len` bytes. Only a segment that spans two pieces is copied.
fn cut(pieces: Vec<Bytes>, len: usize) -> Arc<[Bytes]> {
    let (mut segments, mut begun) = (Vec::new(), Vec::new());
    for mut piece in pieces {
        while !piece.is_empty() {
            let part = piece.split_to(piece.len().min(len - begun.len()));
            if part.len() == len {
                segments.push(part);
                continue;
            }
            begun.reserve_exact(len - begun.len());
            begun.extend_from_slice(&part);
            if begun.len() == len {
                segments.push(std::mem::take(&mut begun).into());
            }
        }
    }
    segments.extend((!begun.is_empty()).then(|| begun.into()));
    segments.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_are_the_same_however_the_bytes_came_in_pieces() {
        let bytes: Vec<u8> = (0..50).collect();
        for (piece_len, len) in (1..=50).flat_map(|piece_len| [1, 7, 10, 60].map(|len| (piece_len, len))) {
            let pieces = bytes.chunks(piece_len).map(Bytes::copy_from_slice).collect();
            assert_eq!(cut(pieces, len)[..], bytes.chunks(len).collect::<Vec<_>>(), "{piece_len} to {len}");
        }
    }
}
