//! Paths that name a stream, which is written to and never replaced.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use hydra_protocol::atomic_file::folder_of;
use rustix::fs::OFlags;
use rustix::process::{PidfdFlags, PidfdGetfdFlags};

/// As many links as Linux follows.
const MAX_LINKS: usize = 40;

/// A device, a named pipe, or an open file descriptor such as `/dev/stdout` or `/dev/fd/63`.
#[derive(Clone, Debug)]
pub struct OutputStream {
    path: PathBuf,
    kind: StreamKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum StreamKind {
    OwnDescriptor(RawFd),
    /// A descriptor of another process, such as `/proc/$$/fd/1` in a shell.
    OtherDescriptor,
    Device,
}

impl OutputStream {
    /// Returns `None` if `path` names a file or a folder, or nothing. A descriptor is a stream even if it is open
    /// on a file.
    pub fn at(path: &Path) -> Option<Self> {
        let found = fs::metadata(path).ok();
        if found.as_ref().is_some_and(fs::Metadata::is_dir) {
            return None;
        }
        let next = |link: &PathBuf| Some(folder_of(link).join(link.read_link().ok()?));
        let mut steps = std::iter::successors(Some(path.to_owned()), next).take(MAX_LINKS);
        let descriptor = steps.find_map(|path| Some(Self { kind: descriptor_at(&path)?, path }));
        descriptor
            .or_else(|| (!found?.is_file()).then(|| Self { path: path.into(), kind: StreamKind::Device }))
    }

    /// Whether what is written here comes out on this process's standard output, where nothing else should then go.
    pub fn is_standard_output(&self) -> bool {
        let is_same = |found: fs::Metadata| {
            // Many unrelated streams lead to `/dev/null`.
            !found.file_type().is_char_device()
                && rustix::fs::fstat(io::stdout())
                    .is_ok_and(|out| (out.st_dev, out.st_ino) == (found.dev(), found.ino()))
        };
        self.kind == StreamKind::OwnDescriptor(1) || fs::metadata(&self.path).is_ok_and(is_same)
    }

    /// Opens the stream for writing. A named pipe blocks this until it has a reader. Nothing is truncated, and a
    /// descriptor is written at its own position, so `>>` appends.
    pub fn open(&self) -> io::Result<File> {
        match self.kind {
            StreamKind::Device => File::options().write(true).open(&self.path),
            StreamKind::OwnDescriptor(1) => Ok(io::stdout().as_fd().try_clone_to_owned()?.into()),
            StreamKind::OwnDescriptor(2) => Ok(io::stderr().as_fd().try_clone_to_owned()?.into()),
            StreamKind::OwnDescriptor(number) if self.is_for_output(number) => {
                // A container may forbid the call that duplicates a descriptor by its number.
                duplicate(number).map(File::from).or_else(|_| File::options().append(true).open(&self.path))
            }
            StreamKind::OtherDescriptor if self.is_writable() => {
                File::options().append(true).open(&self.path)
            }
            _ => Err(io::Error::other("that descriptor is not open for writing")),
        }
    }

    /// The permissions of a descriptor's link say how it was opened.
    fn is_writable(&self) -> bool {
        self.path.symlink_metadata().is_ok_and(|link| link.mode() & 0o200 != 0)
    }

    /// A number that the shell did not open may be one of this process's own connections. Those are closed on
    /// `exec`, which an inherited descriptor cannot be.
    fn is_for_output(&self, number: RawFd) -> bool {
        let is_inherited = || {
            let info = fs::read_to_string(format!("/proc/self/fdinfo/{number}")).ok()?;
            let flags = info.lines().find_map(|line| line.strip_prefix("flags:"))?;
            Some(u32::from_str_radix(flags.trim(), 8).ok()? & OFlags::CLOEXEC.bits() == 0)
        };
        // A descriptor that is no socket and has no path is one of the runtime's own, such as its event queue.
        let is_internal = self.path.read_link().is_ok_and(|target| {
            ["socket:", "anon_inode:"].iter().any(|kind| target.to_string_lossy().starts_with(kind))
        });
        self.is_writable() && (!is_internal || is_inherited() == Some(true))
    }
}

/// Recognises `/proc/PID/fd/N` and `/proc/PID/task/TID/fd/N`, by whatever way the folder is reached.
fn descriptor_at(path: &Path) -> Option<StreamKind> {
    let number = path.file_name()?.to_str()?.parse().ok().filter(|number| *number >= 0)?;
    let folder = folder_of(path);
    // These are recognised even if `/proc` is not mounted.
    if ["/dev/fd", "/proc/self/fd"].map(Path::new).contains(&folder) {
        return Some(StreamKind::OwnDescriptor(number));
    }
    let folder =
        folder.canonicalize().ok().filter(|folder| folder.starts_with("/proc") && folder.ends_with("fd"))?;
    let is_own = fs::canonicalize("/proc/self").is_ok_and(|own| folder.starts_with(own));
    Some(if is_own { StreamKind::OwnDescriptor(number) } else { StreamKind::OtherDescriptor })
}

fn duplicate(number: RawFd) -> rustix::io::Result<OwnedFd> {
    let process = rustix::process::pidfd_open(rustix::process::getpid(), PidfdFlags::empty())?;
    rustix::process::pidfd_getfd(process, number, PidfdGetfdFlags::empty())
}
