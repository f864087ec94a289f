//! The hidden file that a fetch writes to and resumes from. It is renamed when it is complete.

use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use hydra_ndn::security::sha256;
use hydra_protocol::atomic_file::{folder_of, sync_folder};
use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef};
use hydra_transport::Sink;
use rustix::fs::{CWD, Mode, OFlags, RenameFlags};

use crate::Error;
use crate::config::ByteSize;

/// Syncing starts whenever this much is unsynced, so that the disk works while the network does.
const SYNC_EVERY_BYTES: usize = 16 << 20;

pub(super) struct PartialFile {
    path: PathBuf,
    file: File,
    size: u64,
    /// The length that an earlier fetch left. Those bytes are used only if they match a chunk's hash.
    found_len: u64,
    unsynced_bytes: usize,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

/// The hidden path that a fetch to `destination` writes to until it is complete.
pub(super) fn hidden_path(destination: &Path, suffix: &str) -> io::Result<PathBuf> {
    let name = destination.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
    // The hidden name uses a digest, because the destination's own name may already have the maximum length.
    let tag = ChunkId(sha256(name.as_encoded_bytes())).to_string();
    Ok(folder_of(destination).join(format!(".hydra-{}.{suffix}", &tag[..16])))
}

/// Checks that the file system of `hidden` has `needed` bytes free.
pub(super) fn check_space(hidden: impl AsFd, needed: u64, destination: &Path) -> Result<(), Error> {
    let space =
        rustix::fs::fstatvfs(hidden).map_err(|cause| Error::io("write", destination)(cause.into()))?;
    match space.f_bavail.saturating_mul(space.f_frsize) {
        free if needed > free && space.f_blocks > 0 => {
            Err(Error::NoSpace { path: destination.into(), needed: ByteSize(needed), free: ByteSize(free) })
        }
        _ => Ok(()),
    }
}

pub(super) fn rename_into_place(hidden: &Path, destination: &Path, replace: bool) -> Result<(), Error> {
    if !replace && rustix::fs::renameat_with(CWD, hidden, CWD, destination, RenameFlags::NOREPLACE).is_ok() {
        return Ok(());
    }
    // Not every file system supports `RENAME_NOREPLACE`, so the check is repeated here.
    if !replace && destination.symlink_metadata().is_ok() {
        return Err(Error::DestinationExists(destination.into()));
    }
    fs::rename(hidden, destination).map_err(Error::io("write", destination))
}

/// Syncs the destination's folder, so that the new name survives a crash. A folder that cannot be read is
/// skipped.
pub(super) fn sync_name(destination: &Path) -> Result<(), Error> {
    match sync_folder(folder_of(destination)) {
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        synced => synced.map_err(Error::io("write", destination)),
    }
}

impl PartialFile {
    /// Opens or makes the hidden file for `destination`, which will have `size` bytes and at most
    /// the `permitted` permissions.
    pub fn open(destination: &Path, size: u64, permitted: Mode) -> Result<Self, Error> {
        let failed = Error::io("write", destination);
        let path = hidden_path(destination, "part").map_err(&failed)?;
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .create(true)
            .mode(0o666 & permitted.bits())
            .custom_flags(OFlags::NOFOLLOW.bits() as i32);
        let file = options.open(&path).map_err(&failed)?;
        // The fetch goes ahead on a file system that has no locks.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(failed(io::Error::other("another fetch is writing it")));
        }
        let found_len = file.metadata().map_err(&failed)?.len();
        let partial = Self { path, file, size, found_len, unsynced_bytes: 0, syncing: None };
        check_space(&partial.file, size.saturating_sub(found_len), destination).map(|()| partial)
    }

    /// Renames the finished file to `destination`. Each of `run_bits` is set only if the matching read bit
    /// is.
    pub fn publish(mut self, destination: &Path, run_bits: u8, replace: bool) -> Result<(), Error> {
        if run_bits != 0 {
            let failed = Error::io("write", destination);
            let mode = self.file.metadata().map_err(&failed)?.mode();
            self.file
                .set_permissions(Permissions::from_mode(mode | (u32::from(run_bits) & mode >> 2)))
                .map_err(failed)?;
        }
        rename_into_place(&self.path, destination, replace)?;
        self.path.clear();
        sync_name(destination)
    }

    fn join_sync(&mut self) -> io::Result<()> {
        self.syncing.take().map_or(Ok(()), |thread| thread.join().expect("syncing does not panic"))
    }
}

impl Sink for PartialFile {
    fn has(&mut self, offset: u64, chunk: ChunkRef) -> io::Result<bool> {
        if offset + u64::from(chunk.len) > self.found_len {
            return Ok(false);
        }
        let mut found = vec![0; chunk.len as usize];
        self.file.read_exact_at(&mut found, offset)?;
        Ok(Chunk::verify(chunk, found.into()).is_some())
    }

    fn put(&mut self, offset: u64, chunk: &Chunk) -> io::Result<()> {
        self.file.write_all_at(chunk.bytes(), offset)?;
        self.unsynced_bytes += chunk.bytes().len();
        if self.unsynced_bytes >= SYNC_EVERY_BYTES
            && self.syncing.as_ref().is_none_or(JoinHandle::is_finished)
        {
            self.join_sync()?;
            self.unsynced_bytes = 0;
            let file = self.file.try_clone()?;
            self.syncing = Some(std::thread::spawn(move || file.sync_data()));
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        self.file.set_len(self.size)?;
        self.join_sync()?;
        self.file.sync_all()
    }
}

/// Removes the hidden file if it is empty, since there is nothing to resume from.
impl Drop for PartialFile {
    fn drop(&mut self) {
        if !self.path.as_os_str().is_empty() && self.file.metadata().is_ok_and(|found| found.len() == 0) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
