//! Opening and listing folders by descriptor, so that no link is followed and no path is too long.

use std::os::fd::{AsFd, OwnedFd};

use bytes::Bytes;
use rustix::fs::{Dir, Mode, OFlags};

/// Opens the folder `name` in `parent`, unless it is a link.
pub(crate) fn open_in(parent: impl AsFd, name: impl rustix::path::Arg) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    rustix::fs::openat(parent, name, flags, Mode::empty())
}

/// The names in a folder, in the order of their bytes.
pub(crate) fn names(folder: impl AsFd) -> rustix::io::Result<Vec<Bytes>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(folder)? {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => names.push(Bytes::copy_from_slice(name)),
        }
    }
    names.sort_unstable();
    Ok(names)
}
