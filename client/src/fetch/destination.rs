//! What the path that a user gives to a fetch means.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use hydra_protocol::atomic_file::{folder_of, make_folder};
use hydra_protocol::tree::Kind;

use super::spelling;
use super::stream::OutputStream;
use crate::{DestinationError, Error, Opened};

pub(super) enum Destination {
    Stream(OutputStream),
    /// The result goes to this path, in a folder that exists.
    Path(PathBuf),
    /// The result goes to this path, once its folder has been created.
    InNewFolder(PathBuf),
    /// The user named a link to this folder, and the directory takes the folder's place.
    LinkedFolder(PathBuf),
}

impl Destination {
    /// Works out where `opened` goes if it is fetched to `path`. It writes nothing.
    pub fn of(opened: &Opened, path: &Path) -> Result<Self, Error> {
        let (is_directory, failed) = (opened.item().kind == Kind::Directory, Error::io("write", path));
        let last_part = path.as_os_str().as_bytes().rsplit(|byte| *byte == b'/').next();
        if matches!(last_part, Some(b"" | b"." | b"..")) || (!is_directory && path.is_dir()) {
            // What is inside the folder is never followed or taken for a stream, because an earlier fetch may have
            // put a link there.
            let inside = path.join(OsStr::from_bytes(opened.base()));
            check_can_be_folder(path)?;
            return Ok(if folder_of(&inside).is_dir() {
                Self::Path(inside)
            } else {
                Self::InNewFolder(inside)
            });
        }
        if let Some(stream) = OutputStream::at(path) {
            return opened.expect_file().map(|()| Self::Stream(stream));
        }
        if path.is_symlink() && path.is_dir() {
            return path.canonicalize().map(Self::LinkedFolder).map_err(failed);
        }
        check_can_be_folder(folder_of(path))?;
        if folder_of(path).metadata().is_err_and(|cause| cause.kind() == io::ErrorKind::NotFound) {
            let advice = format!(
                "No such file or directory; create the folder {} first, or end the path with / to fetch into a new folder",
                folder_of(path).display()
            );
            return Err(failed(io::Error::new(io::ErrorKind::NotFound, advice)));
        }
        Ok(Self::Path(path.into()))
    }
}

/// Fails if `folder`, or a folder on the way to it, exists as something else.
pub(crate) fn check_can_be_folder(folder: &Path) -> Result<(), Error> {
    let folder = folder.components().as_path();
    match folder.ancestors().find(|above| above.symlink_metadata().is_ok()) {
        Some(other) if other.is_symlink() && !other.exists() => {
            Err(Error::io("write into", other)(io::Error::other("it is a symbolic link that leads nowhere")))
        }
        Some(other) if !other.is_dir() => Err(DestinationError::NotAFolder(other.into()).into()),
        _ => Ok(()),
    }
}

/// Creates the folders between `top` and the last part of `relative`. None of them may be a link, or exist under
/// another spelling.
pub(super) fn make_folders_below(top: &Path, relative: &Path) -> Result<(), Error> {
    if relative.file_name().is_none()
        || !relative.components().all(|part| matches!(part, Component::Normal(_)))
    {
        return Err(Error::BadOption(format!("{} is not a path below a folder", relative.display())));
    }
    let mut folder = top.to_owned();
    for part in relative.parent().into_iter().flatten() {
        folder.push(part);
        spelling::check_unless_respelled(&folder)?;
        if folder.is_symlink() {
            return Err(Error::io("write into", &folder)(io::Error::other("it is a symbolic link")));
        }
        check_can_be_folder(&folder)?;
    }
    make_folder(&folder).map_err(Error::io("create", &folder))
}
