//! Giving up loose extents: those of a deleted version, and those of an upload that was never finished.
//!
//! Each holder decides for its own copies, and logs Release. It must not give up an upload whose user is about to hear
//! OK. So the user hears OK only once enough holders of every extent have synced the version's Insert, and have been
//! found to still hold the extent afterwards. Such a holder sees no loose extent. The waits in this module therefore
//! decide only when an unfinished upload is lost, and never whether a finished one is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::extent::{ExtentName, ExtentSet, Hold, KEEP_PERIOD};
use hydra_protocol::group::{GroupMessage, Record, Standing};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;
use hydra_protocol::{Refusal, Status};

use super::Core;
use super::view::{EntryState, Selection, Start, View, ViewError, ViewMut, last_key_ending_at};

/// An upload counts as running until nobody has asked to keep its extents for this long.
pub(crate) const IDLE_LIMIT: Duration = KEEP_PERIOD.saturating_mul(6);
/// The least wait while a member is away, because the version may have been published there.
const WAIT_FOR_ABSENT: Duration = Duration::from_secs(600);
const MAX_LOOKS_PER_POLL: usize = 2000;
/// Further unfinished uploads are not timed, and so are kept, until some of these have ended.
const MAX_UNFINISHED: usize = 4096;

/// The unfinished uploads of which this node has extents, and the pass over the view that finds them.
#[derive(Debug, Default)]
pub(super) struct Loose {
    unfinished: BTreeMap<ExtentSet, Unfinished>,
    /// The sets for which a Release is being logged.
    releasing: BTreeSet<ExtentSet>,
    /// The last key that the running pass has looked at.
    after: Option<VersionKey>,
    /// The core's garbage epoch when the latest pass began. It is `None` if an extent has changed since.
    seen_epoch: Option<u64>,
}

#[derive(Debug)]
struct Unfinished {
    held_at: Instant,
    /// Whether the running pass has met it. A pass forgets those that it has not met.
    is_seen: bool,
}

impl Loose {
    pub fn handle_extent_changed(&mut self) {
        self.seen_epoch = None;
    }

    /// Takes note of the extents whose uploads this node has just taken.
    pub fn handle_own_message(&mut self, now: Instant, message: &GroupMessage) {
        for record in &message.records {
            let Record::Store(key) = record else { continue };
            if let Some(extent) = ExtentName::of(&key.name) {
                self.handle_extent_changed();
                self.meet(now, extent.set).into_iter().for_each(|upload| upload.held_at = now);
            }
        }
    }

    /// Whether an upload that is still running may count on this node.
    pub fn has_running_upload(&self, now: Instant) -> bool {
        self.unfinished.values().any(|upload| now < upload.held_at + IDLE_LIMIT)
    }

    pub fn is_releasing(&self, key: &VersionKey) -> bool {
        ExtentName::of(&key.name).is_some_and(|extent| self.releasing.contains(&extent.set))
    }

    fn meet(&mut self, now: Instant, set: ExtentSet) -> Option<&mut Unfinished> {
        if self.unfinished.len() == MAX_UNFINISHED && !self.unfinished.contains_key(&set) {
            return None;
        }
        let upload = self.unfinished.entry(set).or_insert(Unfinished { held_at: now, is_seen: true });
        upload.is_seen = true;
        Some(upload)
    }
}

impl<V: ViewMut> Core<V> {
    /// The number of unfinished uploads of which this node keeps extents.
    pub fn unfinished_uploads(&self) -> usize {
        self.loose.unfinished.len()
    }

    /// Whether the view has the version that a [`Hold`] names, if it names one. Wait for that before
    /// [`Self::handle_hold`].
    pub fn is_ready_for_hold(&self, hold: &Hold) -> bool {
        let key = hold.published.map(|id| VersionKey { name: hold.set.file.clone(), id });
        key.is_none_or(|key| {
            self.view.entry(&key).is_ok_and(|entry| entry.is_some_and(|e| e.facts.is_some()))
        })
    }

    /// Keeps this node's extents of a version, and returns the end of its log. Sync before answering.
    pub fn handle_hold(&mut self, now: Instant, hold: &Hold) -> Result<Position, Refusal> {
        self.check_may_hold()?;
        let me = &self.me.node;
        if let Some(upload) = self.loose.unfinished.get_mut(&hold.set) {
            upload.held_at = now;
        }
        if self.loose.releasing.contains(&hold.set) {
            return Err(Status::NotFound.because(format_args!("{me} is giving up its extents")));
        }
        if self.view.summary().standing(&self.me) == Standing::Left {
            return Err(Status::NodeDisconnect.because(format_args!("{me} has left")));
        }
        if !self.is_ready_for_hold(hold) {
            return Err(Status::NodeDisconnect.because(format_args!("{me} has not heard of the version")));
        }
        Ok(Position { author: self.me.clone(), sequence: self.next_sequence()? - 1 })
    }

