//! Telling, without reading any content, whether a local file or folder has changed.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hydra_protocol::manifest::FileDigest;
use hydra_protocol::tree::MAX_DEPTH;
use ring::digest::{Context, SHA256};
use rustix::fs::{AtFlags, CWD, FileType};

use crate::{Error, folder};

/// Two writes this close together may get the same time, on a file system that keeps fractions of a second.
const FINE_TICK: Duration = Duration::from_millis(20);
/// The same, on one that keeps whole seconds or, like FAT, even ones.
const COARSE_TICK: Duration = Duration::from_secs(2);

/// A summary of the metadata of a file, or of everything in a folder.
#[derive(Clone, Debug)]
pub(crate) struct Stamp {
    pub is_folder: bool,
    /// The digest of every name, kind and size.
    shape: FileDigest,
    /// The digest of the shape, and of every mode, modification time and change time.
    all: FileDigest,
    /// The latest write, since the epoch. A time that a program has set is not that of a write.
    last_write: Duration,
    taken: SystemTime,
}

struct Reading {
    shape: Context,
    times: Context,
    last_write: Duration,
}

impl Stamp {
    /// Returns `None` if nothing is at `path`. No link is followed, except on the way to `path`.
    pub async fn take(path: &Path) -> Result<Option<Self>, Error> {
        // Only a folder takes long enough to need another thread.
        let stamp = if path.is_dir() {
            let path = path.to_owned();
            tokio::task::spawn_blocking(move || Self::of(&path))
                .await
                .unwrap_or_else(|cause| Err(cause.into()))
        } else {
            Self::of(path)
        };
        stamp.map_err(Error::io("read", path))
    }

    fn of(path: &Path) -> io::Result<Option<Self>> {
        let is_folder = match path.symlink_metadata() {
            Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            found => found?.is_dir(),
        };
        let (taken, new) = (SystemTime::now(), || Context::new(&SHA256));
        let mut reading = Reading { shape: new(), times: new(), last_write: Duration::ZERO };
        reading.add(CWD, path.as_os_str().as_bytes(), 0)?;
        let Reading { shape, mut times, last_write } = reading;
        let shape = FileDigest::from(shape);
        times.update(&shape.0);
        Ok(Some(Self { is_folder, shape, all: times.into(), last_write, taken }))
    }

    /// The stamp in a short form that can be stored.
    pub fn text(&self) -> String {
        self.all.to_string()[..32].into()
    }

    /// Whether every write came clearly before `time`. If not, a later write may leave the stamp as it is.
    pub fn was_at_rest_by(&self, time: SystemTime) -> bool {
        let tick = if self.last_write.subsec_nanos() == 0 { COARSE_TICK } else { FINE_TICK };
        self.last_write.saturating_add(tick) < since_epoch(time)
    }

    /// Whether nobody has written to what is at `path` since this stamp of it was taken.
    pub fn still_describes(&self, path: &Path) -> io::Result<bool> {
        Ok(Self::of(path)?.is_none_or(|now| match self.is_folder {
            // A fetch links to the unchanged files of the folder that it replaces, which changes their times.
            true => now.shape == self.shape && now.last_write <= self.last_write.max(since_epoch(self.taken)),
            false => now.all == self.all,
        }))
    }
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

impl Reading {
    fn add(&mut self, parent: BorrowedFd, name: &[u8], depth: usize) -> io::Result<()> {
        let found = rustix::fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let kind = FileType::from_raw_mode(found.st_mode);
        self.shape.update(&kind.as_raw_mode().to_be_bytes());
        if kind.is_dir() && depth <= MAX_DEPTH {
            let folder = folder::open_in(parent, name)?;
            for name in folder::names(&folder)? {
                self.shape.update(&[&name[..], b"\0"].concat());
                self.add(folder.as_fd(), &name, depth + 1)?;
            }
            self.shape.update(b"/");
            return Ok(());
        }
        let modified = Duration::new(found.st_mtime.max(0) as u64, found.st_mtime_nsec as u32);
        let changed = Duration::new(found.st_ctime.max(0) as u64, found.st_ctime_nsec as u32);
        self.shape.update(&found.st_size.to_be_bytes());
        self.times.update(&found.st_mode.to_be_bytes());
        [modified, changed].iter().for_each(|time| self.times.update(&time.as_nanos().to_be_bytes()));
        // A write sets both times at once.
        if kind.is_file() && modified == changed {
            self.last_write = self.last_write.max(modified);
        }
        Ok(())
    }
}
