//! Writing a small file so that a crash leaves either the whole old version or the whole new one.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// Who may read a file.
#[derive(Clone, Copy, Debug)]
pub enum Readers {
    /// Its owner alone: mode 0600.
    Owner,
    /// Everyone: mode 0644.
    All,
}

/// Replaces the file at `path` with `contents` and syncs it. Its folder is created if it is missing.
pub fn write(path: &Path, contents: impl AsRef<[u8]>, readers: Readers) -> io::Result<()> {
    let folder = folder_of(path);
    make_folder(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    if let Readers::All = readers {
        file.as_file().set_permissions(Permissions::from_mode(0o644))?;
    }
    file.write_all(contents.as_ref())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync_folder(folder)
}

/// Creates a folder and its missing parents, and syncs them so that they survive a crash. An existing folder
/// is left unchanged.
pub fn make_folder(folder: &Path) -> io::Result<()> {
    let is_missing = |path: &&Path| !path.as_os_str().is_empty() && !path.exists();
    let missing: Vec<_> = folder.ancestors().take_while(is_missing).collect();
    fs::create_dir_all(folder)?;
    missing.into_iter().try_for_each(|made| match sync_folder(folder_of(made)) {
        // Syncing needs read permission, which the parent folder may not give.
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        synced => synced,
    })
}

/// The folder that holds `path`; `.` for a bare file name.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Syncs a folder, so that files created or renamed in it survive a crash.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