    /// The next Release records to log. Call it now and then, and again at once if it returns any. Report to
    /// [`Self::handle_releases_ended`] when all of them are logged or have failed.
    ///
    /// `keep` is how long the extents of a failed upload are kept so that it can resume.
    pub fn poll_loose_extents(&mut self, now: Instant, keep: Duration) -> Vec<Record> {
        let is_due = self.loose.after.is_some()
            || self.loose.seen_epoch != Some(self.garbage_epoch)
            || !self.loose.unfinished.is_empty();
        let knows_every_version = self.may_reclaim(false) && self.lag() == 0 && self.doubt().is_none();
        if !is_due || !knows_every_version || !self.loose.releasing.is_empty() {
            return Vec::new();
        }
        if self.loose.after.is_none() {
            self.loose.seen_epoch = Some(self.garbage_epoch);
        }
        let least = if self.absent_members().is_empty() { IDLE_LIMIT } else { WAIT_FOR_ABSENT };
        let keys = self.continue_pass(now, keep.max(least)).unwrap_or_default();
        self.loose.releasing = keys.iter().filter_map(|key| Some(ExtentName::of(&key.name)?.set)).collect();
        keys.into_iter().map(Record::Release).collect()
    }

    /// Takes the end of the writes that [`Self::poll_loose_extents`] asked for.
    pub fn handle_releases_ended(&mut self) {
        self.loose.releasing.clear();
        // Another pass finds what could not be logged.
        self.loose.handle_extent_changed();
    }

    fn continue_pass(&mut self, now: Instant, wait: Duration) -> Result<Vec<VersionKey>, ViewError> {
        let (mut released, mut looks_left) = (Vec::new(), MAX_LOOKS_PER_POLL);
        while looks_left > 0 {
            let Some(own) = self.next_own_loose_extent(&mut looks_left)? else { break };
            let Some(ExtentName { set, .. }) = ExtentName::of(&own.name) else { continue };
            let is_same_set =
                |key: &VersionKey| ExtentName::of(&key.name).is_some_and(|last| last.set == set);
            let is_over = released.last().is_some_and(is_same_set)
                || self.is_of_deleted_version(&set)?
                || self.loose.meet(now, set.clone()).is_some_and(|upload| now - upload.held_at >= wait);
            match is_over {
                true => released.push(own),
                false => self.loose.after = Some(last_key_ending_at(&set, u64::MAX)),
            }
        }
        if self.loose.after.is_none() {
            self.loose.unfinished.retain(|_, upload| std::mem::take(&mut upload.is_seen));
        }
        Ok(released)
    }

    /// Moves the pass on to the next loose extent that this node stores. At the end of the pass it clears `after`.
    fn next_own_loose_extent(&mut self, looks_left: &mut usize) -> Result<Option<VersionKey>, ViewError> {
        let after = self.loose.after.take();
        for entry in loose_extents(&self.view, after.as_ref()) {
            let entry = entry?;
            *looks_left -= 1;
            let is_own = entry.is_kept_by(&self.me);
            if is_own || *looks_left == 0 {
                self.loose.after = Some(entry.key.clone());
                return Ok(is_own.then(|| entry.key.clone()));
            }
        }
        Ok(None)
    }

    fn is_of_deleted_version(&self, set: &ExtentSet) -> Result<bool, ViewError> {
        Ok(self.view.entries_of(&set.file)?.iter().any(|entry| {
            entry.is_deleted() && entry.facts.as_ref().is_some_and(|facts| facts.spread() == Some(set.spread))
        }))
    }
}

/// The entries of the loose extents that come after `after`, whoever holds them.
pub(super) fn loose_extents<'a>(
    view: &'a impl View,
    after: Option<&'a VersionKey>,
) -> impl Iterator<Item = Result<Arc<VersionEntry>, ViewError>> {
    // Extents sort before all versions.
    let tombstones = view.scan(Selection::Tombstones, Start::after(after));
    tombstones.take_while(|entry| entry.as_ref().map_or(true, |entry| entry.key.name.is_of_extent()))
}
