//! Fetching a directory, in place of an older copy if there is one.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use hydra_ndn::security::sha256;
use hydra_protocol::atomic_file::folder_of;
use hydra_protocol::names::long;
use hydra_protocol::tree::Kind;
use rustix::fs::CWD;
use tokio_util::task::AbortOnDropHandle;

use super::options::FetchOptions;
use super::rename::Replace;
use super::staging::{Staging, check_is_no_mount_point, has_mark};
use super::unpack::{TABLE_AHEAD_BYTES, TargetFolder, Unpacker};
use super::{disk, space, spelling};
use crate::read::Opened;
use crate::{Error, Progress, folder};

/// Decides what a fetch of the directory `opened` may replace at `path`. It writes nothing.
pub(super) async fn check(opened: &Opened, path: &Path, force: bool) -> Result<Replace, Error> {
    // This is `None` unless the destination is a folder.
    let present = folder::open_in(CWD, path).and_then(folder::names).ok();
    check_is_no_mount_point(path).map_err(Error::io("write", path))?;
    match present {
        _ if path.symlink_metadata().is_err() => Ok(Replace::Nothing),
        Some(names) if names.is_empty() => Ok(Replace::Nothing),
        Some(_) if !force => Err(Error::FolderExists(path.into())),
        None if !force => Err(Error::DestinationExists(path.into())),
        Some(names) if !has_mark(path, mark_of(opened)) => {
            check_is_a_copy(opened, path, &names).await.map(|()| Replace::Anything)
        }
        // A folder that cannot be listed may hold anything.
        None if path.symlink_metadata().is_ok_and(|found| found.is_dir()) => {
            Err(Error::io("read", path)(ErrorKind::PermissionDenied.into()))
        }
        _ => Ok(Replace::Anything),
    }
}

pub(super) async fn save(
    opened: &Opened,
    path: &Path,
    replace: Replace,
    options: &FetchOptions,
) -> Result<(), Error> {
    let (progress, failed) = (&options.progress, Error::io("write", path));
    progress.start(Some(opened.item().size));
    progress.start_files(None);
    let mut staging = Staging::open(path, opened.item().digest).map_err(&failed)?;
    // If older copies can supply files, the space that is needed is not known in advance.
    if matches!(replace, Replace::Nothing) && staging.work.earlier.is_empty() {
        space::check(opened, 0, path).await?;
    }
    progress.begin_hidden(&staging.work.path, 0);
    let _counting = AbortOnDropHandle::new(tokio::spawn(count_files(opened.clone(), progress.clone())));
    let (destination, directory, is_kept) =
        (PathBuf::from(path), opened.clone(), !options.discard_on_failure);
    Unpacker::run(opened, progress, move |mut unpacker| {
        let (folder, syncs_files) = (staging.folder.clone(), disk::writes_on_close(&staging.folder));
        let target = TargetFolder { folder, older: &staging.older, label: &destination, syncs_files };
        let unpacked = unpacker.unpack(&directory, &target, false).and_then(|()| unpacker.finish());
        let saved = match unpacked {
            Ok(_) => staging.publish(mark_of(&directory), &destination, &replace),
            Err(cause) => Err(explain(cause, &staging, &destination)),
        };
        if saved.is_err() && !is_kept {
            staging.work.discard();
        }
        saved
    })
    .await?;
    progress.set_files_total(progress.files_done());
    Ok(())
}

/// Tells `progress` how many files there are, unless that would fetch the listings twice.
async fn count_files(directory: Opened, progress: Progress) -> Result<(), Error> {
    if directory.item().table_len <= TABLE_AHEAD_BYTES {
        let (mut walk, mut count) = (directory.walk(), 0);
        while let Some(entry) = walk.next().await?.and_then(|change| change.after) {
            count += u64::from(entry.item().kind == Kind::File);
            tokio::task::coop::consume_budget().await;
        }
        progress.set_files_total(count);
    }
    Ok(())
}

/// Finds the real cause of a failure to write an entry.
fn explain(cause: Error, staging: &Staging, destination: &Path) -> Error {
    if let Err(overtaken) = staging.work.check_is_running(destination) {
        return overtaken;
    }
    // The folder was empty and a directory repeats no name, so a name can be taken only under another spelling.
    let Error::Io { path, cause: io_cause, .. } = &cause else { return cause };
    let other = || {
        let hidden = staging.work.own.join(path.strip_prefix(destination).ok()?);
        let (folder, name) = (folder::open_in(CWD, folder_of(&hidden)).ok()?, hidden.file_name()?.as_bytes());
        let listed = spelling::listed_as(folder, name);
        Some(listed.map_or("another entry of that folder".into(), |name| {
            path.with_file_name(OsStr::from_bytes(&name))
        }))
    };
    match (io_cause.kind() == ErrorKind::AlreadyExists).then(other).flatten() {
        Some(other) => {
            // No later attempt could finish this one.
            staging.work.discard();
            spelling::collision(path, &other)
        }
        None => cause,
    }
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
