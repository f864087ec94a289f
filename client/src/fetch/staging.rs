//! The hidden folder in which a directory is assembled. The finished directory is then renamed into place.
//!
//! Each attempt gets a new folder. Those of earlier attempts serve as older copies, which is how a fetch resumes.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use hydra_protocol::atomic_file::folder_of;
use hydra_protocol::manifest::FileDigest;
use rustix::fs::{CWD, XattrFlags};
use rustix::io::Errno;

use super::attributes;
use super::rename::{self, Replace};
use super::work_folder::WorkFolder;
use crate::{Error, folder};

/// The extended attribute that marks a folder as a fetched copy. Its value identifies the directory.
const MARK: &str = "user.hydra.copy";

pub(super) struct Staging {
    /// The folder of this attempt.
    pub folder: Arc<OwnedFd>,
    /// The folders to reuse files from: earlier attempts, latest first, and then the destination.
    pub older: Vec<OlderFolder>,
    pub work: WorkFolder,
}

pub(super) struct OlderFolder {
    pub folder: OwnedFd,
    /// Whether a file that is right now will stay right. If not, it is copied and never linked to.
    pub is_safe_to_link: bool,
}

/// Whether the folder at `path` carries `mark`. It is always false on a file system without extended
/// attributes.
pub(super) fn has_mark(path: &Path, mark: [u8; 32]) -> bool {
    let mut value = [0; 32];
    rustix::fs::lgetxattr(path, MARK, &mut value).is_ok() && value == mark
}

/// Fails if no folder can be renamed to `destination`.
pub(super) fn check_is_no_mount_point(destination: &Path) -> io::Result<()> {
    let beside = fs::metadata(folder_of(destination))?;
    match destination.symlink_metadata() {
        Ok(found) if found.is_dir() && found.dev() != beside.dev() => {
            Err(io::Error::other("it is a mount point; end it with / to fetch into it"))
        }
        _ => Ok(()),
    }
}

impl Staging {
    pub fn open(destination: &Path, content: FileDigest) -> io::Result<Self> {
        let (work, replaced) =
            (WorkFolder::open(destination, "tree", content)?, folder::open_in(CWD, destination).ok());
        let mode = replaced.as_ref().map_or(0o777, |replaced| attributes::permitted(replaced).bits());
        DirBuilder::new().mode(mode).create(&work.own)?;
        let folder = folder::open_in(CWD, &work.own)?;
        replaced.iter().for_each(|replaced| attributes::inherit(&folder, replaced));
        let earlier = work.earlier.iter().filter_map(|attempt| {
            let folder = folder::open_in(CWD, &attempt.path).ok()?;
            Some(OlderFolder { folder, is_safe_to_link: attempt.is_safe_to_link })
        });
        let older =
            earlier.chain(replaced.map(|folder| OlderFolder { folder, is_safe_to_link: true })).collect();
        Ok(Self { folder: Arc::new(folder), older, work })
    }

    /// Syncs the finished tree, gives it its name, and removes what it replaced.
    pub fn publish(&mut self, mark: [u8; 32], destination: &Path, replace: &Replace) -> Result<(), Error> {
        let _ = rustix::fs::fsetxattr(&self.folder, MARK, &mark, XattrFlags::empty());
        match rustix::fs::syncfs(&self.folder) {
            Err(Errno::NOSYS | Errno::INVAL | Errno::NOTSUP) => rustix::fs::sync(),
            synced => synced.map_err(|cause| Error::io("write", destination)(cause.into()))?,
        }
        self.work.publish(destination, |work| {
            rename::into_place(&work.own, Some(&work.aside()), destination, replace)
        })
    }
}
