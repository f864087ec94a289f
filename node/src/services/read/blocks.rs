//! Segments of a fixed size, cut from blocks that are read once for many Interests.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hydra_protocol::Refusal;
use tokio::sync::{OnceCell, Semaphore};

use super::file::{FileId, OpenFile};
use super::recent::RecentlyUsed;

/// A block is about a megabyte.
const SEGMENTS_PER_BLOCK: u64 = 128;
const MAX_BLOCKS: usize = 48;
const MAX_READS_AT_ONCE: usize = 16;
/// Blocks that are read before anyone asks, so that a reader in order never waits for a far holder.
const READ_AHEAD: u64 = 2;

/// A block's segments, once they have been read.
type Block = Arc<OnceCell<Result<Arc<[Bytes]>, Refusal>>>;
/// A file and a block's number. Each file has only one segment size, so that is not part of the key.
type Key = (FileId, u64);

pub(super) struct Blocks {
    kept: RecentlyUsed<Key, Block>,
    reads: Semaphore,
}

impl Default for Blocks {
    fn default() -> Self {
        Self { kept: RecentlyUsed::new(MAX_BLOCKS), reads: Semaphore::new(MAX_READS_AT_ONCE) }
    }
}

impl Blocks {
    /// Segment `number` of `file` when it is cut every `segment_len` bytes. It must exist.
    pub async fn segment(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        segment_len: u64,
        number: u64,
    ) -> Result<Bytes, Refusal> {
        let (index, place) = (number / SEGMENTS_PER_BLOCK, number % SEGMENTS_PER_BLOCK);
        let block_len = segment_len * SEGMENTS_PER_BLOCK;
        // Reading ahead starts at a block's second segment, so that a look at the first reads only one block.
        if place == 1 {
            for ahead in (index + 1..=index + READ_AHEAD).filter(|ahead| ahead * block_len < file.item().size)
            {
                let (blocks, file) = (self.clone(), file.clone());
                if self.reads.available_permits() > 0 {
                    tokio::spawn(async move { blocks.block(&file, segment_len, ahead).await });
                }
            }
        }
        let segments = self.block(file, segment_len, index).await?;
        // An empty file has one segment, and no bytes to cut it from.
        Ok(segments.get(place as usize).cloned().unwrap_or_default())
    }

    pub(super) fn expire(&self, now: Instant) {
        self.kept.expire(now);
    }

    async fn block(&self, file: &OpenFile, segment_len: u64, index: u64) -> Result<Arc<[Bytes]>, Refusal> {
        let (key, block_len) = ((file.id, index), segment_len * SEGMENTS_PER_BLOCK);
        let read = || async {
            let _permit = self.reads.acquire().await;
            let start = index * block_len;
            let read = file.read(start..file.item().size.min(start.saturating_add(block_len))).await;
            // Those who wait now share the failure, and whoever comes later tries again.
            read.map(|pieces| cut(pieces, segment_len as usize)).inspect_err(|_| self.kept.remove(&key))
        };
        self.kept.get_or_insert(key, Block::default).get_or_init(read).await.clone()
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
