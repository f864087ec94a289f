//! Faults that a test can put into the decisions, to show that the simulator finds them.
//!
//! This module, and every line that uses it, is compiled only for the crate's own tests.

use std::cell::Cell;

/// One way to break a decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sabotage {
    /// The coordinator of an insert answers OK when the first holder has synced.
    AnswerBeforeEnoughSynced,
    /// A node drops a copy although too few holders have confirmed theirs.
    TrimUnconfirmed,
    /// A round of compaction takes this node's own progress for that of every member.
    ForgetEarly,
    /// A node whose folder has never held the whole view answers without catching up.
    TrustEmptyView,
    /// The first holder keeps the lock on a name. Who that is depends on the size and on last-heard free space.
    LockAtFirstHolder,
    /// A node frees space although it may not know which copies it has promised to keep.
    ReclaimUnguarded,
    /// A delete is answered OK although too few peers have recorded it.
    DeleteWithoutQuorum,
    /// A node empties the trash by its own clock, without asking another.
    EmptyTrashByOneClock,
    /// The user of a spread version hears OK although the holders of its extents may not have its Insert.
    AnswerBeforeExtentsHeld,
}

thread_local!(static CURRENT: Cell<Option<Sabotage>> = const { Cell::new(None) });

impl Sabotage {
    /// Runs `work` with this fault in every decision that the calling thread takes.
    pub fn during<T>(self, work: impl FnOnce() -> T) -> T {
        let before = CURRENT.replace(Some(self));
        let result = work();
        CURRENT.set(before);
        result
    }

    pub(super) fn is_on(self) -> bool {
        CURRENT.get() == Some(self)
    }
}
