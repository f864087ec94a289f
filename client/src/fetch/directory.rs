//! Fetching a directory, in place of an older copy if there is one.

use std::path::{Path, PathBuf};

use rustix::fs::CWD;

use super::FetchOptions;
use super::partial::check_space;
use super::staging::{Staging, is_copy_of};
use super::unpack::{Place, Unpacker};
use crate::read::Opened;
use crate::{Error, folder};

pub(super) async fn save(opened: &Opened, path: &Path, options: &FetchOptions) -> Result<(), Error> {
    // `None` for anything but a folder.
    let present = folder::open_in(CWD, path).and_then(folder::names).ok();
    let is_free = path.symlink_metadata().is_err() || present.as_ref().is_some_and(Vec::is_empty);
    if !is_free && !options.force {
        return Err(match present {
            Some(_) => Error::FolderExists(path.into()),
            None => Error::DestinationExists(path.into()),
        });
    }
    if let Some(names) = present.filter(|_| !options.is_known_copy && !is_copy_of(path, &opened.file().name))
    {
        check_is_a_copy(opened, path, &names).await?;
    }
    let (destination, replace, directory) = (PathBuf::from(path), options.force, opened.clone());
    Unpacker::run(opened, &options.progress, move |mut unpacker| {
        let staging = Staging::open(&destination).map_err(Error::io("write", &destination))?;
        // With older copies, how much must be written is not known ahead.
        if is_free && staging.older.len() <= usize::from(destination.exists()) {
            check_space(&staging.folder, directory.item().size, &destination)?;
        }
        let place = Place { folder: staging.folder.clone(), older: &staging.older, label: &destination };
        unpacker.unpack(&directory, &place, false)?;
        unpacker.finish()?;
        staging.publish(&directory.file().name, &destination, replace)
    })
    .await
}

/// A slip of the hand must not replace a home folder, so most of its names must be the tree's.
async fn check_is_a_copy(opened: &Opened, path: &Path, names: &[bytes::Bytes]) -> Result<(), Error> {
    let mut shared = 0;
    for name in names {
        shared += usize::from(opened.find(std::slice::from_ref(name)).await?.is_some());
    }
    if shared * 2 >= names.len() { Ok(()) } else { Err(Error::NotACopy(path.into())) }
}
