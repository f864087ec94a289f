//! Dropping a copy that is one too many, and confirming a copy so that another node may drop its own.
//!
//! [`assignment`](super::assignment) decides which holder tries to drop its copy.

use std::time::Duration;

use hydra_protocol::group::{Record, Standing};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::{Refusal, Status};

use super::Core;
use super::assignment::Task;
use super::view::{CopyState, ViewMut};

/// What a node does next in an [`Action::Trim`](super::Action::Trim), once the other holders have answered.
#[derive(Clone, Debug)]
pub enum TrimStep {
    /// Log a record, and report to [`Core::trim_step_after_write`].
    Log {
        /// Release to drop the copy, or Store to keep it.
        record: Box<Record>,
        /// How long to wait before the write.
        pause: Duration,
    },
    /// Report to [`Core::handle_task_finished`].
    Finish {
        /// Whether the node has given up its copy.
        is_dropped: bool,
    },
}

impl<V: ViewMut> Core<V> {
    /// The first step after this many of the holders have confirmed their copies.
    pub fn trim_step_after_confirmations(&self, key: &VersionKey, confirmed: usize) -> TrimStep {
        #[cfg(test)]
        let confirmed =
            if super::sabotage::Sabotage::TrimUnconfirmed.is_on() { usize::MAX } else { confirmed };
        match self.record_of_trim(key, confirmed) {
            Some(record) => TrimStep::Log { record: record.into(), pause: Duration::ZERO },
            None => TrimStep::Finish { is_dropped: false },
        }
    }

    /// The step after an attempt to log `record`.
    ///
    /// A write that failed may still be found after a restart. So a Store must overrule a failed Release before this
    /// node confirms the copy again. By then the confirmations are too old to try the Release once more.
    pub fn trim_step_after_write(&self, key: &VersionKey, record: &Record, is_logged: bool) -> TrimStep {
        let was_release = matches!(record, Record::Release(_));
        if is_logged {
            return TrimStep::Finish { is_dropped: was_release };
        }
        let pause = if was_release { Duration::ZERO } else { self.policy.heartbeat };
        TrimStep::Log { record: Record::Store(key.clone()).into(), pause }
    }

    /// Whether this node may confirm to another that it holds a version. It refuses while it is trying to drop the
    /// same copy, so two holders never rely on each other.
    pub fn may_confirm(&self, key: &VersionKey) -> bool {
        self.own_state(key) == Some(CopyState::Stored)
            && self.view.summary().standing(&self.me) == Standing::Active
            && self.planner.running().get(key) != Some(&Task::Trim)
            && !self.loose.is_releasing(key)
    }

    /// The Release to log, if enough of an [`Action::Trim`](super::Action::Trim)'s holders have confirmed. If logging it fails, log
    /// Store until that succeeds. Only then report to [`Self::handle_task_finished`].
    pub fn record_of_trim(&self, key: &VersionKey, confirmed: usize) -> Option<Record> {
        (confirmed >= self.view.version(key).ok()??.facts().copies.into())
            .then(|| Record::Release(key.clone()))
    }

    /// Whether to confirm this node's copy to another node. Ask before looking for the chunks in the index, and
    /// again afterwards. `is_copy_sound` is false if the disk has failed, or if a chunk was not found.
    ///
    /// For an extent, sync in between. The node could otherwise lose the version's Insert in a crash, and give the
    /// extent up as loose.
    pub fn check_may_confirm(&self, key: &VersionKey, is_copy_sound: bool) -> Result<(), Refusal> {
        match is_copy_sound && self.may_confirm(key) {
            true => Ok(()),
            false => {
                Err(Status::NotFound.because(format_args!("{} cannot vouch for its copy", self.me.node)))
            }
        }
    }
}
