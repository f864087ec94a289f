//! Reading the previous version of a directory beside the new one, so that what has not changed keeps its time.
//!
//! Both are read in the order of their names, so only one page for each level is in memory. If the previous version
//! stops answering, the rest counts as changed. That costs a later `rsync` some copying, but never hides a change.

use std::cell::Cell;

use hydra_ndn::time::UnixTime;
use hydra_protocol::tree::{Item, Kind, Times};
use tokio::runtime::Handle;

use crate::{Entries, Error, Opened};

/// A subtree's pages are all fetched at once if they total at most this size.
const TABLE_AHEAD_BYTES: u64 = 4 << 20;

/// The previous version. Its methods block, so they are for the thread that reads the input.
pub(super) struct EarlierVersion {
    top: Opened,
    times: Times,
    /// The time for whatever has changed.
    changed: UnixTime,
    runtime: Handle,
    has_failed: Cell<bool>,
}

/// What the previous version has at the path of a folder that is being read.
#[derive(Default)]
pub(super) struct EarlierFolder<'a> {
    /// This is `None` if there is no previous version to compare with. No time is recorded then.
    version: Option<&'a EarlierVersion>,
    entries: Option<Entries>,
    /// The first entry that has been listed and not yet asked for.
    next: Option<Opened>,
    /// Whether the folder's pages have been requested.
    has_table: bool,
}

impl EarlierVersion {
    pub fn new(top: Opened) -> Self {
        let times = top.version.times;
        let changed = times.next_change(UnixTime::now());
        Self { top, times, changed, runtime: Handle::current(), has_failed: Cell::new(false) }
    }

    pub fn top(&self) -> EarlierFolder<'_> {
        EarlierFolder { version: Some(self), ..EarlierFolder::default() }.enter(Some(&self.top))
    }

    /// The times of the new version, once all of it has been read.
    pub fn times_after(&self, top: &Item) -> Times {
        let mut times = self.times;
        if self.has_failed.get() || top.digest != self.top.item().digest {
            times.modified = self.changed;
        }
        times
    }

    fn wait<T>(&self, read: impl Future<Output = Result<T, Error>>) -> Option<T> {
        if self.has_failed.get() {
            return None;
        }
        let outcome = self.runtime.block_on(read);
        if let Err(cause) = &outcome {
            tracing::warn!(
                "the previous version cannot be read, so some unchanged files get a new time: {cause}"
            );
            self.has_failed.set(true);
        }
        outcome.ok()
    }
}

impl EarlierFolder<'_> {
    /// The earlier entry of this name. Ask for names in increasing order.
    pub fn take(&mut self, name: &[u8]) -> Option<Opened> {
        while self.next.as_ref().is_none_or(|next| next.item().name < name) {
            self.next = self.version?.wait(self.entries.as_mut()?.next()).flatten();
            if self.next.is_none() {
                self.entries = None;
            }
        }
        self.next.take_if(|next| next.item().name == name)
    }

    /// The earlier side of a folder in this one, given what [`Self::take`] returned for it.
    pub fn enter(&self, earlier: Option<&Opened>) -> Self {
        let mut inner = Self { version: self.version, has_table: self.has_table, ..Self::default() };
        if let Some((version, folder)) = self.version.zip(earlier)
            && folder.item().kind == Kind::Directory
        {
            if !inner.has_table && folder.item().table_len <= TABLE_AHEAD_BYTES {
                inner.has_table = true;
                version.wait(folder.version.reader.start_pages(folder.member.table()));
            }
            inner.entries = Some(folder.entries());
        }
        inner
    }

    /// The time to record for `item`, given what [`Self::take`] returned for it.
    pub fn time_to_record(&self, earlier: Option<&Opened>, item: &Item) -> Option<UnixTime> {
        let version = self.version?;
        let same = earlier
            .filter(|earlier| (earlier.item().kind, earlier.item().digest) == (item.kind, item.digest));
        Some(same.map_or(version.changed, Opened::modified)).filter(|time| *time > version.times.earliest)
    }
}
