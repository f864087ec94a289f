//! The modification times of a version and of the files in it.
//!
//! Tools such as `rsync` take a file to be unchanged if its size and its time, in whole seconds, are the same.
//! So content that stays keeps its time, and content that changes gets a time in another second.

use std::time::Duration;

use hydra_ndn::time::UnixTime;

/// The times that a publisher signs with a manifest. Release 0.1.0 signs none, and ignores them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Times {
    /// When the content under the name last changed. No entry of a directory has a later time.
    pub modified: UnixTime,
    /// The earliest time of an entry in a directory. A page records only the times that are later.
    pub earliest: UnixTime,
    /// When a rollback last gave a directory's entries their earlier times back.
    pub rolled_back: Option<UnixTime>,
}

hydra_ndn::tlv_struct! {
    /// The fields that follow a manifest's own. Each is left out if it has its default.
    #[derive(Default)]
    pub(super) struct TimeFields {
        142 => modified: Option<UnixTime>,
        143 => earliest: Option<UnixTime>,
        144 => rolled_back: Option<UnixTime>,
    }
}

impl TimeFields {
    pub fn new(Times { modified, earliest, rolled_back }: Times, created: UnixTime) -> Self {
        Self {
            modified: (modified != created).then_some(modified),
            earliest: (earliest != modified).then_some(earliest),
            rolled_back,
        }
    }

    pub fn times(self, created: UnixTime) -> Times {
        let modified = self.modified.unwrap_or(created);
        Times { modified, earliest: self.earliest.unwrap_or(modified), rolled_back: self.rolled_back }
    }
}

impl Times {
    /// The times of a version in which everything was modified at `time`.
    pub fn all(time: UnixTime) -> Self {
        Self { modified: time, earliest: time, rolled_back: None }
    }

    /// The modification time of an entry whose page records this time.
    pub fn of_entry(&self, recorded: Option<UnixTime>) -> UnixTime {
        recorded.map_or(self.earliest, |time| time.max(self.earliest))
    }

    /// The time for a change that is made `now`. It is in a later second than every time in this version, so it
    /// is ahead of the clock if versions follow each other faster than one a second.
    pub fn next_change(&self, now: UnixTime) -> UnixTime {
        now.max(UnixTime(self.modified.secs() * 1000) + Duration::from_secs(1))
    }
}
