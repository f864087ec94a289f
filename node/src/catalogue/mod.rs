//! The catalogue: the global view in a table on disk.
//!
//! The table is derived from the checkpoints and logs in the packs. It can be deleted at any time, and is made
//! again whenever it is missing, is damaged or does not match the packs (`restore`).
//!
//! The decisions change it through a [`Table`]. A change goes into a buffer in memory, which readers see at once.
//! The buffer is written out later, in one transaction with the positions in the logs that it reflects, and only
//! after the packs have been synced. So the table on disk is never ahead of the packs, and after a crash only the
//! latest messages are applied again.
//!
//! Everyone else reads it through a [`Catalogue`], which takes no lock of the decisions.

mod buffer;
mod database;
mod header;
mod restore;
mod scan;
mod table;

use std::io;
use std::sync::Arc;

use hydra_protocol::FileName;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::manifest::VersionKey;
use parking_lot::RwLock;
pub(crate) use restore::{rebuild, restore, restore_elsewhere};
pub(crate) use table::Table;

use crate::decide::view::{Selection, Start, Summary, View, ViewError};

/// A handle for reading the global view. It is cheap to clone, and its methods are those of [`View`].
#[derive(Clone, Debug)]
pub(crate) struct Catalogue(Arc<RwLock<Table>>);

impl Catalogue {
    pub fn new(table: Table) -> Self {
        Self(Arc::new(RwLock::new(table)))
    }

    /// The table that is in use now. Only a table that has failed is ever replaced.
    pub fn table(&self) -> Table {
        self.0.read().clone()
    }

    /// Fails once so much is waiting for the disk that the node must take no more messages or pages.
    pub fn check_room(&self) -> io::Result<()> {
        self.table().check_room()
    }

    /// Makes every clone of this handle read from a table that has been rebuilt.
    pub fn switch_to(&self, table: Table) {
        let _failed = std::mem::replace(&mut *self.0.write(), table);
    }
}

impl View for Catalogue {
    fn entry(&self, key: &VersionKey) -> Result<Option<Arc<VersionEntry>>, ViewError> {
        self.table().entry(key)
    }

    fn entries_of(&self, name: &FileName) -> Result<Vec<Arc<VersionEntry>>, ViewError> {
        self.table().entries_of(name)
    }

    fn scan(
        &self,
        selection: Selection,
        start: Start<'_>,
    ) -> impl Iterator<Item = Result<Arc<VersionEntry>, ViewError>> {
        self.table().into_scan(selection, start)
    }

    fn summary(&self) -> Arc<Summary> {
        self.0.read().summary()
    }

    fn failure(&self) -> Option<ViewError> {
        self.0.read().failure()
    }
}

#[cfg(test)]
mod tests;
