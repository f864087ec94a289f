//! Reading a directory from disk, by descriptors and in the order of its names.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bytes::Bytes;
use hydra_protocol::tree::{Builder, Folder, Item, Kind, MAX_DEPTH};
use rustix::fs::{AtFlags, FileType, Mode, OFlags};

use super::change_check::ChangeCheck;
use super::earlier::EarlierFolder;
use crate::{Error, folder};

/// An open folder that is being inserted, with its path for error messages and its depth.
#[derive(Clone, Copy)]
pub(super) struct SourceFolder<'a> {
    pub folder: BorrowedFd<'a>,
    pub path: &'a Path,
    pub depth: usize,
}

fn cannot_read(path: &Path) -> impl Fn(rustix::io::Errno) -> Error {
    move |cause| Error::io("read", path)(cause.into())
}

impl SourceFolder<'_> {
    /// The total size of the folder's files in bytes. It also fails on anything that cannot be published,
    /// before any data is sent.
    pub fn measure(self) -> Result<u64, Error> {
        let mut total = 0;
        self.for_each(|name, path, kind, size| {
            total += match kind {
                Kind::Directory => self.enter(name, path, |source| source.measure())?,
                Kind::File => size,
                _ => 0,
            };
            Ok(())
        })?;
        Ok(total)
    }

    /// Adds everything in the folder to `builder`, and returns the folder's item.
    pub fn pack(
        self,
        builder: &mut Builder<impl FnMut(Bytes) -> io::Result<()>>,
        mut earlier: EarlierFolder,
    ) -> Result<Item, Error> {
        let mut entries = Folder::default();
        self.for_each(|name, path, kind, _| {
            let before = earlier.take(name);
            let item = match kind {
                Kind::Directory => {
                    self.enter(name, path, |source| source.pack(builder, earlier.enter(before.as_ref())))?
                }
                Kind::File => {
                    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
                    let opened = rustix::fs::openat(self.folder, &name[..], flags, Mode::empty());
                    let file = File::from(opened.map_err(cannot_read(path))?);
                    let changes = ChangeCheck::new(file, path)?.ok_or_else(|| Error::Changed(path.into()))?;
                    let item = builder
                        .file(&changes.file, Some(changes.opened.len()))
                        .map_err(Error::io("read", path))?;
                    changes.check(path)?;
                    Item { run_bits: (changes.opened.mode() & 0o111) as u8, ..item }
                }
                _ => {
                    let target = rustix::fs::readlinkat(self.folder, &name[..], Vec::new());
                    Item::symlink(target.map_err(cannot_read(path))?.into_bytes().into())
                }
            };
            let modified = earlier.time_to_record(before.as_ref(), &item);
            builder.add_dated(&mut entries, name.clone(), item, modified).map_err(Error::io("list", path))
        })?;
        builder.directory(entries).map_err(Error::io("list", self.path))
    }

    fn for_each(
        self,
        mut visit: impl FnMut(&Bytes, &Path, Kind, u64) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for name in folder::names(self.folder).map_err(cannot_read(self.path))? {
            let path = self.path.join(OsStr::from_bytes(&name));
            let found = rustix::fs::statat(self.folder, &name[..], AtFlags::SYMLINK_NOFOLLOW)
                .map_err(cannot_read(&path))?;
            let kind = match FileType::from_raw_mode(found.st_mode) {
                FileType::RegularFile => Ok(Kind::File),
                FileType::Directory => Ok(Kind::Directory),
                FileType::Symlink => Ok(Kind::Symlink),
                FileType::Socket => Err("socket"),
                FileType::Fifo => Err("named pipe"),
                _ => Err("device"),
            };
            let kind = kind.map_err(|kind| Error::SpecialFile { path: path.clone(), kind })?;
            visit(&name, &path, kind, found.st_size as u64)?;
        }
        Ok(())
    }

    fn enter<T>(
        self,
        name: &[u8],
        path: &Path,
        work: impl FnOnce(SourceFolder) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if self.depth == MAX_DEPTH {
            return Err(Error::TooDeep(path.ancestors().nth(MAX_DEPTH).unwrap_or(path).into()));
        }
        let folder = folder::open_in(self.folder, name).map_err(cannot_read(path))?;
        work(SourceFolder { folder: folder.as_fd(), path, depth: self.depth + 1 })
    }
}
