//! Writing a directory's entries into a new, empty folder.
//!
//! Each entry is created by a single name, relative to the descriptor of a folder that this module created,
//! and only if that name is free. No link is followed and no path is resolved, so nothing can be written
//! outside the folder.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Seek;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use hydra_protocol::tree::Kind;
use rustix::fs::{AtFlags, Mode};

use super::attributes::{self, permitted};
use super::new_file::NewFile;
use super::older::{self, OlderCopy, ReusingSink, open_regular};
use super::pieces::TreeDownloader;
use super::staging::OlderFolder;
use crate::read::Opened;
use crate::{Error, folder};

/// A subtree's pages are all fetched at once if they total at most this size. Otherwise they are fetched
/// folder by folder.
pub(super) const TABLE_AHEAD_BYTES: u64 = 12 << 20;
/// An unchanged file is written again if holes would save more than this, and more than an eighth of its space.
const MAX_WASTED_BYTES: u64 = 1 << 20;

pub(super) type Unpacker = TreeDownloader<ReusingSink<NewFile>>;

/// A folder that is being filled.
pub(super) struct TargetFolder<'a> {
    pub folder: Arc<OwnedFd>,
    /// The same folder in each older copy that has it.
    pub older: &'a [OlderFolder],
    /// The folder's final path, for error messages.
    pub label: &'a Path,
    /// Whether each file must be synced by itself.
    pub syncs_files: bool,
}

impl Unpacker {
    /// Writes the entries of `directory`. `has_table` says that its pages have already been requested.
    pub fn unpack(
        &mut self,
        directory: &Opened,
        target: &TargetFolder,
        has_table: bool,
    ) -> Result<(), Error> {
        let takes_table = !has_table && directory.item().table_len <= TABLE_AHEAD_BYTES;
        if takes_table {
            self.wait(directory.version.reader.start_pages(directory.member.table()))?;
        }
        let (mut entries, mut is_counted) = (directory.entries(), false);
        while let Some(entry) = self.wait(entries.next())? {
            let (item, name) = (entry.item(), &entry.item().name[..]);
            let label = target.label.join(OsStr::from_bytes(name));
            let failed = |cause: rustix::io::Errno| Error::io("write", &label)(cause.into());
            match (item.kind, &item.target) {
                (Kind::Symlink, Some(link)) => {
                    rustix::fs::symlinkat(&link[..], &target.folder, name).map_err(failed)?
                }
                (Kind::File, _) => {
                    if let Some(sink) = self.prepare(&entry, target) {
                        // The folder's descriptor stays open for its files, and is counted once, with the
                        // first of them.
                        let descriptors = usize::from(!is_counted) + 3 * sink.older.len();
                        is_counted = true;
                        self.add(&entry.member, sink, label, descriptors)?;
                    }
                }
                _ => {
                    let older: Vec<_> = (target.older.iter())
                        .filter_map(|old| {
                            Some(OlderFolder { folder: folder::open_in(&old.folder, name).ok()?, ..*old })
                        })
                        .collect();
                    let mode = older
                        .iter()
                        .fold(Mode::from_raw_mode(0o777), |mode, old| mode & permitted(&old.folder));
                    rustix::fs::mkdirat(&target.folder, name, mode).map_err(failed)?;
                    let folder = Arc::new(folder::open_in(&target.folder, name).map_err(failed)?);
                    self.unpack(
                        &entry,
                        &TargetFolder { folder, older: &older, label: &label, ..*target },
                        has_table || takes_table,
                    )?;
                    is_counted = false;
                }
            }
        }
        Ok(())
    }

    /// Returns the sink for a file. Returns `None` if an older copy has an identical file, which is then
    /// hard-linked instead.
    fn prepare(&self, entry: &Opened, target: &TargetFolder) -> Option<ReusingSink<NewFile>> {
        let (item, name, mut older) = (entry.item(), &entry.item().name[..], Vec::new());
        let mut mode = attributes::mode_of(entry);
        for OlderFolder { folder, is_safe_to_link } in target.older {
            let Some(mut file) = open_regular(folder, name) else { continue };
            if *is_safe_to_link
                && make_reusable(&file, entry)
                && rustix::fs::linkat(folder, name, &target.folder, name, AtFlags::empty()).is_ok()
            {
                self.progress.advance(item.size);
                self.progress.finish_file();
                return None;
            }
            mode &= permitted(&file);
            older.extend(file.rewind().ok().and_then(|()| OlderCopy::new(file, self.opened.chunker(item))));
        }
        Some(ReusingSink {
            sink: NewFile::new(target.folder.clone(), entry, mode, target.syncs_files),
            older,
        })
    }
}

/// Whether `file` can stand for `entry` as it is. If so, it is given the entry's time.
fn make_reusable(file: &File, entry: &Opened) -> bool {
    let (Some(stored), Ok(found)) = (older::compare(file, entry.item()), file.metadata()) else {
        return false;
    };
    let allocated = found.len().min(found.blocks() * 512);
    let lacks_holes = allocated.saturating_sub(stored) > MAX_WASTED_BYTES.max(allocated / 8);
    // Only its owner can set a file's time. If the owner cannot either, a new copy would be no better.
    let is_own = || found.uid() == rustix::process::geteuid().as_raw();
    !lacks_holes && (attributes::correct_time(file, attributes::time_of(entry)) || is_own())
}
