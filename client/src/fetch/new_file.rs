//! A file of a directory that is being fetched.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::SystemTime;

use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_transport::Sink;
use rustix::fs::{Mode, OFlags};

use super::{attributes, sparse};
use crate::Opened;

/// A file that is created when it is first written to, and only if its name is free.
pub(super) struct NewFile {
    folder: Arc<OwnedFd>,
    name: bytes::Bytes,
    mode: Mode,
    size: u64,
    modified: SystemTime,
    /// Whether to sync the file by itself. The whole tree is synced afterwards in any case.
    is_synced: bool,
    file: Option<File>,
    /// The file's length, which is less than `size` at the end if the file ends in a hole.
    len: u64,
}

impl NewFile {
    pub fn new(folder: Arc<OwnedFd>, entry: &Opened, mode: Mode, is_synced: bool) -> Self {
        let (name, size, modified) =
            (entry.item().name.clone(), entry.item().size, attributes::time_of(entry));
        Self { folder, name, mode, size, modified, is_synced, file: None, len: 0 }
    }

    fn take_file(&mut self) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        match self.file.take() {
            Some(file) => Ok(file),
            None => Ok(rustix::fs::openat(&self.folder, &self.name[..], flags, self.mode)?.into()),
        }
    }
}

impl Sink for NewFile {
    fn has(&mut self, _: u64, _: ChunkRef) -> io::Result<bool> {
        Ok(false)
    }

    fn put(&mut self, offset: u64, chunk: &Chunk) -> io::Result<()> {
        let file = self.take_file()?;
        self.len = self.len.max(sparse::write_new(self.file.insert(file), chunk.bytes(), offset)?);
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        let file = self.take_file()?;
        if self.len < self.size {
            file.set_len(self.size)?;
        }
        let _ = file.set_modified(self.modified);
        if self.is_synced { file.sync_all() } else { Ok(()) }
    }
}
