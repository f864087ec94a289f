//! What a node logs before and after an [`Action::Copy`](super::Action::Copy).

use hydra_protocol::group::Record;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;

use super::Core;
use super::view::{CopyState, ViewMut};

impl<V: ViewMut> Core<V> {
    /// The claim to log before a version is fetched, unless this node has claimed or stored it already.
    pub fn record_of_claim(&self, key: &VersionKey) -> Option<Record> {
        let is_needed = self.own_state(key).is_none_or(|state| state == CopyState::Released);
        is_needed.then(|| Record::Claim(key.clone()))
    }

    /// What to log when a copy could not be made, so that the next node in the order need not wait.
    pub fn record_of_failed_copy(&self, key: &VersionKey) -> Option<Record> {
        let state = self.view.version(key).ok()??.as_version().state_at(&self.me);
        state.is_none_or(|state| state == CopyState::Claimed).then(|| Record::Release(key.clone()))
    }

    /// If this node stores a version already, a place in its log at or after the announcement of that copy.
    pub fn announced_at(&self, key: &VersionKey) -> Option<Position> {
        let end_of_log = || Position { author: self.me.clone(), sequence: self.logs.applied(&self.me) };
        (self.own_state(key) == Some(CopyState::Stored)).then(end_of_log)
    }
}
