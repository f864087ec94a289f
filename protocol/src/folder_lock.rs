//! Keeping a second process out of a folder.
//!
//! The lock is on a file named `.lock` that is open for writing. NFS refuses an exclusive lock on a
//! descriptor that is only open for reading, and a folder cannot be opened in any other way.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

/// A lock that lasts until it is dropped or its process ends.
#[derive(Debug)]
pub struct FolderLock {
    path: PathBuf,
    _file: File,
    /// The first release locks the folder itself, so that is locked too where the file system allows it.
    _folder: File,
}

impl FolderLock {
    /// The name of the lock file. It differs from a node's `lock` file, because a NOC may share a node's
    /// folder.
    pub const FILE: &str = ".lock";

    /// Takes the lock, or returns `None` if another process has it. It also succeeds on a file system that
    /// has no locks.
    pub fn try_acquire(folder: &Path) -> io::Result<Option<Self>> {
        let (path, folder) = (folder.join(Self::FILE), File::open(folder)?);
        let open = |flags| {
            rustix::fs::open(&path, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::from_raw_mode(0o666))
        };
        // In a shared folder the file may belong to another user. A local file system can still lock it when
        // it is open only for reading.
        let file =
            open(OFlags::RDWR | OFlags::CREATE).or_else(|cause| open(OFlags::RDONLY).or(Err(cause)))?;
        let file = File::from(file);
        let is_taken = |file: &File| matches!(file.try_lock(), Err(TryLockError::WouldBlock));
        if is_taken(&folder) || is_taken(&file) {
            return Ok(None);
        }
        // The previous owner of the lock may have removed the file after this process opened it.
        let inode = file.metadata()?.ino();
        let is_in_place = path.metadata().is_ok_and(|found| found.ino() == inode);
        Ok(is_in_place.then_some(Self { path, _file: file, _folder: folder }))
    }

    /// Gives up the lock and removes its file, so that the folder can be removed next.
    pub fn remove(self) -> io::Result<()> {
        fs::remove_file(&self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lock_on_the_folder_itself_and_this_one_exclude_each_other() {
        let folder = tempfile::tempdir().unwrap();
        let (lock, bare) = (FolderLock::try_acquire(folder.path()).unwrap(), File::open(&folder).unwrap());
        assert!(lock.is_some() && bare.try_lock().is_err());
        drop(lock);
        bare.try_lock().unwrap();
        assert!(FolderLock::try_acquire(folder.path()).unwrap().is_none());
    }
}
