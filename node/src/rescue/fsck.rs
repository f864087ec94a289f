//! Checking a node's folder, and rebuilding its index.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use anyhow::{Context, Result};
use hydra_protocol::NodeName;
use hydra_protocol::atomic_file::sync_folder;
use serde::Serialize;

use super::{Casualty, OfflineFolder, lock, scratch};
use crate::store::{Note, Store, folder};

/// What [`fsck`] may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mending {
    /// Nothing.
    None,
    /// The index is replaced by one made from the packs. The catalogue is removed, and the node makes it again.
    Index,
    /// The folder also becomes a new incarnation, because it came from a backup and its node has
    /// logged more since. When the node starts, it announces the copies that still exist.
    Restored,
}

/// What [`fsck`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Findings {
    /// Whose folder it is.
    pub node: NodeName,
    /// The size of the packs.
    pub pack_bytes: u64,
    /// The bytes in them that are no intact record. A crash can leave some, and they harm nothing by themselves.
    pub unreadable_bytes: u64,
    /// The copies that are whole.
    pub intact: u64,
    /// The copies that are not.
    pub damaged: Vec<Casualty>,
    /// Whether the logs are whole, so that it knows all that it has promised to keep.
    pub log_is_whole: bool,
    /// Whether the folder's index, as it was found, knows of every intact copy.
    pub index_is_good: bool,
}

/// Reads every pack and checks every copy against its publisher's signature.
pub fn fsck(dir: &Path, mending: Mending) -> Result<Findings> {
    let _lock = lock(dir, mending != Mending::None)?;
    let scratch = match mending {
        Mending::None => scratch::for_index(dir)?,
        Mending::Index | Mending::Restored => tempfile::Builder::new().prefix("index-").tempdir_in(dir)?,
    };
    let new_index = scratch.path().join(folder::INDEX);
    let offline = OfflineFolder::read(dir, Some(scratch.path()))?;
    let holder = offline.store.holder().clone();

    // Opening a database changes it, so the old index is tested on a copy.
    let copy = scratch.path().join("old");
    let old = copy_folder(&dir.join(folder::INDEX), &copy)
        .ok()
        .and_then(|()| std::panic::catch_unwind(|| Store::inspect(dir, holder.clone(), &copy)).ok()?.ok());
    let mut findings = Findings {
        node: holder.node.clone(),
        pack_bytes: offline.store.used_bytes(),
        unreadable_bytes: offline.store.skipped_bytes(),
        intact: 0,
        damaged: Vec::new(),
        log_is_whole: !offline.has_gaps()?,
        index_is_good: old.as_ref().is_some_and(|old| !old.was_rebuilt()),
    };
    for key in offline.kept() {
        let key = key?;
        match offline.read_version(&key, |_| Ok(())) {
            Ok(()) => {
                findings.intact += 1;
                findings.index_is_good &=
                    old.as_ref().is_some_and(|old| old.has_version(key.id).unwrap_or(false));
            }
            Err(cause) => findings.damaged.push(Casualty { name: key.name, problem: format!("{cause:#}") }),
        }
    }

    if mending != Mending::None {
        if findings.damaged.is_empty() && findings.unreadable_bytes == 0 {
            offline.store.set_note(Note::Damage, None)?;
        }
        offline.store.close()?;
        drop((offline, old));
        // The node makes its catalogue again at its next start, from the records that are really there.
        empty_folder(&dir.join(folder::CATALOGUE)).context("cannot remove the catalogue")?;
        let index = dir.join(folder::INDEX);
        if index.exists() {
            fs::rename(&index, scratch.path().join("replaced"))?;
        }
        fs::rename(new_index, index)
            .and_then(|()| sync_folder(dir))
            .context("cannot put the new index in place")?;
    }
    if mending == Mending::Restored {
        folder::begin(dir, &holder.node)?;
    }
    Ok(findings)
}

fn empty_folder(folder: &Path) -> io::Result<()> {
    match fs::read_dir(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        entries => entries?.try_for_each(|entry| fs::remove_file(entry?.path())),
    }
}

/// The copies can be written, even if the originals cannot.
fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let (entry, copy) = entry.map(|entry| (entry.path(), to.join(entry.file_name())))?;
        if entry.is_dir() {
            copy_folder(&entry, &copy)?;
        } else {
            io::copy(&mut File::open(entry)?, &mut File::create(copy)?)?;
        }
    }
    Ok(())
}
