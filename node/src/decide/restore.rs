//! Making the decisions' state again from what is on disk.
//!
//! The view is always the latest whole checkpoint, plus the snapshot pages and the messages that came after it.
//! [`Core::restore`] reads all of those. A view that was itself kept on disk only needs the messages that it
//! has not applied yet, provided that the packs still hold what it was made from.

use std::collections::VecDeque;
use std::iter;
use std::time::Instant;

use hydra_protocol::catalogue::Page;
use hydra_protocol::peer::Position;

use super::Core;
use super::history::{PageKey, RestartPoint};
use super::logs::Vector;
use super::view::{Selection, Start, ViewMut};
use crate::saved::ResumePoint;
pub use crate::saved::Saved;

/// Before a saved view is used, this many of the last messages that it applied from each log must be intact.
const CHECKED_MESSAGES: u64 = 128;
const CLEARED_PER_COMMIT: usize = 1024;

impl<V: ViewMut> Core<V> {
    /// Takes the latest whole checkpoint, the snapshot pages that came after it, and the messages
    /// that neither stands for. Whatever is missing is then fetched from the other nodes.
    pub fn restore<S: Saved>(&mut self, now: Instant, saved: &S) -> Result<(), S::Error> {
        let (keys, ends) = (saved.page_keys()?, saved.log_ends()?);
        self.history.last_series = keys.last().map_or(0, |key| key.series);
        for series in checkpoints(&keys) {
            if self.restore_checkpoint(saved, series)? {
                break;
            }
        }
        self.replay(now, saved, &ends, Gaps::Stop)?;
        for key in snapshot_pages(&keys, self.history.restart_point.series) {
            let Some(page) = saved.page(key)? else { continue };
            self.replay_beyond_gaps(now, saved, &page.floor)?;
            let before = self.logs.summary();
            if self.handle_snapshot_page(key, &page) && self.logs.summary() != before {
                self.replay(now, saved, &ends, Gaps::Stop)?;
            }
        }
        self.replay(now, saved, &ends, Gaps::Skip)
    }

    /// What to save with the view as it is now, so that [`Self::resume`] can go on from it. There is none
    /// while the view is more than the last checkpoint plus messages, as during a snapshot or a compaction.
    pub(crate) fn resume_point(&self) -> Option<ResumePoint> {
        let checkpoint = self.settled_restart_point()?;
        Some(ResumePoint {
            holder: self.me.clone(),
            series: checkpoint.series,
            floor: checkpoint.floor.positions().collect(),
            applied: self.logs.all_applied().positions().collect(),
            records: self.history.records,
            cited: self.history.citations(),
        })
    }

    /// Does the work of [`Self::restore`] for a view that was saved at `point`. If `saved` does not hold what
    /// that view was made from, it changes nothing and returns false.
    pub(crate) fn resume<S: Saved>(
        &mut self,
        now: Instant,
        saved: &S,
        point: &ResumePoint,
    ) -> Result<bool, S::Error> {
        let keys = saved.page_keys()?;
        let whole = checkpoints(&keys).find_map(|series| whole_checkpoint(saved, series).transpose());
        let checkpoint = whole.transpose()?.unwrap_or_default();
        let matches = point.holder == self.me
            && (checkpoint.series, &checkpoint.floor) == (point.series, &Vector::from(&point.floor[..]))
            && snapshot_pages(&keys, point.series).next().is_none()
            && has_last_messages(saved, &checkpoint.floor, &point.applied)?;
        if !matches {
            return Ok(false);
        }
        self.raise_floor(&checkpoint.floor);
        self.skip_to(&Vector::from(&point.applied[..]));
        self.history.resume(checkpoint, point);
        self.history.last_series = keys.last().map_or(0, |key| key.series);
        self.replay(now, saved, &saved.log_ends()?, Gaps::Skip).map(|()| true)
    }

    /// Whether the view has failed, and no checkpoint or snapshot page is still being written.
    /// From then on the packs only gain messages, so another view can be restored from them.
    pub(crate) fn is_ready_for_new_view(&self) -> bool {
        self.view.failure().is_some() && !self.history.is_writing_pages()
    }

    /// Replaces a failed view by the one that `restored` has read from the same packs.
    pub(crate) fn replace_view(&mut self, restored: Self) {
        let earlier = std::mem::replace(&mut self.logs, restored.logs);
        earlier.all_known().for_each(|position| _ = self.logs.handle_known(&position));
        self.skip_to(&self.logs.all_applied().clone());
        if !self.logs.all_applied().covers(earlier.all_applied()) {
            self.begin_joining();
        }
        self.history.replace_with(restored.history);
        (self.view, self.planned_for) = (restored.view, None);
        self.meter_quotas();
        self.garbage_epoch += 1;
    }

