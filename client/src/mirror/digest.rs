//! The digest that a local file or folder would have if it were published.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::{fs, io};

use bytes::Bytes;
use hydra_protocol::chunker::Chunker;
use hydra_protocol::tree::{Builder, Folder, Item, Kind, MAX_DEPTH};
use rustix::fs::{AtFlags, CWD, FileType};
use tokio_util::sync::CancellationToken;

use crate::fetch::older::{open_regular, read_whole};
use crate::fetch::spelling;
use crate::{Error, folder};

/// Reads all of `path`, and returns its digest in hexadecimal. That is empty for what could not be published: a
/// link, a device, or a folder that holds a device. Dropping the future stops the reading.
pub(super) async fn of(path: &Path) -> Result<String, Error> {
    let failed = Error::io("read", path);
    let (path, stop) = (path.to_owned(), CancellationToken::new());
    let _stop_on_drop = stop.clone().drop_guard();
    let item = tokio::task::spawn_blocking(move || {
        // The builder computes the digests of folders. It is given no content, so it has no chunks to pass on.
        let mut builder = Builder::new(Chunker::default(), None, |_| Ok(()));
        item_of(&mut builder, CWD, path.as_os_str().as_bytes(), 0, &stop)
    });
    let item = item.await.unwrap_or_else(|cause| Err(cause.into())).map_err(failed)?;
    Ok(item.filter(|item| item.kind != Kind::Symlink).map_or(String::new(), |item| item.digest.to_string()))
}

/// Whether the file system of `folder` keeps all that a directory's digest covers: names and execute bits.
pub(super) fn is_kept_in(folder: &Path) -> bool {
    let keeps = |mode: u32| {
        let file = tempfile::Builder::new().permissions(fs::Permissions::from_mode(mode)).tempfile_in(folder);
        file.and_then(|file| file.path().metadata()).is_ok_and(|found| found.mode() & 0o100 == mode & 0o100)
    };
    keeps(0o700) && keeps(0o600) && spelling::keeps_names(folder)
}

fn item_of(
    builder: &mut Builder<impl FnMut(Bytes) -> io::Result<()>>,
    parent: BorrowedFd,
    name: &[u8],
    depth: usize,
    stop: &CancellationToken,
) -> io::Result<Option<Item>> {
    let mode = rustix::fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode;
    Ok(match FileType::from_raw_mode(mode) {
        FileType::RegularFile => {
            let file = open_regular(parent, name).ok_or(io::ErrorKind::PermissionDenied)?;
            let check = || if stop.is_cancelled() { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) };
            let (digest, _) = read_whole(&file, check)?;
            Some(Item { digest, run_bits: (mode & 0o111) as u8, ..Item::empty(Kind::File) })
        }
        FileType::Symlink => {
            Some(Item::symlink(rustix::fs::readlinkat(parent, name, Vec::new())?.into_bytes().into()))
        }
        FileType::Directory if depth <= MAX_DEPTH => {
            let (folder, mut entries) = (folder::open_in(parent, name)?, Folder::default());
            for name in folder::names(&folder)? {
                let Some(item) = item_of(builder, folder.as_fd(), &name, depth + 1, stop)? else {
                    return Ok(None);
                };
                builder.add(&mut entries, name, item)?;
            }
            Some(builder.directory(entries)?)
        }
        _ => None,
    })
}
