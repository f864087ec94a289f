//! Writing a directory's entries into a new, empty folder.
//!
//! Each entry is created by a single name, relative to the descriptor of a folder that this module created,
//! and only if that name is free. No link is followed and no path is resolved, so nothing can be written
//! outside the folder.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::manifest::FileDigest;
use hydra_protocol::tree::{Item, Kind};
use hydra_transport::Sink;
use rustix::fs::{AtFlags, Mode, OFlags};

use super::older::{OlderCopy, ReusingSink, open_regular, permitted};
use super::pieces::TreeDownloader;
use crate::Error;
use crate::folder;
use crate::read::Opened;

/// A subtree's pages are all fetched at once if they total at most this size. Otherwise they are fetched
/// folder by folder.
const TABLE_AHEAD_BYTES: u64 = 12 << 20;

pub(super) type Unpacker = TreeDownloader<ReusingSink<NewFile>>;

/// A file that is created when it is first written to.
pub(super) struct NewFile {
    folder: Arc<OwnedFd>,
    name: Bytes,
    mode: Mode,
    file: Option<File>,
}

/// A folder that is being filled.
pub(super) struct TargetFolder<'a> {
    pub folder: Arc<OwnedFd>,
    /// The same folder in each older copy that has it.
    pub older: &'a [OwnedFd],
    /// The folder's final path, for error messages.
    pub label: &'a Path,
}

impl Unpacker {
    /// Writes the entries of `directory`. `has_table` says that its pages have already been requested.
    pub fn unpack(
        &mut self,
        directory: &Opened,
        target: &TargetFolder,
        has_table: bool,
    ) -> Result<(), Error> {
        let takes_table = !has_table && directory.item().table_len <= TABLE_AHEAD_BYTES;
        if takes_table {
            self.wait(directory.version.reader.start_pages(directory.member.table()))?;
        }
        let (mut entries, mut is_counted) = (directory.entries(), false);
        while let Some(entry) = self.wait(entries.next())? {
            let (item, name) = (entry.item(), &entry.item().name[..]);
            let label = target.label.join(OsStr::from_bytes(name));
            let failed = |cause: rustix::io::Errno| Error::io("write", &label)(cause.into());
            match (item.kind, &item.target) {
                (Kind::Symlink, Some(link)) => {
                    rustix::fs::symlinkat(&link[..], &target.folder, name).map_err(failed)?
                }
                (Kind::File, _) => {
                    if let Some(sink) = self.prepare(item, target) {
                        // The folder's descriptor stays open for its files, and is counted once, with the
                        // first of them.
                        let descriptors = usize::from(!is_counted) + 3 * sink.older.len();
                        is_counted = true;
                        self.add(&entry.member, sink, label, descriptors)?;
                    }
                }
                _ => {
                    let older: Vec<_> =
                        target.older.iter().filter_map(|old| folder::open_in(old, name).ok()).collect();
                    let mode =
                        older.iter().fold(Mode::from_raw_mode(0o777), |mode, old| mode & permitted(old));
                    rustix::fs::mkdirat(&target.folder, name, mode).map_err(failed)?;
                    let folder = Arc::new(folder::open_in(&target.folder, name).map_err(failed)?);
                    self.unpack(
                        &entry,
                        &TargetFolder { folder, older: &older, label: &label },
                        has_table || takes_table,
                    )?;
                    is_counted = false;
                }
            }
        }
        Ok(())
    }

    /// Returns the sink for a file. Returns `None` if an older copy has an identical file, which is then
    /// hard-linked instead.
    fn prepare(&self, item: &Item, target: &TargetFolder) -> Option<ReusingSink<NewFile>> {
        let (name, mut older) = (&item.name[..], Vec::new());
        let mut mode = Mode::from_raw_mode(0o666 | rustix::fs::RawMode::from(item.run_bits));
        for (folder, mut file) in
            target.older.iter().filter_map(|folder| Some((folder, open_regular(folder, name)?)))
        {
            if is_the_same(&mut file, item).unwrap_or(false)
                && rustix::fs::linkat(folder, name, &target.folder, name, AtFlags::empty()).is_ok()
            {
                self.progress.advance(item.size);
                return None;
            }
            mode &= permitted(&file);
            older.extend(file.rewind().ok().and_then(|()| OlderCopy::new(file, self.opened.chunker(item))));
        }
        let (folder, name) = (target.folder.clone(), item.name.clone());
        Some(ReusingSink { sink: NewFile { folder, name, mode, file: None }, older })
    }
}

fn is_the_same(file: &mut File, item: &Item) -> io::Result<bool> {
    let (found, wanted) = (file.metadata()?, u32::from(item.run_bits));
    // The umask may have removed the execute bits of the group and of others.
    let runs_alike = found.mode() & 0o111 & !wanted == 0 && found.mode() & 0o100 == wanted & 0o100;
    if found.len() != item.size || !runs_alike {
        return Ok(false);
    }
    let mut digest = ring::digest::Context::new(&ring::digest::SHA256);
    let mut block = vec![0; item.size.clamp(1, 1 << 20) as usize];
    loop {
        match file.read(&mut block)? {
            0 => return Ok(FileDigest::from(digest) == item.digest),
            count => digest.update(&block[..count]),
        }
    }
}

impl NewFile {
    fn file(&mut self) -> io::Result<&File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = match self.file.take() {
            Some(file) => file,
            None => rustix::fs::openat(self.folder.as_fd(), &self.name[..], flags, self.mode)?.into(),
        };
        Ok(self.file.insert(file))
    }
}

impl Sink for NewFile {
    fn has(&mut self, _: u64, _: ChunkRef) -> io::Result<bool> {
        Ok(false)
    }

    fn put(&mut self, offset: u64, chunk: &Chunk) -> io::Result<()> {
        self.file()?.write_all_at(chunk.bytes(), offset)
    }

    /// Creates the file if it is empty. It does not sync, because the whole tree is synced afterwards.
    fn finish(&mut self) -> io::Result<()> {
        self.file().map(drop)
    }
}
