//! Joining a federation whose logs have been cut.
//!
//! A node that needs compacted messages loads a snapshot: it skips to the server's floor, reads the
//! logs on from there, and meanwhile takes the server's view page by page. Any node can send any page.
//!
//! A snapshot can remove files from the view, and a member should never need one. So a node that holds copies
//! loads a normal snapshot only if two nodes say that the logs are compacted. If only one says so, it loads a
//! merge-only snapshot, which removes nothing and skips no log that some node still serves.

use std::time::{Duration, Instant};

use hydra_protocol::NodeName;
use hydra_protocol::catalogue::{Page, SnapshotRequest};
use hydra_protocol::peer::Position;

use super::salvage::{Next, SALVAGED_PAGE};
use super::{Cursor, PageKey, Phase};
use crate::decide::logs::Vector;
use crate::decide::view::ViewMut;
use crate::decide::{Action, Core};

const FIRST_PAUSE: Duration = Duration::from_millis(50);

impl<V: ViewMut> Core<V> {
    /// The answer to [`Action::FetchSnapshot`], with up to `max_entries`, unless this view is incomplete.
    pub fn snapshot_page(&self, request: &SnapshotRequest, max_entries: usize) -> Option<Page> {
        let max_entries = if request.opening { 0 } else { max_entries };
        (!self.is_loading()).then(|| self.page(request.after.as_ref(), max_entries).ok())?
    }

    /// The answer to [`Action::FetchSnapshot`] while this view is incomplete, or `None` if it cannot be read. The
    /// page lists no applied positions, so it cannot continue a load or remove anything. Only a node that no
    /// member can send a whole snapshot uses it.
    pub fn partial_snapshot_page(&self, request: &SnapshotRequest, max_entries: usize) -> Option<Page> {
        let max_entries = if request.opening { 0 } else { max_entries };
        Some(Page { applied: Vec::new(), ..self.page(request.after.as_ref(), max_entries).ok()? })
    }

    /// The page to send to a node that asks: a whole one, or else a partial one. There is none if the view has failed.
    pub fn page_to_serve(&self, request: &SnapshotRequest, max_entries: usize) -> Option<Page> {
        self.snapshot_page(request, max_entries).or_else(|| self.partial_snapshot_page(request, max_entries))
    }

    /// Where to store a page that has arrived, or `None` if it cannot be used. Once it and its
    /// manifests are stored, give it to [`Self::handle_snapshot_page`]. Either way, report the end to
    /// [`Self::handle_snapshot_fetched`].
    ///
    /// A page is used only when the logs have been read as far as its sender had read them. So
    /// this node can pass on the message behind everything in its view.
    pub fn accept_snapshot_page(&mut self, request: &SnapshotRequest, page: &mut Page) -> Option<PageKey> {
        let (floor, seen) = (Vector::from(&page.floor[..]), Vector::from(&page.applied[..]));
        // A sender that is behind this node's floor may still list what was deleted below it.
        if !seen.covers(self.logs.floor()) || !seen.covers(&floor) {
            return self.accept_salvaged_page(request, page);
        }
        self.history.salvage.reset();
        // A page with no applied positions removes nothing. After a restart, that also shows that the snapshot is
        // merge-only.
        let is_merge_only = if request.opening {
            self.history.is_opening_merge_only
        } else {
            self.history.is_loading_merge_only
        };
        if is_merge_only {
            page.applied.clear();
        }
        if request.opening {
            let alive = self.membership.alive().count();
            let may_skip = |at: Position| {
                at.sequence <= self.logs.applied(&at.author) || self.logs.is_stuck(&at.author, alive)
            };
            let helps = !self.logs.all_applied().covers(&floor);
            let fits = floor.get(&self.me) <= self.logs.known(&self.me);
            let is_allowed = !is_merge_only || floor.positions().all(may_skip);
            return (helps && fits && is_allowed).then(|| self.history.begin_series(false));
        }
        let Phase::Loading(cursor) = &self.history.phase else { return None };
        let goes_on = request.after == cursor.after && follows(request, page);
        (goes_on && self.logs.all_applied().covers(&seen)).then_some(cursor.next)
    }

    /// A page that cannot continue the load is used only once no member can send one that does.
    fn accept_salvaged_page(&mut self, request: &SnapshotRequest, page: &mut Page) -> Option<PageKey> {
        let server = self.history.fetching_from.clone().filter(|_| self.is_loading())?;
        if !self.history.salvage.has_begun() {
            self.history.salvage.handle_unable(server);
            return None;
        }
        page.applied.clear();
        let fits = Vector::from(&page.floor[..]).get(&self.me) <= self.logs.known(&self.me);
        (fits && follows(request, page))
            .then(|| PageKey { number: SALVAGED_PAGE, ..self.history.begin_series(false) })
    }

