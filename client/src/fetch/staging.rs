//! The hidden folder in which a directory is assembled. The finished directory is then renamed into place in
//! one step.
//!
//! Each attempt gets a new subfolder. The subfolders of earlier attempts serve as older copies, which is how
//! a fetch resumes.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hydra_protocol::atomic_file::folder_of;
use hydra_protocol::folder_lock::FolderLock;
use rustix::fs::{CWD, Mode, RenameFlags, XattrFlags};

use super::partial::{hidden_path, rename_into_place, sync_name};
use crate::{Error, folder};

const EARLIER_ATTEMPTS: usize = 2;
/// The extended attribute that marks a folder as a fetched copy. Its value identifies the directory.
const MARK: &str = "user.hydra.copy";

pub(super) struct Staging {
    path: PathBuf,
    /// The folder of this attempt.
    tree: PathBuf,
    pub folder: Arc<OwnedFd>,
    /// The folders to reuse files from: earlier attempts, latest first, and then the destination.
    pub older: Vec<OwnedFd>,
    /// This is `None` only during `drop`.
    lock: Option<FolderLock>,
}

/// Whether the folder at `path` carries `mark`. It is always false on a file system without extended
/// attributes.
pub(super) fn has_mark(path: &Path, mark: [u8; 32]) -> bool {
    let mut value = [0; 32];
    rustix::fs::lgetxattr(path, MARK, &mut value).is_ok() && value == mark
}

impl Staging {
    pub fn open(destination: &Path) -> io::Result<Self> {
        let (path, beside) = (hidden_path(destination, "tree")?, fs::metadata(folder_of(destination))?);
        if destination.symlink_metadata().is_ok_and(|found| found.is_dir() && found.dev() != beside.dev()) {
            return Err(io::Error::other("it is a mount point; end it with / to fetch into it"));
        }
        match DirBuilder::new().mode(0o700).create(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => return Err(cause),
            _ => {}
        }
        let hidden = folder::open_in(CWD, &path)?;
        let lock = FolderLock::try_acquire(&path)?;
        if lock.is_none() {
            return Err(io::Error::other("another fetch is writing it"));
        }
        let number = |name: &bytes::Bytes| str::from_utf8(name).ok()?.parse::<u32>().ok();
        let mut attempts: Vec<_> = folder::names(&hidden)?.iter().filter_map(number).collect();
        attempts.sort_unstable_by(|a, b| b.cmp(a));
        let of = |number: u32| path.join(number.to_string());
        let tree = of(attempts.first().map_or(0, |latest| latest.wrapping_add(1)));
        attempts.iter().skip(EARLIER_ATTEMPTS).try_for_each(|stale| fs::remove_dir_all(of(*stale)))?;
        fs::create_dir(&tree)?;
        let older = attempts.into_iter().take(EARLIER_ATTEMPTS).map(of).chain([destination.into()]);
        let older = older.filter_map(|path| folder::open_in(CWD, &path).ok()).collect();
        Ok(Self { folder: Arc::new(folder::open_in(CWD, &tree)?), older, path, tree, lock })
    }

    /// Syncs the finished tree, gives it its name, and removes what it replaced.
    pub fn publish(self, mark: [u8; 32], destination: &Path, replace: bool) -> Result<(), Error> {
        let failed = Error::io("write", destination);
        // The mark, the group and the mode are set where the file system and the user's rights allow it.
        let _ = rustix::fs::fsetxattr(&self.folder, MARK, &mark, XattrFlags::empty());
        if let Some(replaced) = destination.symlink_metadata().ok().filter(fs::Metadata::is_dir) {
            let _ = std::os::unix::fs::fchown(&self.folder, None, Some(replaced.gid()));
            let _ = rustix::fs::fchmod(&self.folder, Mode::from_raw_mode(replaced.mode() | 0o700));
        }
        rustix::fs::syncfs(&self.folder).map_err(|cause| failed(cause.into()))?;
        // This succeeds only if the destination is an empty folder.
        let _ = fs::remove_dir(destination);
        if !replace || destination.symlink_metadata().is_err() {
            rename_into_place(&self.tree, destination, false)?;
        } else if rustix::fs::renameat_with(CWD, &self.tree, CWD, destination, RenameFlags::EXCHANGE).is_err()
        {
            // Not every file system can exchange two names.
            let aside = self.tree.with_extension("replaced");
            fs::rename(destination, &aside).map_err(&failed)?;
            fs::rename(&self.tree, destination)
                .inspect_err(|_| drop(fs::rename(&aside, destination)))
                .map_err(&failed)?;
        }
        sync_name(destination)?;
        self.remove_attempts().map_err(Error::io("remove the replaced copy in", &self.path))
    }

    /// Removes everything except the lock file. NFS would keep an open lock file under another name, and the
    /// folder could then not be removed.
    fn remove_attempts(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.path)? {
            match entry? {
                entry if entry.file_name() == FolderLock::FILE => {}
                entry if entry.file_type()?.is_dir() => fs::remove_dir_all(entry.path())?,
                entry => fs::remove_file(entry.path())?,
            }
        }
        Ok(())
    }
}

/// Removes the hidden folder if it is empty, since there is nothing to resume from.
impl Drop for Staging {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.tree);
        let _ = self.lock.take().map(FolderLock::remove);
        let _ = fs::remove_dir(&self.path);
    }
}
