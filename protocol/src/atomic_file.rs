//! Small files that must be whole, old or new, after a crash.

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

/// Replaces the file at `path` with `contents` and syncs it, making its folder if need be.
pub fn write(path: &Path, contents: impl AsRef<[u8]>, readers: Readers) -> io::Result<()> {
    let folder = folder_of(path);
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    if let Readers::All = readers {
        file.as_file().set_permissions(Permissions::from_mode(0o644))?;
    }
    file.write_all(contents.as_ref())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync_folder(folder)
}

/// The folder that holds `path`; `.` for a bare file name.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes the names in a folder survive a crash.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
