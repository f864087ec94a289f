//! The folders of several nodes as one: one view of what was published, and the chunks of them all.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures_util::future::BoxFuture;
use hydra_client::ChunkSource;
use hydra_protocol::catalogue::{Page, VersionEntry};
use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef};
use hydra_protocol::group::{GroupMessage, Holder};
use hydra_protocol::index::TreeBuilder;
use hydra_protocol::manifest::{Manifest, VersionKey};
use hydra_protocol::trust::{Trust, Verified, When};
use hydra_transport::Unavailable;

use super::offline::{OfflineFolder, lock};
use crate::catalogue::Table;
use crate::decide::view::{OwnedVersion, Selection, Start, View, ViewMut};
use crate::store::Store;

const ENTRIES_PER_MERGE: usize = 1024;

/// A version is in the view if any folder knows of it, and none knows that it was deleted.
pub(super) struct Folders {
    /// There is at least one.
    stores: Vec<Store>,
    pub view: Table,
    /// The newest policy of any folder.
    trust: Trust,
    /// Whether some folder's logs lack messages, so that its manifests and deletions had to stand in for them.
    pub has_gaps: bool,
}

impl Folders {
    /// It makes its indexes and catalogues in the folder `scratch`, or else in memory.
    pub fn read(dirs: &[&Path], scratch: Option<&Path>) -> Result<Self> {
        let mut joined: Option<Self> = None;
        for (number, dir) in dirs.iter().enumerate() {
            let scratch = scratch.map(|scratch| scratch.join(number.to_string()));
            scratch.iter().try_for_each(fs::create_dir)?;
            let add = || {
                let one = Self::of_one(OfflineFolder::read(dir, scratch.as_deref())?)?;
                joined.take().into_iter().try_fold(one, |one, earlier| earlier.join(one))
            };
            joined = Some(naming_folder(dirs, dir, add)?);
        }
        joined.context("no folder was given")
    }

    fn of_one(offline: OfflineFolder) -> Result<Self> {
        let (has_gaps, mut view) = (offline.has_gaps()?, offline.core.view().clone());
        if has_gaps {
            for record in offline.store.statements() {
                let (author, records) = (offline.store.holder().clone(), vec![record?]);
                view.apply(&GroupMessage { author, sequence: 0, policy_version: 0, records })?;
            }
        }
        Ok(Self { stores: vec![offline.store], view, trust: offline.trust, has_gaps })
    }

    fn join(mut self, other: Self) -> Result<Self> {
        let first_key = |trust: &Trust| trust.policy().anchors.first().map(|anchor| *anchor.public_key());
        ensure!(first_key(&self.trust) == first_key(&other.trust), "it belongs to another federation");
        let mut after = None;
        loop {
            let batch = other.view.scan(Selection::All, Start::after(after.as_ref())).take(ENTRIES_PER_MERGE);
            let entries = batch.map(|entry| entry.map(|entry| VersionEntry::clone(&entry)));
            let page = Page { entries: entries.collect::<Result<_, _>>()?, ..Page::default() };
            let Some(last) = page.entries.last() else { break };
            self.view.merge_page(after.as_ref(), &page)?;
            after = Some(last.key.clone());
        }
        if other.trust.policy().version > self.trust.policy().version {
            self.trust = other.trust;
        }
        self.stores.extend(other.stores);
        self.has_gaps |= other.has_gaps;
        Ok(self)
    }

    /// Whether one of the folders is this holder's.
    pub fn include(&self, holder: &Holder) -> bool {
        self.stores.iter().any(|store| store.holder() == holder)
    }

    fn manifest(&self, key: &VersionKey) -> Result<Verified<Manifest>> {
        let mut copies = self.stores.iter().filter_map(|store| store.manifest(key.id).ok()?);
        let signed = copies.find(|signed| signed.key() == *key).context("its manifest is damaged")?;
        Ok(self.trust.version_or_extent(signed, When::Ever)?)
    }

    /// Builds the top of a spread version's index again from the manifests of its extents, which every node has.
    /// The version can then be read without the folder of any node that held the top.
    fn lacking_top_pages(&self, version: &OwnedVersion) -> Result<Vec<Chunk>> {
        let has_top = || self.stores.iter().any(|store| store.has_version(version.key().id).unwrap_or(false));
        let Some(extents) = version.extents().filter(|_| !has_top()) else { return Ok(Vec::new()) };
        let (mut roots, mut pages) = (BTreeMap::new(), Vec::new());
        for extent in extents.read(&self.view, 0) {
            let extent = extent?;
            roots.extend(self.manifest(extent.key()).map(|found| (extent.range.start, found.root_entry())));
        }
        TreeBuilder::top_of(roots.into_values(), &mut pages);
        Ok(pages)
    }
}

/// Keeps nodes out of the folders until the result is dropped.
pub(super) fn lock_all(dirs: &[&Path]) -> Result<Vec<Option<File>>> {
    dirs.iter().map(|dir| naming_folder(dirs, dir, || lock(dir, false))).collect()
}

/// Runs `work`, and adds the folder to its error if there are several.
fn naming_folder<T>(dirs: &[&Path], dir: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    work().map_err(|cause| if dirs.len() > 1 { cause.context(dir.display().to_string()) } else { cause })
}

/// Whatever the folders have of one version.
pub(super) struct VersionSource {
    folders: Arc<Folders>,
    pub manifest: Verified<Manifest>,
    /// A page is found by its hash, so one that was built wrongly is never used.
    top_pages: HashMap<ChunkId, Chunk>,
}

impl VersionSource {
    pub fn new(folders: &Arc<Folders>, version: &OwnedVersion) -> Result<Self> {
        let manifest = folders.manifest(version.key())?;
        let pages = folders.lacking_top_pages(version)?;
        let top_pages = pages.into_iter().map(|page| (page.reference().id, page)).collect();
        Ok(Self { folders: folders.clone(), manifest, top_pages })
    }

    /// Whether some folder has a chunk. The indexes were just made from the packs, so they list no damaged record.
    pub fn has(&self, chunk: ChunkRef) -> bool {
        self.folders.stores.iter().any(|store| store.has_chunk(chunk.id).unwrap_or(false))
    }

    /// The chunk from the first folder that has it intact.
    pub fn intact(&self, wanted: ChunkRef) -> Option<Chunk> {
        let read = |store: &Store| Chunk::verify(wanted, store.chunk(wanted.id).ok()??);
        self.top_pages.get(&wanted.id).cloned().or_else(|| self.folders.stores.iter().find_map(read))
    }
}

impl ChunkSource for VersionSource {
    fn chunk(&self, wanted: ChunkRef) -> BoxFuture<'_, Result<Chunk, Unavailable>> {
        let stores = &self.folders.stores;
        let damaged = || {
            let store =
                stores.iter().find(|store| store.has_chunk(wanted.id).unwrap_or(true)).unwrap_or(&stores[0]);
            Unavailable::at(store.holder().node.clone(), "a chunk is missing or damaged")
        };
        Box::pin(std::future::ready(self.intact(wanted).ok_or_else(damaged)))
    }
}
