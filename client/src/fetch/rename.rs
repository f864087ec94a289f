//! Giving a finished file or folder its name, on file systems that may refuse or ignore the flags of `rename`.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use hydra_protocol::atomic_file::{folder_of, sync_folder_if_possible};
use rustix::fs::{CWD, RenameFlags};

use super::stamp::Stamp;
use super::{disk, spelling};
use crate::Error;

/// What a fetch may replace at its destination.
#[derive(Clone, Debug)]
pub(crate) enum Replace {
    /// Nothing, except that a directory may replace an empty folder.
    Nothing,
    /// Whatever is there under that very name.
    Anything,
    /// What the caller has looked at, unless it has changed since.
    Unchanged(Stamp),
}

/// Renames `hidden` to `destination`, and syncs the new name. Replacing a folder, or with one, takes `aside`, which
/// is a free path beside `hidden`. What was replaced is then left under one of those two.
pub(super) fn into_place(
    hidden: &Path,
    aside: Option<&Path>,
    destination: &Path,
    replace: &Replace,
) -> Result<(), Error> {
    let failed = Error::io("write", destination);
    match replace {
        Replace::Unchanged(stamp)
            if !stamp.still_describes(destination).map_err(Error::io("read", destination))? =>
        {
            return Err(Error::ChangedLocally(destination.into()));
        }
        Replace::Anything => spelling::check_unless_respelled(destination)?,
        _ => {}
    }
    let is_folder = hidden.symlink_metadata().map_err(&failed)?.is_dir();
    let renamed = match (replace, destination.symlink_metadata().ok()) {
        (Replace::Nothing, _) | (_, None) if is_folder => folder_to_free_name(hidden, destination),
        (Replace::Nothing, Some(_)) => Err(ErrorKind::AlreadyExists.into()),
        (_, None) => file_to_free_name(hidden, destination),
        (_, Some(found)) => match aside.filter(|_| is_folder || found.is_dir()) {
            Some(aside) => swap(hidden, aside, destination),
            None => fs::rename(hidden, destination),
        },
    };
    match renamed {
        Err(cause) if is_taken(&cause) => {
            spelling::check(destination).and(Err(Error::DestinationExists(destination.into())))
        }
        renamed => renamed.and_then(|()| sync_folder_if_possible(folder_of(destination))).map_err(failed),
    }
}

fn is_taken(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::AlreadyExists | ErrorKind::DirectoryNotEmpty | ErrorKind::NotADirectory)
}

fn file_to_free_name(hidden: &Path, destination: &Path) -> io::Result<()> {
    // A link never replaces anything, even where the flag that forbids that would be ignored.
    if !disk::is_local(hidden) && fs::hard_link(hidden, destination).is_ok() {
        let _ = fs::remove_file(hidden);
        return Ok(());
    }
    let check =
        || destination.symlink_metadata().map_or(Ok(()), |_| Err(io::Error::from(ErrorKind::AlreadyExists)));
    check()?;
    rustix::fs::renameat_with(CWD, hidden, CWD, destination, RenameFlags::NOREPLACE)
        .or_else(|_| check().and_then(|()| fs::rename(hidden, destination)))
}

/// A renamed folder can replace only an empty folder, so this needs no flag.
fn folder_to_free_name(hidden: &Path, destination: &Path) -> io::Result<()> {
    fs::rename(hidden, destination).or_else(|cause| {
        // Some file systems replace not even that.
        let is_cleared = hidden.exists() && fs::remove_dir(destination).is_ok();
        if is_cleared { fs::rename(hidden, destination) } else { Err(cause) }
    })
}

fn swap(hidden: &Path, aside: &Path, destination: &Path) -> io::Result<()> {
    if disk::is_local(hidden)
        && rustix::fs::renameat_with(CWD, hidden, CWD, destination, RenameFlags::EXCHANGE).is_ok()
    {
        return Ok(());
    }
    fs::rename(destination, aside)?;
    fs::rename(hidden, destination).inspect_err(|_| {
        if destination.symlink_metadata().is_err() {
            let _ = fs::rename(aside, destination);
        }
    })
}