    /// Returns false, and leaves the view empty, if a page of the checkpoint is missing.
    fn restore_checkpoint<S: Saved>(&mut self, saved: &S, keys: &[PageKey]) -> Result<bool, S::Error> {
        let Some(checkpoint) = whole_checkpoint(saved, keys)? else { return Ok(false) };
        let (mut after, mut profiles) = (None, Vec::new());
        for key in keys {
            let Some(mut page) = saved.page(*key)? else {
                self.forget_all_entries();
                return Ok(false);
            };
            // Profiles cannot be taken back, so they wait for the last page, which has the latest of each.
            profiles = std::mem::take(&mut page.profiles);
            let _kept_as_failure = self.view.merge_page(after.as_ref(), &page);
            after = page.entries.pop().map(|entry| entry.key).or(after);
        }
        let _kept_as_failure = self.view.merge_page(None, &Page { profiles, ..Page::default() });
        self.raise_floor(&checkpoint.floor);
        self.history.restart_point = checkpoint;
        Ok(true)
    }

    fn forget_all_entries(&mut self) {
        loop {
            let entries = self.view.scan(Selection::All, Start::default()).map_while(Result::ok);
            let entries: Vec<_> = entries.take(CLEARED_PER_COMMIT).collect();
            if entries.is_empty() {
                return;
            }
            self.view.forget(entries);
        }
    }

    /// Applies the messages up to `floor` that follow a gap. The node had applied them before it skipped to that
    /// floor. Without them, a version that one of them deletes would be back in the view.
    fn replay_beyond_gaps<S: Saved>(
        &mut self,
        now: Instant,
        saved: &S,
        floor: &[Position],
    ) -> Result<(), S::Error> {
        for Position { author, sequence: last } in floor {
            let applied = self.logs.applied(author);
            if applied >= *last {
                continue;
            }
            for message in saved.messages(author, applied) {
                let message = message?;
                if message.sequence > *last {
                    break;
                }
                self.handle_message(now, &message);
            }
        }
        Ok(())
    }

    fn replay<S: Saved>(
        &mut self,
        now: Instant,
        saved: &S,
        ends: &[Position],
        gaps: Gaps,
    ) -> Result<(), S::Error> {
        let mut logs: VecDeque<_> =
            ends.iter().map(|end| saved.messages(&end.author, self.logs.applied(&end.author))).collect();
        while let Some(mut log) = logs.pop_front() {
            let Some(message) = log.next().transpose()? else { continue };
            if gaps == Gaps::Stop && message.sequence != self.logs.applied(&message.author) + 1 {
                continue;
            }
            let awaited = self.view.summary().tombstones;
            self.handle_message(now, &message);
            // An entry costs least when all the messages about it come close together. So the logs take
            // turns, and a log that brings inserts which others have already mentioned goes again.
            if self.view.summary().tombstones < awaited { logs.push_front(log) } else { logs.push_back(log) }
        }
        if gaps == Gaps::Skip {
            ends.iter().for_each(|end| _ = self.logs.handle_known(end));
        }
        Ok(())
    }
}

/// What a replay does where a message is missing.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Gaps {
    Stop,
    /// Apply the later messages too, and remember how long each log is, so that the gaps are fetched.
    Skip,
}

/// The page keys of each checkpoint, the newest first.
fn checkpoints(keys: &[PageKey]) -> impl Iterator<Item = &[PageKey]> {
    keys.chunk_by(|a, b| a.series == b.series).rev().filter(|keys| keys[0].is_checkpoint)
}

fn snapshot_pages(keys: &[PageKey], after_series: u64) -> impl Iterator<Item = PageKey> {
    keys.iter().copied().filter(move |key| !key.is_checkpoint && key.series > after_series)
}

/// The checkpoint with these page keys, if it was written to its end and no key is missing.
fn whole_checkpoint<S: Saved>(saved: &S, keys: &[PageKey]) -> Result<Option<RestartPoint>, S::Error> {
    let last = keys[keys.len() - 1];
    let page = saved.page(last)?.filter(|page| page.last && last.number as usize + 1 == keys.len());
    Ok(page.map(|page| RestartPoint { series: last.series, floor: Vector::from(&page.floor[..]) }))
}

fn has_last_messages<S: Saved>(saved: &S, floor: &Vector, applied: &[Position]) -> Result<bool, S::Error> {
    for Position { author, sequence: last } in applied {
        let after = last.saturating_sub(CHECKED_MESSAGES).max(floor.get(author));
        let found =
            saved.messages(author, after).map(|message| message.map(|message| Some(message.sequence)));
        for (wanted, found) in (after + 1..=*last).zip(found.chain(iter::repeat_with(|| Ok(None)))) {
            if found? != Some(wanted) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
