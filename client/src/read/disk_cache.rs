//! The disk part of the cache: one file of a fixed size, used as a ring buffer.
//!
//! Every read is checked against the chunk's hash, so an overwritten chunk or a failing disk only causes a
//! cache miss.

use std::collections::{HashMap, VecDeque};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use hydra_protocol::chunk::{Chunk, ChunkRef};
use parking_lot::Mutex;
use tokio::sync::mpsc;

/// Each chunk on disk takes about 130 bytes of memory to keep track of.
const MAX_CHUNKS: usize = 400_000;
/// The most chunks that wait to be written. If the disk is slower than the network, further chunks are not
/// cached, so the disk never delays a read.
const MAX_QUEUED: usize = 256;

pub(super) struct DiskCache {
    ring: Arc<Ring>,
    writes: mpsc::Sender<Chunk>,
}

struct Ring {
    file: File,
    len: u64,
    positions: Mutex<Positions>,
}

/// Where each chunk is. A position counts every byte that was ever written, and the offset in the file is the
/// position modulo the file's size.
#[derive(Default)]
struct Positions {
    of: HashMap<ChunkRef, u64>,
    oldest_first: VecDeque<(ChunkRef, u64)>,
    end: u64,
}

impl DiskCache {
    pub fn new(folder: &Path, len: u64) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let ring = Arc::new(Ring { file: tempfile::tempfile_in(folder)?, len, positions: Mutex::default() });
        let ((writes, mut queue), written) = (mpsc::channel(MAX_QUEUED), ring.clone());
        std::thread::spawn(move || {
            while let Some(chunk) = queue.blocking_recv() {
                written.write(&chunk);
            }
        });
        Ok(Self { ring, writes })
    }

    pub async fn get(&self, wanted: ChunkRef) -> Option<Chunk> {
        let (ring, position) = (self.ring.clone(), *self.ring.positions.lock().of.get(&wanted)?);
        tokio::task::spawn_blocking(move || ring.read(wanted, position)).await.ok()?
    }

    pub fn put(&self, chunk: Chunk) {
        // If the queue is full, the chunk is simply not cached.
        let _ = self.writes.try_send(chunk);
    }
}

impl Ring {
    fn read(&self, wanted: ChunkRef, position: u64) -> Option<Chunk> {
        let mut bytes = vec![0; wanted.len as usize];
        self.file.read_exact_at(&mut bytes, position % self.len).ok()?;
        Chunk::verify(wanted, bytes.into())
    }

    fn write(&self, chunk: &Chunk) {
        let (len, end) = (chunk.bytes().len() as u64, self.positions.lock().end);
        if len == 0 || len > self.len {
            return;
        }
        let position = if end % self.len + len <= self.len { end } else { end.next_multiple_of(self.len) };
        let is_written = self.file.write_all_at(chunk.bytes(), position % self.len).is_ok();
        let positions = &mut *self.positions.lock();
        positions.end = position + len;
        while let Some(&(oldest, at)) = positions.oldest_first.front()
            && (at + self.len < positions.end || positions.oldest_first.len() >= MAX_CHUNKS)
        {
            positions.oldest_first.pop_front();
            if positions.of.get(&oldest) == Some(&at) {
                positions.of.remove(&oldest);
            }
        }
        if is_written {
            positions.of.insert(chunk.reference(), position);
            positions.oldest_first.push_back((chunk.reference(), position));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn file_never_outgrows_its_size_and_keeps_the_newest_chunks() {
        let ring = Ring { file: tempfile::tempfile().unwrap(), len: 10_000, positions: Mutex::default() };
        let chunks: Vec<_> = (0..50).map(|number| Chunk::new(vec![number; 3000].into())).collect();
        chunks.iter().for_each(|chunk| ring.write(chunk));
        let read =
            |chunk: &Chunk| ring.read(chunk.reference(), *ring.positions.lock().of.get(&chunk.reference())?);
        assert_eq!(chunks.iter().filter_map(read).collect::<Vec<_>>(), chunks[47..]);
        assert_eq!(ring.positions.lock().of.len(), 3);
        assert!(ring.file.metadata().unwrap().len() <= 10_000);
    }
}
