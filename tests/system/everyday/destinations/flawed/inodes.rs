//! The files of the backing folder that the kernel knows, and how names lead to them.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{FileAttr, FileType, INodeNo};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};

use super::{Flaws, Names, fold};

pub struct Inodes {
    /// Each is held open, so it stays the same file when it is renamed or removed.
    known: Mutex<HashMap<INodeNo, Inode>>,
    flaws: Flaws,
}

struct Inode {
    file: File,
    lookups: u64,
}

impl Inodes {
    pub fn new(backing: &Path, flaws: Flaws) -> Self {
        let root = Inode { file: File::open(backing).unwrap(), lookups: u64::MAX };
        Self { known: Mutex::new([(INodeNo::ROOT, root)].into()), flaws }
    }

    pub fn path(&self, ino: INodeNo) -> PathBuf {
        format!("/proc/self/fd/{}", self.known.lock()[&ino].file.as_raw_fd()).into()
    }

    /// The path of the entry that `name` leads to, or at which it would be created.
    pub fn child(&self, parent: INodeNo, name: &OsStr) -> PathBuf {
        let (parent, folded) = (self.path(parent), fold(&name.to_string_lossy()));
        let is_alike = |listed: &std::ffi::OsString| fold(&listed.to_string_lossy()) == folded;
        let listed = || fs::read_dir(&parent).ok()?.flatten().map(|entry| entry.file_name()).find(is_alike);
        match self.flaws.names {
            Names::Exact => parent.join(name),
            Names::Folded => parent.join(listed().unwrap_or(name.into())),
            Names::Lowered => parent.join(folded),
        }
    }

    pub fn look_up(&self, path: &Path) -> io::Result<FileAttr> {
        let file = File::from(rustix::fs::open(
            path,
            OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
            Mode::empty(),
        )?);
        let ino = INodeNo(file.metadata()?.ino());
        self.known.lock().entry(ino).or_insert(Inode { file, lookups: 0 }).lookups += 1;
        self.attributes(ino)
    }

    pub fn forget(&self, ino: INodeNo, lookups: u64) {
        self.known.lock().retain(|known, inode| {
            inode.lookups -= if *known == ino { lookups } else { 0 };
            inode.lookups > 0
        });
    }

    pub fn read_link(&self, ino: INodeNo) -> io::Result<Vec<u8>> {
        Ok(rustix::fs::readlinkat(&self.known.lock()[&ino].file, "", Vec::new())?.into_bytes())
    }

    pub fn attributes(&self, ino: INodeNo) -> io::Result<FileAttr> {
        let found = self.known.lock()[&ino].file.metadata()?;
        Ok(FileAttr {
            ino,
            size: found.len(),
            blocks: found.blocks(),
            atime: found.accessed()?,
            mtime: found.modified()?,
            ctime: UNIX_EPOCH + Duration::new(found.ctime() as u64, found.ctime_nsec() as u32),
            crtime: UNIX_EPOCH,
            kind: FileType::from_std(found.file_type()).unwrap(),
            perm: if self.flaws.has_one_mode { 0o755 } else { found.mode() as u16 & 0o7777 },
            nlink: found.nlink() as u32,
            uid: found.uid(),
            gid: found.gid(),
            rdev: 0,
            flags: 0,
            blksize: 4096,
        })
    }
}