    /// Takes a page of a snapshot that is on disk. Returns false if it is not the next one.
    pub fn handle_snapshot_page(&mut self, key: PageKey, page: &Page) -> bool {
        match &mut self.history.phase {
            phase if key.number == 0 => {
                *phase = Phase::Loading(Cursor { next: PageKey { number: 1, ..key }, after: None });
                self.history.is_loading_merge_only = page.applied.is_empty();
            }
            Phase::Loading(_) if key.number == SALVAGED_PAGE => {
                if self.view.merge_page(self.history.salvage.after.as_ref(), page).is_err() {
                    return false;
                }
                self.history.salvage.handle_merged(page);
            }
            Phase::Loading(cursor) if cursor.next == key => {
                if self.view.merge_page_at(Some(&self.me), cursor.after.as_ref(), page).is_err() {
                    return false;
                }
                cursor.advance(page);
                if page.last {
                    self.end_load();
                }
            }
            _ => return false,
        }
        self.raise_floor(&Vector::from(&page.floor[..]));
        true
    }

    /// Takes the end of an [`Action::FetchSnapshot`].
    pub fn handle_snapshot_fetched(&mut self, now: Instant, used: bool) {
        let history = &mut self.history;
        history.fetching_from = None;
        history.failures_in_a_row = if used { 0 } else { history.failures_in_a_row.saturating_add(1) };
        if !used {
            history.failures = history.failures.wrapping_add(1);
            history.not_before = now + FIRST_PAUSE * (1 << history.failures.min(5));
        }
    }

    pub(super) fn poll_snapshot(&mut self) -> Option<Action> {
        let is_loading = self.is_loading();
        if self.logs.compacted_at().is_none() && !is_loading {
            return None;
        }
        if is_loading && !self.policy.roster.is_empty() {
            let others =
                self.required_members().into_iter().filter(|member| *member != self.me.node).collect();
            match self.history.salvage.next(others) {
                Next::Load => {}
                Next::Merge(request, member) => return Some(self.fetch_snapshot(request, member)),
                Next::End => {
                    self.end_load();
                    return None;
                }
            }
        }
        let compacted_at = self.logs.compacted_at();
        let alive: Vec<_> = self.membership.alive().map(|(name, _)| name).collect();
        let saying: Vec<_> =
            alive.iter().copied().filter(|n| compacted_at.is_some_and(|(_, at)| at.contains(*n))).collect();
        let is_believed = saying.len() >= alive.len().min(2)
            || (is_loading && !self.history.is_loading_merge_only)
            || self.view.summary().has_ever_left(&self.me)
            || !self.view.summary().groups.keys().any(|group| self.is_among(group));
        let is_stuck = compacted_at.is_some_and(|(author, _)| self.logs.is_stuck(author, alive.len()));
        self.history.is_opening_merge_only = !is_believed;
        let (request, servers) = match &self.history.phase {
            _ if !saying.is_empty() && (is_believed || is_stuck) => {
                // During a load every node is asked, to find out whether any can help.
                (SnapshotRequest { opening: true, after: None }, if is_loading { alive } else { saying })
            }
            Phase::Loading(cursor) => {
                (SnapshotRequest { opening: false, after: cursor.after.clone() }, alive)
            }
            _ => return None,
        };
        let server = servers
            [(self.run as usize).wrapping_add(self.history.failures as usize).checked_rem(servers.len())?];
        Some(self.fetch_snapshot(request, server.clone()))
    }

    fn fetch_snapshot(&mut self, request: SnapshotRequest, server: NodeName) -> Action {
        self.history.fetching_from = Some(server.clone());
        Action::FetchSnapshot(request, server)
    }

    fn end_load(&mut self) {
        (self.history.phase, self.planned_for) = (Phase::CheckpointDue, None);
        self.history.salvage.reset();
    }
}

/// Whether a page's keys are in order and come after the one that was asked for.
fn follows(request: &SnapshotRequest, page: &Page) -> bool {
    let keys = request.after.iter().chain(page.entries.iter().map(|entry| &entry.key));
    keys.is_sorted_by(|a, b| a < b) && (page.last || !page.entries.is_empty())
}
