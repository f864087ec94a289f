//! Writing the files of some folders out as one tar archive.
//!
//! What has been written to a stream cannot be taken back. So each version is read twice: once to check all
//! of it, and once to write it. One that fails the check is left out whole.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::mem::ManuallyDrop;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes};
use hydra_client::{OpenOptions, Opened};
use hydra_protocol::Namespace;
use hydra_protocol::tree::{Kind, Secret};
use tar::{Builder, EntryType, Header};
use tokio::runtime::Runtime;

use super::folders::{Folders, lock_all};
use super::held::{Exported, HeldVersion, each_held_version};
use super::{on_own_runtime, scratch};

/// The index of packs up to this size is kept in memory, at one entry a chunk.
const MAX_PACK_BYTES_IN_MEMORY: u64 = 16 << 30;
const READ_BYTES: u64 = 4 << 20;

/// Like [`export_with_secret`](super::export_with_secret), but writes a tar archive to `output` as it goes.
///
/// It needs no temporary space. The index of a large folder goes to disk if there is a place for it.
/// If there is none, `warn` is called before the index is built in memory.
/// After an error the archive breaks off, and is never padded to look complete.
pub fn export_archive(
    dir: &Path,
    prefix: &Namespace,
    output: impl Write + Send,
    secret: Option<&Secret>,
    warn: impl FnOnce(&str),
) -> Result<Exported> {
    export_archive_of_folders(&[dir], prefix, output, secret, warn)
}

/// Like [`export_archive`], from several folders, as in [`export_folders`](super::export_folders).
pub fn export_archive_of_folders(
    dirs: &[&Path],
    prefix: &Namespace,
    mut output: impl Write + Send,
    secret: Option<&Secret>,
    warn: impl FnOnce(&str),
) -> Result<Exported> {
    let _locks = lock_all(dirs)?;
    let is_large = scratch::pack_bytes(dirs)? > MAX_PACK_BYTES_IN_MEMORY;
    let scratch = is_large.then(|| scratch::for_index(dirs)).transpose().unwrap_or_else(|cause| {
        warn(&format!("the whole index of these large packs is kept in memory, because {cause:#}"));
        None
    });
    let folders = Arc::new(Folders::read(dirs, scratch.as_ref().map(|scratch| scratch.path()))?);
    let mut options = OpenOptions::default();
    options.secret = secret.cloned();

    on_own_runtime(|runtime| {
        let mut labelled_paths = HashSet::new();
        let mut check = |held: &HeldVersion| {
            let HeldVersion { path, is_labelled, is_taken, .. } = held;
            // Whoever unpacks the archive would silently overwrite one file with the other.
            let is_repeated = *is_labelled && !labelled_paths.insert(path.clone());
            ensure!(!is_taken && !is_repeated, "another file is called {}", path.display());
            let version = runtime.block_on(held.open(&options))?;
            append_version(&mut Builder::new(io::sink()), runtime, &version, path)?;
            Ok(version)
        };
        // A builder that is dropped writes the closing zeros, which could pass for the rest of a short file.
        let mut archive = ManuallyDrop::new(Builder::new(&mut output));
        let exported = each_held_version(&folders, prefix, |held| {
            let checked = check(&held);
            if let Ok(version) = &checked {
                append_version(&mut archive, runtime, version, &held.path)
                    .with_context(|| format!("the archive breaks off in {}", held.name()))?;
            }
            Ok(checked.map(|version| version.manifest().content_size()))
        })?;
        ManuallyDrop::into_inner(archive).into_inner()?.flush()?;
        Ok(exported)
    })
}

/// Appends a file, or a directory with all that is in it.
fn append_version(
    archive: &mut Builder<impl Write>,
    runtime: &Runtime,
    version: &Opened,
    top: &Path,
) -> Result<()> {
    let mut walk = version.walk();
    while let Some(entry) = runtime.block_on(walk.next())?.and_then(|change| change.after) {
        let mut path = PathBuf::from(top);
        path.extend(entry.path().iter().map(|name| OsStr::from_bytes(name)));
        let (item, mut header) = (entry.item(), Header::new_gnu());
        header.set_mtime(entry.modified().secs());
        header.set_uid(0);
        header.set_gid(0);
        header.set_size(0);
        header.set_mode(0o755);
        match (item.kind, &item.target) {
            (Kind::File, _) => {
                header.set_size(item.size);
                header.set_mode(0o644 | u32::from(item.run_bits));
                let contents = Contents { runtime, file: &entry, offset: 0, block: Bytes::new() };
                archive.append_data(&mut header, path, contents)?;
            }
            (Kind::Symlink, Some(target)) => {
                header.set_entry_type(EntryType::Symlink);
                // The other call tidies a target that fits the header, which changes its bytes.
                match header.set_link_name_literal(target) {
                    Ok(()) => archive.append_data(&mut header, path, io::empty())?,
                    Err(_too_long) => archive.append_link(&mut header, path, OsStr::from_bytes(target))?,
                }
            }
            _ => {
                header.set_entry_type(EntryType::Directory);
                archive.append_data(&mut header, path, io::empty())?;
            }
        }
    }
    Ok(())
}

/// A file's verified bytes. It gives all of them, or an error.
struct Contents<'a> {
    runtime: &'a Runtime,
    file: &'a Opened,
    /// Where the next block begins.
    offset: u64,
    block: Bytes,
}

impl Read for Contents<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let end = self.file.item().size.min(self.offset + READ_BYTES);
        if self.block.is_empty() && self.offset < end {
            self.block = self.runtime.block_on(self.file.read(self.offset..end)).map_err(io::Error::other)?;
            if self.block.len() as u64 != end - self.offset {
                return Err(io::Error::other("its pieces do not add up to its size"));
            }
            self.offset = end;
        }
        (&mut self.block).reader().read(buffer)
    }
}
