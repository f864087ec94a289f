//! Reading a directory from disk, by descriptors and in the order of its names.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use hydra_protocol::tree::{Builder, Folder, Item, Kind, MAX_DEPTH};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::change_check::ChangeCheck;
use super::earlier::EarlierFolder;
use super::selection::Selection;
use crate::{Error, Progress, SourceError, folder};

/// An open folder that is being inserted.
#[derive(Clone, Copy)]
pub(super) struct SourceFolder<'a> {
    pub folder: BorrowedFd<'a>,
    /// The folder's path, for error messages.
    pub path: &'a Path,
    /// The folder's path below the top.
    pub inside: &'a Path,
    pub selection: &'a Selection,
    parent: Option<&'a Self>,
}

/// An entry of a [`SourceFolder`] that is to be published.
pub(super) struct SourceEntry {
    pub name: Bytes,
    pub path: PathBuf,
    pub inside: PathBuf,
    pub kind: Kind,
    pub size: u64,
}

fn cannot_read(path: &Path) -> impl Fn(Errno) -> Error {
    move |cause| Error::io("read", path)(cause.into())
}

fn kind_of(found: &Stat) -> Result<Kind, &'static str> {
    match FileType::from_raw_mode(found.st_mode) {
        FileType::RegularFile => Ok(Kind::File),
        FileType::Directory => Ok(Kind::Directory),
        FileType::Symlink => Ok(Kind::Symlink),
        FileType::Socket => Err("socket"),
        FileType::Fifo => Err("named pipe"),
        _ => Err("device"),
    }
}

impl<'a> SourceFolder<'a> {
    pub fn top(folder: &'a File, path: &'a Path, selection: &'a Selection) -> Self {
        Self { folder: folder.as_fd(), path, inside: Path::new(""), selection, parent: None }
    }

    /// This folder and those above it, with the top last.
    pub fn ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |folder| folder.parent)
    }

    /// Adds everything in the folder to `builder`, and returns the folder's item. `counter` counts the files.
    pub fn pack(
        &self,
        builder: &mut Builder<impl FnMut(Bytes) -> io::Result<()>>,
        mut earlier: EarlierFolder,
        counter: &Progress,
    ) -> Result<Item, Error> {
        let mut entries = Folder::default();
        for name in self.names()? {
            let Some(entry) = self.entry(name)? else { continue };
            let (path, before) = (&entry.path, earlier.take(&entry.name));
            let item = match entry.kind {
                Kind::Directory => {
                    self.enter(&entry, |inner| inner.pack(builder, earlier.enter(before.as_ref()), counter))?
                }
                Kind::File => {
                    let changes = ChangeCheck::new(self.open(&entry)?, path)?;
                    let changes = changes.ok_or_else(|| Error::Changed(path.into()))?;
                    let item = builder.file(&changes.file, Some(changes.opened.len()));
                    let item = item.map_err(Error::io("read", path))?;
                    changes.check(path)?;
                    counter.finish_file();
                    Item { run_bits: (changes.opened.mode() & 0o111) as u8, ..item }
                }
                _ => Item::symlink(self.target(&entry.name, path)?),
            };
            let modified = earlier.time_to_record(before.as_ref(), &item);
            builder.add_dated(&mut entries, entry.name, item, modified).map_err(Error::io("list", path))?;
        }
        builder.directory(entries).map_err(Error::io("list", self.path))
    }

    pub fn names(&self) -> Result<Vec<Bytes>, Error> {
        folder::names(self.folder).map_err(cannot_read(self.path))
    }

    /// Looks at an entry. Returns `None` if it is excluded. If links are followed, it is never a link.
    pub fn entry(&self, name: Bytes) -> Result<Option<SourceEntry>, Error> {
        let [path, inside] = [self.path, self.inside].map(|above| above.join(OsStr::from_bytes(&name)));
        if self.selection.excludes(&inside, false) {
            return Ok(None);
        }
        let stat = |flags| rustix::fs::statat(self.folder, &name[..], flags);
        let mut found = stat(AtFlags::SYMLINK_NOFOLLOW).map_err(cannot_read(&path))?;
        let is_followed = self.selection.follows_links && kind_of(&found) == Ok(Kind::Symlink);
        if is_followed {
            found = match stat(AtFlags::empty()) {
                Err(Errno::NOENT | Errno::NOTDIR) => {
                    let target = OsStr::from_bytes(&self.target(&name, &path)?).into();
                    return Err(SourceError::DanglingLink { path, target }.into());
                }
                Err(Errno::LOOP) => return Err(SourceError::LinkCycle(path).into()),
                other => other.map_err(cannot_read(&path))?,
            };
        }
        let kind = kind_of(&found).map_err(|kind| Error::SpecialFile { path: path.clone(), kind })?;
        if kind == Kind::Directory && self.selection.excludes(&inside, true) {
            return Ok(None);
        }
        if kind == Kind::Directory && is_followed && self.is_within(&path) {
            return Err(SourceError::LinkCycle(path).into());
        }
        Ok(Some(SourceEntry { name, path, inside, kind, size: found.st_size as u64 }))
    }

    /// Whether `folder` is, or holds, this folder or one through which the walk has come.
    fn is_within(&self, folder: &Path) -> bool {
        folder.canonicalize().is_ok_and(|folder| {
            self.ancestors()
                .any(|passed| passed.path.canonicalize().is_ok_and(|passed| passed.starts_with(&folder)))
        })
    }

    /// Opens a file or a folder.
    pub fn open(&self, entry: &SourceEntry) -> Result<File, Error> {
        let mut flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        flags.set(OFlags::NOFOLLOW, !self.selection.follows_links);
        flags.set(OFlags::DIRECTORY, entry.kind == Kind::Directory);
        let opened = rustix::fs::openat(self.folder, &entry.name[..], flags, Mode::empty());
        opened.map(File::from).map_err(cannot_read(&entry.path))
    }

    pub fn enter<T>(
        &self,
        entry: &SourceEntry,
        work: impl FnOnce(&SourceFolder) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let SourceEntry { path, inside, .. } = entry;
        if self.ancestors().count() > MAX_DEPTH {
            return Err(Error::TooDeep(path.ancestors().nth(MAX_DEPTH).unwrap_or(path).into()));
        }
        let folder = self.open(entry)?;
        work(&SourceFolder {
            folder: folder.as_fd(),
            path,
            inside,
            selection: self.selection,
            parent: Some(self),
        })
    }

    /// Where the link `name` points.
    pub fn target(&self, name: &[u8], path: &Path) -> Result<Bytes, Error> {
        let target = rustix::fs::readlinkat(self.folder, name, Vec::new());
        Ok(target.map_err(cannot_read(path))?.into_bytes().into())
    }
}
