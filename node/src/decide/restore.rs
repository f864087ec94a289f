//! Making the decisions' state again from what is on disk.

use std::collections::VecDeque;
use std::time::Instant;

use hydra_protocol::catalogue::Page;
use hydra_protocol::peer::Position;

use super::Core;
use super::history::{PageKey, RestartPoint};
use super::logs::Vector;
pub use crate::saved::Saved;

impl Core {
    /// Takes the latest whole checkpoint, the snapshot pages that came after it, and the messages
    /// that neither stands for. Whatever is missing is then fetched from the other nodes.
    pub fn restore<S: Saved>(&mut self, now: Instant, saved: &S) -> Result<(), S::Error> {
        let (keys, ends) = (saved.page_keys()?, saved.log_ends()?);
        self.history.last_series = keys.last().map_or(0, |key| key.series);
        for series in keys.chunk_by(|a, b| a.series == b.series).rev().filter(|keys| keys[0].is_checkpoint) {
            if self.restore_checkpoint(saved, series)? {
                break;
            }
        }
        self.replay(now, saved, &ends, false)?;
        let base = self.history.restart_point.series;
        for key in keys.into_iter().filter(|key| !key.is_checkpoint && key.series > base) {
            let before = self.logs.summary();
            if saved.page(key)?.is_some_and(|page| self.handle_snapshot_page(key, &page))
                && self.logs.summary() != before
            {
                self.replay(now, saved, &ends, false)?;
            }
        }
        self.replay(now, saved, &ends, true)?;
        ends.iter().for_each(|end| _ = self.logs.handle_known(end));
        Ok(())
    }

    fn restore_checkpoint<S: Saved>(&mut self, saved: &S, keys: &[PageKey]) -> Result<bool, S::Error> {
        let last = keys[keys.len() - 1];
        let is_whole = |page: &Page| page.last && last.number as usize + 1 == keys.len();
        let Some(floor) = saved.page(last)?.filter(is_whole).map(|page| Vector::from(&page.floor[..])) else {
            return Ok(false);
        };
        let (mut view, mut after) = (self.view.clone(), None);
        for key in keys {
            let Some(mut page) = saved.page(*key)? else { return Ok(false) };
            view.merge_page(after.as_ref(), &page);
            after = page.entries.pop().map(|entry| entry.key).or(after);
        }
        self.view = view;
        self.raise_floor(&floor);
        self.history.restart_point = RestartPoint { series: last.series, floor };
        Ok(true)
    }

    fn replay<S: Saved>(
        &mut self,
        now: Instant,
        saved: &S,
        ends: &[Position],
        past_gaps: bool,
    ) -> Result<(), S::Error> {
        let mut logs: VecDeque<_> =
            ends.iter().map(|end| saved.messages(&end.author, self.logs.applied(&end.author))).collect();
        while let Some(mut log) = logs.pop_front() {
            let Some(message) = log.next().transpose()? else { continue };
            if !past_gaps && message.sequence != self.logs.applied(&message.author) + 1 {
                continue;
            }
            let awaited = self.view.tombstones().len();
            self.handle_message(now, &message);
            // Words that run ahead of their inserts take extra memory. So the logs take turns, and one
            // that brings awaited inserts goes again.
            if self.view.tombstones().len() < awaited { logs.push_front(log) } else { logs.push_back(log) }
        }
        Ok(())
    }
}
