//! Locking a node's folder, and reading it from its packs alone.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use hydra_protocol::Names;
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;

use crate::catalogue::{self, Table};
use crate::decide::Core;
use crate::decide::restore::Saved;
use crate::services::credentials::POLICY_FILE;
use crate::store::{Store, folder};

pub(super) struct OfflineFolder {
    pub store: Store,
    pub core: Core<Table>,
    pub trust: Trust,
}

/// Locks the folder against a node. If the caller `will_change` it, other readers are kept out too.
pub(super) fn lock(dir: &Path, will_change: bool) -> Result<Option<File>> {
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

impl OfflineFolder {
    /// It makes an index and a catalogue of its own in the folder `scratch`, or else in memory.
    pub fn read(dir: &Path, scratch: Option<&Path>) -> Result<Self> {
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

    /// Whether some log lacks messages that came before those that are there.
    pub fn has_gaps(&self) -> Result<bool> {
        Ok(self.store.log_ends()?.iter().any(|end| self.core.logs().lag(&end.author) > 0))
    }
}

/// The node checked this policy against the anchor before it saved it.
fn own_trust(dir: &Path) -> Result<Trust> {
    let policy = Signed::<Policy>::decode(fs::read(dir.join(POLICY_FILE))?.into())?;
    let anchor = policy.body().anchors.first().context("it lists no anchor")?.clone();
    let names: Names = anchor.identity().to_string().parse()?;
    Ok(Trust::new(names, &anchor, policy)?)
}
