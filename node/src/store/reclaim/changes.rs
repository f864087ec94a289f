//! The copies that the node has gained or given up since they were last counted.

use std::collections::HashMap;

use hydra_protocol::manifest::VersionId;

use crate::store::Store;

/// Beyond this many changes, the next pass reads the whole view instead.
const MAX_CHANGES: usize = 1 << 16;

#[derive(Debug, Default)]
pub(in crate::store) struct Changes {
    /// Whether the node now keeps each version.
    pub copies: HashMap<VersionId, bool>,
    /// Whether `copies` has every change since the last count. It does not when the node starts.
    pub is_complete: bool,
}

impl Store {
    /// Takes note that the view now says that this node keeps a version, or no longer says so. The view must call it
    /// for each such change, before the writer that stored the version is dropped.
    pub(crate) fn handle_copy_changed(&self, version: VersionId, is_kept: bool) {
        let mut changes = self.changes.lock();
        if changes.copies.len() == MAX_CHANGES {
            *changes = Changes::default();
        }
        changes.copies.insert(version, is_kept);
    }

    /// Makes the next pass read the whole view, because the view may have changed in ways that were not reported.
    pub(crate) fn forget_changes(&self) {
        self.changes.lock().is_complete = false;
    }

    /// How many changes are waiting to be counted.
    pub(crate) fn uncounted_changes(&self) -> usize {
        let changes = self.changes.lock();
        if changes.is_complete || changes.copies.is_empty() { changes.copies.len() } else { MAX_CHANGES }
    }

    pub(super) fn take_changes(&self) -> Changes {
        std::mem::replace(&mut *self.changes.lock(), Changes { copies: HashMap::new(), is_complete: true })
    }
}
