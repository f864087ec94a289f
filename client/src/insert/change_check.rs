//! Noticing that a file changes while it is read.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::Error;

/// A regular file, and its metadata from when it was opened.
pub(super) struct ChangeCheck {
    pub file: File,
    pub opened: Metadata,
}

impl ChangeCheck {
    /// Returns `None` unless `file` is a regular file.
    pub fn new(file: File, path: &Path) -> Result<Option<Self>, Error> {
        let opened = file.metadata().map_err(Error::io("read", path))?;
        Ok(opened.is_file().then_some(Self { file, opened }))
    }

    pub fn check(&self, path: &Path) -> Result<(), Error> {
        let now = self.file.metadata().map_err(Error::io("read", path))?;
        // The change time also catches a writer that puts the modification time back.
        let stamp = |m: &Metadata| (m.len(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec());
        if stamp(&now) == stamp(&self.opened) { Ok(()) } else { Err(Error::Changed(path.into())) }
    }
}
