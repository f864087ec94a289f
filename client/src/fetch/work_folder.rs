//! The hidden folder that holds the attempts to fetch to one path. It keeps them apart without relying on locks.
//!
//! Each attempt is a file or a folder under a name of its own, and only its own process writes to it. That process
//! publishes it by renaming it from that name. So any other process can stop an attempt for certain, by renaming it
//! first. A fetch stops all others just before it publishes, and removes no attempt that it has not stopped.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use hydra_ndn::security::sha256;
use hydra_protocol::atomic_file::folder_of;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::folder_lock::FolderLock;
use hydra_protocol::manifest::FileDigest;
use rustix::fs::{Access, CWD};

use super::disk;
use crate::{DestinationError, Error, folder};

/// How many earlier attempts are kept to resume from.
const EARLIER_ATTEMPTS: usize = 2;
/// Another fetch that ends may remove the folder just after this one has made it.
const MAX_OPENINGS: usize = 5;

/// The ending of an attempt that may have a writer. One that is written under a lock has only a number for a name.
const WRITING: &str = "writing";
/// The ending of a file that its writer has synced and closed.
const KEPT: &str = "kept";
/// The ending of an attempt that can no longer be published. Its process may not know that yet.
const STOPPED: &str = "stopped";
/// The ending of what was at the destination, while an attempt takes its place.
const REPLACED: &str = "replaced";

pub(super) struct WorkFolder {
    pub path: PathBuf,
    /// The path of this attempt. The caller creates it.
    pub own: PathBuf,
    /// The attempts to resume from, best first.
    pub earlier: Vec<Attempt>,
    /// What is to be removed once this attempt is published.
    stopped: Vec<PathBuf>,
    /// This is `None` only during `drop`.
    lock: Option<FolderLock>,
}

pub(super) struct Attempt {
    pub path: PathBuf,
    /// Whether no process can write anything but this fetch's own content to it.
    pub is_safe_to_link: bool,
}

/// The hidden path that a fetch to `destination` writes to until it is complete.
pub(super) fn hidden_path(destination: &Path, suffix: &str) -> io::Result<PathBuf> {
    let name = destination.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
    // The hidden name uses a digest, because the destination's own name may already have the maximum length.
    let tag = ChunkId(sha256(name.as_encoded_bytes())).to_string();
    Ok(folder_of(destination).join(format!(".hydra-{}.{suffix}", &tag[..16])))
}

pub(super) fn busy() -> io::Error {
    io::Error::other("another fetch is writing it")
}

