//! The hidden file that a fetch writes to and resumes from. It is renamed when it is complete.
//!
//! Where a lock keeps other fetches out, every fetch to one path uses the same file beside it. Elsewhere that file
//! may have a writer that nobody can see, so each fetch has its own file in a [`WorkFolder`], and only reads the
//! others.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use hydra_protocol::atomic_file::folder_of;
use rustix::fs::{CWD, Mode, OFlags};

use super::file_writer::FileWriter;
use super::older::open_regular;
use super::rename::{self, Replace};
use super::work_folder::{WorkFolder, busy, hidden_path, is_own_file};
use super::{attributes, disk};
use crate::{DestinationError, Error, Opened};

const SHARED_SUFFIX: &str = "part";
const FOLDER_SUFFIX: &str = "parts";

pub(super) struct PartialFile {
    pub writer: FileWriter,
    /// What the file was like when this fetch began.
    pub found: fs::Metadata,
    /// Whether a fetch that fails leaves the file for the next one.
    pub is_kept: bool,
    /// The file beside the destination.
    shared: PathBuf,
    /// This is `None` if the fetch writes to `shared`.
    work: Option<WorkFolder>,
    /// Whether the destination was a folder at the start. One that appears later is never replaced.
    replaces_folder: bool,
}

impl PartialFile {
    /// Opens or makes the hidden file for a copy of `opened` at `destination`, with at most the permissions `mode`.
    pub fn open(opened: &Opened, destination: &Path, mode: Mode) -> io::Result<Self> {
        let shared = hidden_path(destination, SHARED_SUFFIX)?;
        let is_free = |path: &Path| path.symlink_metadata().is_err();
        // Replacing a folder takes a work folder, to put it aside in.
        let replaces_folder = destination.symlink_metadata().is_ok_and(|found| found.is_dir());
        let may_share = disk::is_local(folder_of(destination))
            && is_free(&hidden_path(destination, FOLDER_SUFFIX)?)
            && (is_free(&shared) || is_own_file(&shared))
            && !replaces_folder;
        let (file, work) = match may_share.then(|| open_locked(&shared, mode)).transpose()?.flatten() {
            Some(file) => (file, None),
            None => {
                let is_locked = |file: File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
                if open_regular(CWD, &shared).is_some_and(is_locked) {
                    return Err(busy());
                }
                let mut work = WorkFolder::open(destination, FOLDER_SUFFIX, opened.item().digest)?;
                work.adopt_kept_file();
                (open_or_create(&work.own, mode)?, Some(work))
            }
        };
        let found = file.metadata()?;
        attributes::correct_mode(&file, mode);
        let writer = FileWriter::new(file, found.len(), opened.item().size, attributes::time_of(opened));
        Ok(Self { writer, found, is_kept: true, shared, work, replaces_folder })
    }

    /// The hidden file or folder beside the destination.
    pub fn hidden_path(&self) -> &Path {
        self.work.as_ref().map_or(&self.shared, |work| &work.path)
    }

    /// What other fetches have written, and may still be writing.
    pub fn other_attempts(&self) -> Vec<File> {
        let Some(work) = &self.work else { return Vec::new() };
        let paths = work.earlier.iter().map(|attempt| &attempt.path).chain([&self.shared]);
        paths.filter_map(|path| open_regular(CWD, path)).collect()
    }

    /// Renames the finished file to `destination`.
    pub fn publish(mut self, destination: &Path, replace: &Replace) -> Result<(), Error> {
        let file = self.writer.close().expect("only this and `drop` close the file");
        let published = match &mut self.work {
            Some(work) => {
                // NFS does not remove a name of a file that is open.
                drop(file);
                let rename = |work: &WorkFolder| {
                    rename::into_place(
                        &work.own,
                        self.replaces_folder.then(|| work.aside()).as_deref(),
                        destination,
                        replace,
                    )
                };
                work.publish(destination, rename).inspect(|()| drop(fs::remove_file(&self.shared)))
            }
            None if is_at(&file, &self.shared) => {
                rename::into_place(&self.shared, None, destination, replace)
            }
            None => Err(DestinationError::Overtaken(destination.into()).into()),
        };
        if let Some(work) = self.work.as_ref().filter(|_| published.is_err() && !self.is_kept) {
            work.discard();
        }
        published
    }
}

fn open_or_create(path: &Path, mode: Mode) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(true).mode(mode.bits());
    options.custom_flags(OFlags::NOFOLLOW.bits() as i32).open(path)
}

fn is_at(file: &File, path: &Path) -> bool {
    file.metadata().is_ok_and(|open| path.symlink_metadata().is_ok_and(|found| found.ino() == open.ino()))
}

/// Opens and locks the shared file. Returns `None` if the lock cannot be relied on.
fn open_locked(path: &Path, mode: Mode) -> io::Result<Option<File>> {
    let file = open_or_create(path, mode)?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(busy()),
        // The lock's last owner may have published the file after this process opened it.
        Ok(()) if disk::lock_excludes(path) && is_at(&file, path) => Ok(Some(file)),
        _ => {
            if file.metadata()?.len() == 0 && is_at(&file, path) {
                let _ = fs::remove_file(path);
            }
            Ok(None)
        }
    }
}

/// Leaves the file for the next fetch, unless it is empty.
impl Drop for PartialFile {
    fn drop(&mut self) {
        let Some(file) = self.writer.close() else { return };
        let is_kept = self.is_kept && file.metadata().is_ok_and(|found| found.len() > 0);
        match &self.work {
            Some(work) if is_kept => work.keep_file(file),
            Some(work) => {
                drop(file);
                work.discard();
            }
            None if !is_kept && is_at(&file, &self.shared) => drop(fs::remove_file(&self.shared)),
            None => {}
        }
    }
}
