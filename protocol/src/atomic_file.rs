//! Writing a small file so that a crash leaves either the whole old version or the whole new one.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::NamedTempFile;

/// Who may read a file.
#[derive(Clone, Copy, Debug)]
pub enum Readers {
    /// Its owner alone: mode 0600.
    Owner,
    /// Everyone: mode 0644, if the file system lets a mode be set.
    All,
}

/// Replaces the file at `path` with `contents` and syncs it. Its folder is created if it is missing.
pub fn write(path: &Path, contents: impl AsRef<[u8]>, readers: Readers) -> io::Result<()> {
    let file = match readers {
        Readers::Owner => temporary_beside(path, 0o600)?,
        Readers::All => {
            let file = temporary_beside(path, 0o644)?;
            // This undoes the umask. Some network file systems refuse it.
            let _ = file.as_file().set_permissions(Permissions::from_mode(0o644));
            file
        }
    };
    fill_and_rename(file, contents.as_ref(), path)
}

/// Like [`write()`], but the umask or the folder's default ACL decides the permissions, as for any new file.
pub fn write_with_umask(path: &Path, contents: impl AsRef<[u8]>) -> io::Result<()> {
    fill_and_rename(temporary_beside(path, 0o666)?, contents.as_ref(), path)
}

fn temporary_beside(path: &Path, mode: u32) -> io::Result<NamedTempFile> {
    make_folder(folder_of(path))?;
    tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(folder_of(path))
}

fn fill_and_rename(mut file: NamedTempFile, contents: &[u8], path: &Path) -> io::Result<()> {
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync_folder_if_possible(folder_of(path))
}

/// Creates a folder and its missing parents, and syncs them so that they survive a crash. An existing folder
/// is left unchanged.
pub fn make_folder(folder: &Path) -> io::Result<()> {
    let is_missing = |path: &&Path| !path.as_os_str().is_empty() && !path.exists();
    let missing: Vec<_> = folder.ancestors().take_while(is_missing).collect();
    fs::create_dir_all(folder)?;
    missing.into_iter().try_for_each(|made| sync_folder_if_possible(folder_of(made)))
}

/// The folder that holds `path`; `.` for a bare file name.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Syncs a folder, so that files created or renamed in it survive a crash.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// Like [`sync_folder`], but it skips a folder that may not be read, and a file system that cannot sync folders.
pub fn sync_folder_if_possible(folder: &Path) -> io::Result<()> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match sync_folder(folder) {
        Err(cause) if matches!(cause.kind(), PermissionDenied | InvalidInput | Unsupported) => Ok(()),
        synced => synced,
    }
}
