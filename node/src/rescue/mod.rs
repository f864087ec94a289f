//! Working on a node's folder with no node and no federation: checking it, and getting files out.
//!
//! Both make a new index and a new catalogue from the packs, so neither depends on the folder's own.

mod archive;
mod export;
mod fsck;
mod held;
mod scratch;

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
pub use archive::export_archive;
pub use export::{export, export_with_secret};
pub use fsck::{Findings, Mending, fsck};
pub use held::Exported;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::index::Visit;
use hydra_protocol::manifest::{Manifest, VersionKey};
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Trust, Verified, When};
use hydra_protocol::{FileName, Names};
use tokio::runtime::Runtime;

use crate::catalogue::{self, Table};
use crate::decide::Core;
use crate::decide::restore::Saved;
use crate::decide::view::{EntryState, Selection, Start, View, ViewError};
use crate::services::credentials::POLICY_FILE;
use crate::store::{Store, folder};

/// A node's folder, read from its packs alone.
struct OfflineFolder {
    store: Store,
    core: Core<Table>,
    trust: Trust,
}

/// Locks the folder against a node. If the caller `will_change` it, other readers are kept out too.
fn lock(dir: &Path, will_change: bool) -> Result<Option<File>> {
    ensure!(dir.join(folder::PACKS).is_dir(), "it has no packs; name the folder that holds label.yaml");
    let lock = if will_change { folder::lock(dir).map(Some) } else { folder::lock_for_reading(dir) };
    match lock {
        Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => {
            Err(cause).context("stop the node first, or hold it")
        }
        // No node can run where locks fail, and reading harms none that runs on another machine.
        Err(cause) if !will_change && cause.kind() != io::ErrorKind::PermissionDenied => Ok(None),
        lock => Ok(lock?),
    }
}

/// Gives `work` a runtime on a thread of its own, since the caller may be inside a runtime or not.
fn on_own_runtime<T: Send>(work: impl FnOnce(&Runtime) -> Result<T> + Send) -> Result<T> {
    let run = || work(&tokio::runtime::Builder::new_current_thread().build()?);
    std::thread::scope(|scope| scope.spawn(run).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl OfflineFolder {
    /// It makes an index and a catalogue of its own in the folder `scratch`, or else in memory.
    fn read(dir: &Path, scratch: Option<&Path>) -> Result<Self> {
        let holder = folder::holder(dir)?.context("it has no label.yaml")?;
        let trust = own_trust(dir).context("cannot read its policy file; any other node's will do")?;
        let store = match scratch {
            Some(scratch) => Store::inspect(dir, holder.clone(), &scratch.join(folder::INDEX)),
            None => Store::inspect_in_memory(dir, holder.clone()),
        }?;
        let new_core = |table| {
            Core::with_view(Instant::now(), trust.names().clone(), holder.clone(), trust.policy(), 0, table)
        };
        let table_folder = scratch.map(|scratch| scratch.join(folder::CATALOGUE));
        let core = catalogue::restore_elsewhere(&store, table_folder.as_deref(), new_core)?;
        Ok(Self { store, core, trust })
    }

    fn manifest(&self, key: &VersionKey) -> Result<Verified<Manifest>> {
        let signed = self.store.manifest(key.id)?.filter(|signed| signed.key() == *key);
        Ok(self.trust.manifest(signed.context("its manifest is damaged")?, When::Ever)?)
    }

    /// Whether some log lacks messages that came before those that are there.
    fn has_gaps(&self) -> Result<bool> {
        Ok(self.store.log_ends()?.iter().any(|end| self.core.logs().lag(&end.author) > 0))
    }

    /// The versions that the folder has promised to keep.
    fn kept(&self) -> impl Iterator<Item = Result<VersionKey, ViewError>> {
        let key_if_kept =
            |entry: Arc<VersionEntry>| entry.is_kept_by(self.store.holder()).then(|| entry.key.clone());
        let entries = self.core.view().scan(Selection::All, Start::default());
        entries.filter_map(move |entry| entry.map(key_if_kept).transpose())
    }

    fn intact(&self, wanted: ChunkRef) -> Result<Chunk> {
        let chunk = self.store.chunk(wanted.id)?.and_then(|bytes| Chunk::verify(wanted, bytes));
        chunk.context("a chunk is missing or damaged")
    }

    /// Gives `take` the bytes that a holder stores of a version, each checked against the publisher's signature.
    fn read_version(&self, key: &VersionKey, mut take: impl FnMut(&[u8]) -> io::Result<()>) -> Result<()> {
        let mut walk = self.manifest(key)?.signed().stored_walk();
        while let Some(visit) = walk.next() {
            match visit {
                Visit::Page(entry) => walk.enter(entry, self.intact(entry.chunk)?.bytes())?,
                Visit::Content(chunk) => take(self.intact(chunk)?.bytes())?,
            }
        }
        Ok(())
    }
}

/// The node checked this policy against the anchor before it saved it.
fn own_trust(dir: &Path) -> Result<Trust> {
    let policy = Signed::<Policy>::decode(fs::read(dir.join(POLICY_FILE))?.into())?;
    let anchor = policy.body().anchors.first().context("it lists no anchor")?.clone();
    let names: Names = anchor.identity().to_string().parse()?;
    Ok(Trust::new(names, &anchor, policy)?)
}

/// A version that could not be read whole.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Casualty {
    /// The file.
    pub name: FileName,
    /// What is wrong.
    pub problem: String,
}
