//! Checking a node's folder, and rebuilding its index.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use anyhow::{Context, Result};
use hydra_protocol::NodeName;
use hydra_protocol::atomic_file::sync_folder;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::extent::ExtentName;
use hydra_protocol::manifest::Role;
use hydra_protocol::trust::When;
use serde::Serialize;

use super::gaps::{self, Incomplete};
use super::offline::{OfflineFolder, lock};
use super::{Casualty, scratch};
use crate::decide::view::{CopyState, EntryState, Selection, Start, View};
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
    /// The copies that are whole. Each extent counts as one, and so does the top of a spread version's index.
    pub intact: u64,
    /// How many of the copies, whole or not, are extents.
    pub extents: u64,
    /// The copies that are not.
    pub damaged: Vec<Casualty>,
    /// Which bytes those copies lack. A copy whose manifest is lost is not listed here.
    pub incomplete: Vec<Incomplete>,
    /// Whether the logs are whole, so that it knows all that it has promised to keep.
    pub log_is_whole: bool,
    /// Whether the folder's index, as it was found, knows of every intact copy.
    pub index_is_good: bool,
}

/// Reads every pack and checks every copy against its publisher's signature.
pub fn fsck(dir: &Path, mending: Mending) -> Result<Findings> {
    let _lock = lock(dir, mending != Mending::None)?;
    let scratch = match mending {
        Mending::None => scratch::for_index(&[dir])?,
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
        extents: 0,
        damaged: Vec::new(),
        incomplete: Vec::new(),
        log_is_whole: !offline.has_gaps()?,
        index_is_good: old.as_ref().is_some_and(|old| !old.was_rebuilt()),
    };
    for entry in offline.core.view().scan(Selection::All, Start::default()) {
        let entry = entry?;
        if entry.is_kept_by(&holder) && findings.check_copy(&offline, &entry) {
            findings.index_is_good &=
                old.as_ref().is_some_and(|old| old.has_version(entry.key.id).unwrap_or(false));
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

impl Findings {
    /// Reads one copy, counts it, and returns whether it is whole.
    fn check_copy(&mut self, offline: &OfflineFolder, entry: &VersionEntry) -> bool {
        self.extents += u64::from(entry.key.name.is_of_extent());
        let problem = match read_copy(offline, entry) {
            Ok(None) => {
                self.intact += 1;
                return true;
            }
            Ok(Some((lacking, problem))) => {
                self.incomplete.push(lacking);
                problem
            }
            Err(cause) => match ExtentName::of(&entry.key.name) {
                Some(extent) => format!("the extent that ends before byte {}: {cause:#}", extent.end),
                None => format!("{cause:#}"),
            },
        };
        self.damaged.push(Casualty { name: entry.key.file(), problem });
        false
    }
}

/// Checks what a holder of `entry` stores against the publisher's signature. Returns what it lacks, also in words.
fn read_copy(offline: &OfflineFolder, entry: &VersionEntry) -> Result<Option<(Incomplete, String)>> {
    let signed = offline.store.manifest(entry.key.id)?.filter(|signed| signed.key() == entry.key);
    let manifest = offline.trust.version_or_extent(signed.context("its manifest is damaged")?, When::Ever)?;
    let role = manifest.signed().role();
    let (start, version) = match role {
        Role::Extent { spread, start } => {
            let entries = offline.core.view().entries_of(&manifest.name)?;
            let mut versions = entries.iter().filter_map(|entry| entry.facts.as_ref());
            let version = versions.find(|facts| facts.spread() == Some(spread));
            (start, version.map(|facts| (facts.version, facts.size)))
        }
        Role::Whole | Role::Spread(_) => (0, None),
    };
    // The extent of an unfinished upload has no version yet.
    let (label, size) = version.unwrap_or((manifest.version, start + manifest.size));
    let mut lacking = Incomplete::new(manifest.name.clone(), label, size);
    let intact = |wanted: ChunkRef| Chunk::verify(wanted, offline.store.chunk(wanted.id).ok()??);
    let stored =
        || entry.words.iter().filter(|copy| copy.state == CopyState::Stored).map(|copy| &copy.holder);
    gaps::find(
        manifest.signed().stored_walk(),
        intact,
        |chunk| intact(chunk).is_some(),
        |range| {
            lacking.add(start + range.start..start + range.end, stored());
            Ok(())
        },
    )?;
    let problem = match role {
        _ if lacking.gaps.is_empty() => return Ok(None),
        Role::Spread(_) => format!("the top of the index is damaged, so {}", lacking.describe()),
        Role::Whole | Role::Extent { .. } => lacking.describe(),
    };
    Ok(Some((lacking, problem)))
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
