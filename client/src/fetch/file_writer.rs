//! Writing chunks into a hidden file, which may hold part of an earlier fetch.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::SystemTime;

use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_transport::Sink;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::sparse;

/// Syncing starts whenever this much is unsynced, so that the disk works while the network does.
const SYNC_EVERY_BYTES: usize = 16 << 20;

/// Clones share the file. A download's thread outlives its future for a moment, so the future's clone
/// [closes](Self::close) the file for both.
#[derive(Clone)]
pub(super) struct FileWriter(Arc<Mutex<Option<OpenFile>>>);

struct OpenFile {
    file: File,
    size: u64,
    modified: SystemTime,
    /// The length that an earlier fetch left. Those bytes are used only if they match a chunk's hash.
    found_len: u64,
    /// The file's length, which is less than `end` while it ends in a hole.
    len: u64,
    /// The end of the furthest chunk so far.
    end: u64,
    unsynced_bytes: usize,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl FileWriter {
    /// `file` has `found_len` bytes now. It will have `size` bytes, and the time `modified`.
    pub fn new(file: File, found_len: u64, size: u64, modified: SystemTime) -> Self {
        let open = OpenFile {
            file,
            size,
            modified,
            found_len,
            len: found_len,
            end: 0,
            unsynced_bytes: 0,
            syncing: None,
        };
        Self(Arc::new(Mutex::new(Some(open))))
    }

    /// Takes the file away from every clone. Returns `None` if that has been done before.
    pub fn close(&self) -> Option<File> {
        let mut open = self.0.lock().take()?;
        // If these fail, the next fetch only has more to do.
        let _ = (open.extend(), open.join_sync());
        Some(open.file)
    }

    fn open(&self) -> io::Result<MappedMutexGuard<'_, OpenFile>> {
        MutexGuard::try_map(self.0.lock(), Option::as_mut).map_err(|_| io::ErrorKind::Interrupted.into())
    }
}

impl OpenFile {
    /// Makes a hole at the end part of the file, so that a later fetch finds it.
    fn extend(&mut self) -> io::Result<()> {
        if self.len < self.end {
            self.file.set_len(self.end)?;
            self.len = self.end;
        }
        Ok(())
    }

    fn join_sync(&mut self) -> io::Result<()> {
        self.syncing.take().map_or(Ok(()), |thread| thread.join().expect("syncing does not panic"))
    }

    fn start_sync(&mut self) -> io::Result<()> {
        self.join_sync()?;
        self.extend()?;
        self.unsynced_bytes = 0;
        let file = self.file.try_clone()?;
        self.syncing = Some(std::thread::spawn(move || file.sync_data()));
        Ok(())
    }
}

impl Sink for FileWriter {
    fn has(&mut self, offset: u64, chunk: ChunkRef) -> io::Result<bool> {
        let open = self.open()?;
        if offset + u64::from(chunk.len) > open.found_len {
            return Ok(false);
        }
        let mut found = vec![0; chunk.len as usize];
        open.file.read_exact_at(&mut found, offset)?;
        let found = Chunk::verify(chunk, found.into());
        Ok(found.inspect(|found| sparse::punch_holes(&open.file, found.bytes(), offset)).is_some())
    }

    fn put(&mut self, offset: u64, chunk: &Chunk) -> io::Result<()> {
        let (mut open, bytes) = (self.open()?, chunk.bytes());
        let end = offset + bytes.len() as u64;
        let written_to = if offset < open.found_len {
            // Other bytes may lie here, so the zeros are written too.
            open.file.write_all_at(bytes, offset)?;
            sparse::punch_holes(&open.file, bytes, offset);
            end
        } else {
            sparse::write_new(&open.file, bytes, offset)?
        };
        (open.len, open.end) = (open.len.max(written_to), open.end.max(end));
        open.unsynced_bytes += bytes.len();
        if open.unsynced_bytes >= SYNC_EVERY_BYTES
            && open.syncing.as_ref().is_none_or(JoinHandle::is_finished)
        {
            open.start_sync()?;
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        let mut open = self.open()?;
        if open.len != open.size {
            open.file.set_len(open.size)?;
            open.len = open.size;
        }
        open.join_sync()?;
        let _ = open.file.set_modified(open.modified);
        open.file.sync_all()
    }
}
