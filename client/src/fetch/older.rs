//! Reusing chunks from an older local copy, even if they have moved within the file.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef};
use hydra_protocol::chunker::{ChunkReader, Chunker};
use hydra_protocol::manifest::FileDigest;
use hydra_protocol::tree::Item;
use hydra_transport::Sink;
use rustix::fs::{Mode, OFlags};

use super::sparse;

/// How many chunks before and after its new offset a chunk is searched for. That is about 8 GB in each
/// direction.
const SEARCH_CHUNKS: u64 = 100_000;

/// An older copy of a file. Its bytes are used only if they match a chunk's hash, so a read error just means
/// that the chunk is fetched instead.
pub(super) struct OlderCopy {
    file: File,
    unread: ChunkReader<File>,
    read_len: u64,
    search_bytes: u64,
    /// The offset of each chunk that has been read, keyed by the first bytes of its hash.
    offsets: HashMap<u64, u64>,
    oldest_first: VecDeque<u64>,
}

/// Opens `name` in `folder` if it is a regular file, and not a link to one.
pub(crate) fn open_regular(folder: impl AsFd, name: impl rustix::path::Arg + Copy) -> Option<File> {
    let found = rustix::fs::statat(&folder, name, rustix::fs::AtFlags::SYMLINK_NOFOLLOW).ok()?;
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let is_regular = rustix::fs::FileType::from_raw_mode(found.st_mode).is_file();
    is_regular.then(|| rustix::fs::openat(folder, name, flags, Mode::empty()).ok().map(File::from))?
}

/// Reads `file`, and returns its digest and how many of its bytes are not in blocks of zeros. It calls `check`
/// before each read, and stops if that fails.
pub(crate) fn read_whole(
    mut file: &File,
    check: impl Fn() -> io::Result<()>,
) -> io::Result<(FileDigest, u64)> {
    let (mut digest, mut offset, mut stored) = (ring::digest::Context::new(&ring::digest::SHA256), 0, 0);
    let mut block = vec![0; file.metadata()?.len().clamp(1, 1 << 20) as usize];
    loop {
        check()?;
        let count = file.read(&mut block)?;
        if count == 0 {
            return Ok((digest.into(), stored));
        }
        digest.update(&block[..count]);
        stored += sparse::stored_len(&block[..count], offset);
        offset += count as u64;
    }
}

/// Whether `file` has the content and the execute bits of `item`. If so, it returns how many of its bytes are not
/// in blocks of zeros.
pub(super) fn compare(file: &File, item: &Item) -> Option<u64> {
    let (found, wanted) = (file.metadata().ok()?, u32::from(item.run_bits));
    // The umask may have removed the execute bits of the group and of others.
    let runs_alike = found.mode() & 0o111 & !wanted == 0 && found.mode() & 0o100 == wanted & 0o100;
    if found.len() != item.size || !runs_alike {
        return None;
    }
    read_whole(file, || Ok(())).ok().filter(|(digest, _)| *digest == item.digest).map(|(_, stored)| stored)
}

impl OlderCopy {
    /// `file` must be at its start.
    pub fn new(file: File, chunker: Chunker) -> Option<Self> {
        let unread = ChunkReader::new(chunker, file.try_clone().ok()?, Some(file.metadata().ok()?.len()));
        let search_bytes = SEARCH_CHUNKS * u64::from(chunker.average_len());
        Some(Self {
            file,
            unread,
            read_len: 0,
            search_bytes,
            offsets: HashMap::new(),
            oldest_first: VecDeque::new(),
        })
    }

    fn find(&mut self, offset: u64, wanted: ChunkRef) -> Option<Chunk> {
        while !self.offsets.contains_key(&short_id(wanted.id)) && self.read_len < offset + self.search_bytes {
            let chunk = Chunk::new(self.unread.next()?.ok()?);
            let ChunkRef { id, len } = chunk.reference();
            if self.offsets.insert(short_id(id), self.read_len).is_none() {
                self.oldest_first.push_back(short_id(id));
            }
            if self.oldest_first.len() as u64 > 2 * SEARCH_CHUNKS {
                self.offsets.remove(&self.oldest_first.pop_front()?);
            }
            self.read_len += u64::from(len);
            if chunk.reference() == wanted {
                return Some(chunk);
            }
        }
        let mut bytes = vec![0; wanted.len as usize];
        self.file.read_exact_at(&mut bytes, *self.offsets.get(&short_id(wanted.id))?).ok()?;
        Chunk::verify(wanted, bytes.into())
    }
}

fn short_id(id: ChunkId) -> u64 {
    u64::from_be_bytes(*id.0.first_chunk().expect("there are 32 bytes"))
}

/// Wraps a sink, and fills it from older copies wherever they have the chunk. The sink must accept chunks in
/// any order.
pub(super) struct ReusingSink<S> {
    pub sink: S,
    pub older: Vec<OlderCopy>,
}

impl<S: Sink> Sink for ReusingSink<S> {
    fn has(&mut self, offset: u64, chunk: ChunkRef) -> io::Result<bool> {
        if self.sink.has(offset, chunk)? {
            return Ok(true);
        }
        match self.older.iter_mut().find_map(|older| older.find(offset, chunk)) {
            Some(found) => self.sink.put(offset, &found).map(|()| true),
            None => Ok(false),
        }
    }

    fn put(&mut self, offset: u64, chunk: &Chunk) -> io::Result<()> {
        self.sink.put(offset, chunk)
    }

    fn finish(&mut self) -> io::Result<()> {
        self.sink.finish()
    }
}