/// Removes a file, a link, or a folder with all that is in it.
pub(crate) fn remove_all(path: &Path) -> io::Result<()> {
    let remove =
        |found: fs::Metadata| if found.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    match path.symlink_metadata().and_then(remove) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

fn number_of(attempt: &Path) -> Option<u32> {
    attempt.file_name()?.to_str()?.parse().ok()
}

fn ends_in(attempt: &Path, ending: &str) -> bool {
    attempt.extension().is_some_and(|found| found == ending)
}

impl WorkFolder {
    /// Opens or makes the folder for a fetch of `content` to `destination`.
    pub fn open(destination: &Path, suffix: &str, content: FileDigest) -> io::Result<Self> {
        let mut path = hidden_path(destination, suffix)?;
        if rustix::fs::access(&path, Access::WRITE_OK | Access::EXEC_OK) == Err(rustix::io::Errno::ACCESS) {
            // Another user of a shared folder has left it.
            path.as_mut_os_string().push(format!("-{}", rustix::process::geteuid().as_raw()));
        }
        let lock = make_and_lock(&path)?;
        let (is_exclusive, mut attempts) = (disk::lock_excludes(&path.join(FolderLock::FILE)), list(&path)?);
        let content = format!("{}-", &content.to_string()[..32]);
        let own = path.join(match is_exclusive {
            true => {
                let numbers =
                    attempts.iter().filter_map(|attempt| attempt.file_stem()?.to_str()?.parse::<u32>().ok());
                numbers.max().map_or(0, |latest| latest.wrapping_add(1)).to_string()
            }
            false => format!("{content}{:016x}.{WRITING}", fastrand::u64(..) ^ u64::from(std::process::id())),
        });
        attempts.sort_by_cached_key(|attempt| {
            let found = attempt.symlink_metadata().ok();
            let progress =
                found.map(|found| if found.is_file() { found.len() as i64 } else { found.mtime() });
            std::cmp::Reverse((number_of(attempt), progress))
        });
        // A fetch may have been killed between two renames, so what it replaced is not removed here.
        for stale in attempts.iter().skip(EARLIER_ATTEMPTS).filter(|attempt| !ends_in(attempt, REPLACED)) {
            let _ = stop(stale).and_then(|stopped| remove_all(&stopped));
        }
        let earlier = attempts.into_iter().take(EARLIER_ATTEMPTS).map(|path| {
            let has_same_content =
                path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&content));
            Attempt {
                is_safe_to_link: has_same_content || (is_exclusive && number_of(&path).is_some()),
                path,
            }
        });
        Ok(Self { earlier: earlier.collect(), path, own, stopped: Vec::new(), lock: Some(lock) })
    }

    /// Makes this attempt out of an earlier file that has no writer, if there is one.
    pub fn adopt_kept_file(&mut self) {
        let is_adopted = |Attempt { path, .. }: &Attempt| {
            ends_in(path, KEPT) && is_own_file(path) && fs::rename(path, &self.own).is_ok()
        };
        if let Some(adopted) = self.earlier.iter().position(is_adopted) {
            self.earlier.remove(adopted);
        }
    }

    /// Lets the next fetch adopt this attempt's file, which nothing may write to from now on.
    pub fn keep_file(&self, file: File) {
        if file.sync_data().is_ok() {
            drop(file);
            let _ = fs::rename(&self.own, self.own.with_extension(KEPT));
        }
    }

    /// Where to put what is at the destination, while this attempt takes its place.
    pub fn aside(&self) -> PathBuf {
        self.own.with_extension(REPLACED)
    }

    /// Stops every other attempt, and then calls `rename` to give this one its name. Once that has worked, it
    /// removes the others, and what this one replaced.
    pub fn publish(
        &mut self,
        destination: &Path,
        rename: impl FnOnce(&Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.check_is_running(destination)?;
        let failed = Error::io("write", destination);
        for other in list(&self.path).map_err(&failed)?.into_iter().filter(|other| *other != self.own) {
            match stop(&other) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                stopped => self.stopped.push(stopped.map_err(&failed)?),
            }
        }
        rename(self).or_else(|cause| self.check_is_running(destination).and(Err(cause)))?;
        // A process that is still writing may keep its attempt from being removed. It then does that itself.
        self.stopped.iter().for_each(|stopped| drop(remove_all(stopped)));
        // After an exchange of names, the replaced copy has this attempt's name.
        let removed = remove_all(&self.own).and_then(|()| remove_all(&self.aside()));
        removed.map_err(Error::io("remove the replaced copy in", &self.path))
    }

    /// Fails if another fetch has stopped this one.
    pub fn check_is_running(&self, destination: &Path) -> Result<(), Error> {
        match self.own.symlink_metadata() {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                Err(DestinationError::Overtaken(destination.into()).into())
            }
            _ => Ok(()),
        }
    }

    /// Removes this attempt.
    pub fn discard(&self) {
        let _ = remove_all(&self.own);
    }
}

/// Whether `path` is a regular file of this user. Only its owner can set a file's mode and time.
pub(super) fn is_own_file(path: &Path) -> bool {
    path.symlink_metadata()
        .is_ok_and(|found| found.is_file() && found.uid() == rustix::process::geteuid().as_raw())
}

fn make_and_lock(path: &Path) -> io::Result<FolderLock> {
    let mut openings = 0;
    loop {
        match fs::create_dir(path) {
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => return Err(cause),
            _ => openings += 1,
        }
        // Opening the folder first refuses a link.
        match folder::open_in(CWD, path).map_err(io::Error::from).and_then(|_| FolderLock::try_acquire(path))
        {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound && openings < MAX_OPENINGS => {}
            lock => return lock?.ok_or_else(busy),
        }
    }
}

/// The attempts in the folder. The lock, and the files that NFS keeps for open ones, begin with a dot.
fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let names = fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    let attempts = names.into_iter().filter(|name| !name.as_encoded_bytes().starts_with(b"."));
    Ok(attempts.map(|name| folder.join(name)).collect())
}

/// Makes sure that an attempt is never published, and returns its new path.
fn stop(attempt: &Path) -> io::Result<PathBuf> {
    if ends_in(attempt, STOPPED) || ends_in(attempt, REPLACED) {
        return Ok(attempt.into());
    }
    let stopped = attempt.with_extension(STOPPED);
    fs::rename(attempt, &stopped).map(|()| stopped)
}

/// Removes the folder if there is nothing in it to resume from.
impl Drop for WorkFolder {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.own);
        let _ = remove_all(&self.own.with_extension(STOPPED));
        let _ = self.lock.take().map(FolderLock::remove);
        let _ = fs::remove_dir(&self.path);
    }
}
