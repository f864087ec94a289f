//! Fetching a directory, in place of an older copy if there is one.

use std::io;
use std::path::{Path, PathBuf};

use hydra_ndn::security::sha256;
use hydra_protocol::names::long;
use rustix::fs::CWD;

use super::FetchOptions;
use super::partial::check_space;
use super::staging::{Staging, has_mark};
use super::unpack::{TargetFolder, Unpacker};
use crate::read::Opened;
use crate::{Error, folder};

pub(super) async fn save(opened: &Opened, path: &Path, options: &FetchOptions) -> Result<(), Error> {
    if path.is_symlink() && path.is_dir() {
        let advice =
            "it is a symbolic link; name the folder that it leads to, or end it with / to fetch into it";
        return Err(Error::io("write", path)(io::Error::other(advice)));
    }
    // This is `None` unless the destination is a folder.
    let present = folder::open_in(CWD, path).and_then(folder::names).ok();
    let is_free = path.symlink_metadata().is_err() || present.as_ref().is_some_and(Vec::is_empty);
    if !is_free && !options.force {
        return Err(match present {
            Some(_) => Error::FolderExists(path.into()),
            None => Error::DestinationExists(path.into()),
        });
    }
    let mark = mark_of(opened);
    if let Some(names) = present.filter(|_| !options.is_known_copy && !has_mark(path, mark)) {
        check_is_a_copy(opened, path, &names).await?;
    }
    let (destination, replace, directory) = (PathBuf::from(path), options.force, opened.clone());
    Unpacker::run(opened, &options.progress, move |mut unpacker| {
        let staging = Staging::open(&destination).map_err(Error::io("write", &destination))?;
        // If older copies can supply chunks, the space that is needed is not known in advance.
        if is_free && staging.older.len() <= usize::from(destination.exists()) {
            check_space(&staging.folder, directory.item().size, &destination)?;
        }
        let target =
            TargetFolder { folder: staging.folder.clone(), older: &staging.older, label: &destination };
        unpacker.unpack(&directory, &target, false)?;
        unpacker.finish()?;
        staging.publish(mark, &destination, replace)
    })
    .await
}

/// The mark that identifies a folder as a copy of this directory, in any version. A directory that was opened
/// by a capability has no path, so the mark also covers the directory's own name.
fn mark_of(opened: &Opened) -> [u8; 32] {
    let path = opened.path().join(&b'/');
    sha256(&[opened.file().name.as_str().as_bytes(), &path, &opened.item().name].join(&0))
}

/// Checks that every name in the folder is also in the directory, so that a typing mistake cannot replace a
/// home folder.
async fn check_is_a_copy(opened: &Opened, path: &Path, names: &[bytes::Bytes]) -> Result<(), Error> {
    for name in names.chunks(1) {
        if opened.find(name).await?.is_none() {
            return Err(Error::NotACopy { path: path.into(), other: long::display(name) });
        }
    }
    Ok(())
}
