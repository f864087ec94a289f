//! When a node may give disk space back, and what it must keep.

use std::sync::Arc;

use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::group::Holder;

use super::Core;
use super::view::{EntryState, Selection, Start, View, ViewMut};

impl<V: ViewMut> Core<V> {
    /// Whether the node knows which copies it has promised to keep, so that it may free everything else.
    ///
    /// It does not know until its own log is whole, or while its folder has copies from an earlier incarnation that
    /// it has yet to announce. Also, a record that it does not understand may need what looks like garbage.
    pub fn may_reclaim(&self, has_unannounced_copies: bool) -> bool {
        #[cfg(test)]
        if super::sabotage::Sabotage::ReclaimUnguarded.is_on() {
            return true;
        }
        self.has_started()
            && self.view.failure().is_none()
            && !self.is_loading()
            && self.logs.lag(&self.me) == 0
            && self.not_understood().is_none()
            && !has_unannounced_copies
    }
}

/// Every entry of the view, with whether `me` must keep its chunks. It ends early if the view fails.
///
/// The messages and pages to keep are those of [`Core::settled_restart_point`], or all of them if there is none.
pub fn needed_entries(view: &impl View, me: &Holder) -> impl Iterator<Item = (VersionEntry, bool)> {
    view.scan(Selection::All, Start::default()).map_while(Result::ok).map(move |entry| {
        let keeps_chunks = entry.is_kept_by(me);
        (Arc::unwrap_or_clone(entry), keeps_chunks)
    })
}
