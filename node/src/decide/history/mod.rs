//! Keeping the logs short.
//!
//! After a [round](super::compaction) a node forgets the tombstones that every member has, writes
//! its view to disk as a checkpoint, and stops serving the messages that the checkpoint stands for.

mod loose_extents;
mod salvage;
mod snapshot;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Instant;

use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::NodeName;
use hydra_protocol::catalogue::{Page, VersionEntry};
use hydra_protocol::group::{GroupMessage, Holder, Standing};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::{Position, Progress};

use salvage::Salvage;

use super::compaction::Round;
use super::logs::Vector;
use super::view::{EntryState, Selection, Start, ViewError, ViewMut};
use super::{Action, Core};
use crate::saved::{Citation, ResumePoint};
pub use crate::saved::{PageKey, RestartPoint};

/// Compaction waits for this many records, or for as many as there are versions if that is more.
pub const DEFAULT_COMPACT_AFTER: u64 = 4096;
/// A round holds its tombstones in memory. If there are more, further rounds follow before the checkpoint.
const TOMBSTONES_PER_ROUND: usize = 16_384;
const PAGE_BYTES: usize = 128 << 10;
/// A load counts as stalled after this many failed requests in a row, which take about ten seconds.
const STALLED_AFTER: u32 = 8;

/// What is being done about the logs, for an admin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Activity {
    /// Nothing; this many records have been logged since the last round.
    Idle(u64),
    /// A round is due or under way, and needs these nodes.
    Awaiting(Vec<NodeName>),
    /// A snapshot is being loaded.
    Loading,
    /// A checkpoint is being written.
    Checkpointing,
}

#[derive(Debug)]
enum Phase {
    Idle,
    Round(Box<Round>),
    Loading(Cursor),
    CheckpointDue,
    Checkpointing(Cursor),
}

#[derive(Debug)]
struct Cursor {
    next: PageKey,
    after: Option<VersionKey>,
}

impl Cursor {
    fn advance(&mut self, page: &Page) {
        self.next.number += 1;
        self.after = page.entries.last().map(|entry| entry.key.clone()).or(self.after.take());
    }
}

#[derive(Debug)]
pub(super) struct History {
    phase: Phase,
    compact_after: u64,
    /// The number of records that have been applied since the last round.
    pub records: u64,
    /// The newest policy that each node's messages have cited.
    cited: BTreeMap<NodeName, u64>,
    /// No version that this process has forgotten was published later than this.
    forgotten_until: UnixTime,
    pub last_series: u64,
    pub restart_point: RestartPoint,
    /// The node that a page of a snapshot is being fetched from.
    fetching_from: Option<NodeName>,
    salvage: Salvage,
    /// Whether the snapshot that is being requested, and the one that is being loaded, are merge-only.
    is_opening_merge_only: bool,
    is_loading_merge_only: bool,
    failures: u32,
    failures_in_a_row: u32,
    not_before: Instant,
}

impl History {
    pub fn new(now: Instant) -> Self {
        Self {
            phase: Phase::Idle,
            compact_after: DEFAULT_COMPACT_AFTER,
            records: 0,
            cited: BTreeMap::new(),
            forgotten_until: UnixTime::default(),
            last_series: 0,
            restart_point: RestartPoint::default(),
            fetching_from: None,
            salvage: Salvage::default(),
            is_opening_merge_only: false,
            is_loading_merge_only: false,
            failures: 0,
            failures_in_a_row: 0,
            not_before: now,
        }
    }

    pub fn is_load_stalled(&self) -> bool {
        self.failures_in_a_row >= STALLED_AFTER
    }

    pub fn count(&mut self, message: &GroupMessage) {
        self.records += message.records.len() as u64;
        let cited = self.cited.entry(message.author.node.clone()).or_default();
        *cited = message.policy_version.max(*cited);
    }

    pub fn citations(&self) -> Vec<Citation> {
        self.cited
            .iter()
            .map(|(node, version)| Citation { node: node.clone(), policy_version: *version })
            .collect()
    }

    /// Takes up the state that was saved with a view.
    pub fn resume(&mut self, checkpoint: RestartPoint, point: &ResumePoint) {
        self.restart_point = checkpoint;
        self.records = point.records;
        self.cited = point.cited.iter().map(|cited| (cited.node.clone(), cited.policy_version)).collect();
    }

    /// Takes the state that was restored with a new view, and keeps this one's settings.
    pub fn replace_with(&mut self, restored: Self) {
        let last_series = self.last_series.max(restored.last_series);
        *self = Self { compact_after: self.compact_after, last_series, ..restored };
    }

    /// Whether the node may be writing a page of a checkpoint or of a snapshot.
    pub fn is_writing_pages(&self) -> bool {
        self.fetching_from.is_some() || matches!(self.phase, Phase::Checkpointing(_))
    }

    /// Gives up the round that is under way, if there is one.
    fn abandon_round(&mut self) {
        if let Phase::Round(round) = &self.phase {
            self.phase = if round.is_continuation { Phase::CheckpointDue } else { Phase::Idle };
        }
    }

    pub fn handle_report(&mut self, now: Instant, node: &NodeName, progress: Option<&Progress>) {
        if let Phase::Round(round) = &mut self.phase {
            round.handle_report(now, node, progress);
        }
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let round = if let Phase::Round(round) = &self.phase { Some(round.next_deadline()) } else { None };
        let retry = Some(self.not_before).filter(|at| *at > now);
        round.into_iter().chain(retry).min().filter(|_| self.fetching_from.is_none())
    }

    fn begin_series(&mut self, is_checkpoint: bool) -> PageKey {
        self.last_series += 1;
        PageKey { series: self.last_series, is_checkpoint, number: 0 }
    }
}

impl<V: ViewMut> Core<V> {
    /// Changes how many records compaction waits for.
    pub fn set_compact_after(&mut self, records: u64) {
        self.history.compact_after = records.max(1);
    }

    /// Whether the view is incomplete because a snapshot is being loaded.
    pub fn is_loading(&self) -> bool {
        matches!(self.history.phase, Phase::Loading(_))
    }

    /// What a restart needs.
    pub fn restart_point(&self) -> &RestartPoint {
        &self.history.restart_point
    }

    /// The [restart point](Self::restart_point), if the view is exactly that checkpoint plus later messages.
    /// It is not while a snapshot or a compaction has changed the view and no checkpoint has recorded that yet.
    pub fn settled_restart_point(&self) -> Option<&RestartPoint> {
        let is_settled = match &self.history.phase {
            Phase::Idle => true,
            Phase::Round(round) => !round.is_continuation,
            Phase::Loading(_) | Phase::CheckpointDue | Phase::Checkpointing(_) => false,
        };
        is_settled.then_some(&self.history.restart_point)
    }

    /// What is being done about the logs.
    pub fn activity(&self) -> Activity {
        match &self.history.phase {
            Phase::Idle if self.is_round_due() => Activity::Awaiting(self.absent_members()),
            Phase::Idle => Activity::Idle(self.history.records),
            Phase::Round(round) => Activity::Awaiting(round.awaited().into_iter().cloned().collect()),
            Phase::Loading(_) => Activity::Loading,
            Phase::CheckpointDue | Phase::Checkpointing(_) => Activity::Checkpointing,
        }
    }

    /// The messages that can be served from `from` on, or `None` if the first is compacted.
    pub fn servable(&self, from: &Position) -> Option<RangeInclusive<u64>> {
        let is_kept = from.sequence > self.logs.floor().get(&from.author);
        is_kept.then(|| from.sequence..=self.logs.applied(&from.author))
    }

    /// The answer to [`Action::AskProgress`], which must be given only after a sync. There is none
    /// while this node may yet log the insert of a version that it knows to be deleted, or one
    /// that makes a loose extent matter again.
    pub fn progress(&self) -> Option<Progress> {
        let may_insert = |key| {
            self.view.entry(key).is_ok_and(|entry| entry.is_none_or(|entry| !entry.bars_insert()))
                && self.may_revive_extent(key) == Ok(false)
        };
        let is_settled =
            !self.is_loading() && self.view.failure().is_none() && self.storing.keys().all(may_insert);
        is_settled.then(|| Progress {
            applied: self.logs.all_applied().positions().collect(),
            members: self.required_members().into_iter().collect(),
        })
    }

    /// The next page of an [`Action::Checkpoint`], with up to `max_entries`, and where to store it.
    /// After the last, sync and report to [`Self::handle_checkpoint_finished`].
    pub fn next_checkpoint_page(&mut self, max_entries: usize) -> Option<(PageKey, Page)> {
        let Phase::Checkpointing(Cursor { next, after }) = &self.history.phase else { return None };
        let (key, page) = (*next, self.page(after.as_ref(), max_entries).ok()?);
        if let Phase::Checkpointing(cursor) = &mut self.history.phase {
            cursor.advance(&page);
        }
        Some((key, page))
    }

    /// Takes the end of an [`Action::Checkpoint`].
    pub fn handle_checkpoint_finished(&mut self, now: Instant, synced: bool) {
        if synced {
            self.history.restart_point =
                RestartPoint { series: self.history.last_series, floor: self.logs.floor().clone() };
            self.history.phase = Phase::Idle;
        } else {
            (self.history.phase, self.history.not_before) =
                (Phase::CheckpointDue, now + self.policy.heartbeat * 4);
        }
        self.garbage_epoch += 1;
    }

    /// Takes note that the checkpoint on disk is damaged, and writes another unless one is coming.
    pub fn handle_checkpoint_damaged(&mut self) {
        if matches!(self.history.phase, Phase::Idle | Phase::Round(_)) {
            self.history.phase = Phase::CheckpointDue;
        }
    }

    pub(super) fn poll_history(&mut self, now: Instant) -> Option<Action> {
        if self.history.is_writing_pages() || self.view.failure().is_some() {
            return None;
        }
        // A round or a snapshot would raise the floor, and what is below the floor is never read again.
        let may_raise_floor = self.not_understood().is_none();
        if !may_raise_floor {
            self.history.abandon_round();
        }
        if now >= self.history.not_before && may_raise_floor {
            if let Some(action) = self.poll_snapshot() {
                return Some(action);
            }
            if matches!(self.history.phase, Phase::Idle)
                && self.is_round_due()
                && self.absent_members().is_empty()
            {
                self.history.phase = Phase::Round(self.new_round(now, None).ok()?);
            }
        }
        let ask = self.poll_round(now);
        if now >= self.history.not_before && matches!(self.history.phase, Phase::CheckpointDue) {
            self.history.phase =
                Phase::Checkpointing(Cursor { next: self.history.begin_series(true), after: None });
            return Some(Action::Checkpoint);
        }
        ask.map(Action::AskProgress)
    }

    pub(super) fn raise_floor(&mut self, floor: &Vector) {
        self.logs.raise_floor(floor);
        self.skip_to(floor);
    }

    /// Counts every message up to `applied` as applied, and lets the other nodes know.
    pub(super) fn skip_to(&mut self, applied: &Vector) {
        self.logs.skip_to(applied);
        for Position { author, sequence } in applied.positions() {
            self.sync.learn(&self.producer(&author), sequence);
        }
    }

    /// A round for the tombstones that come after `after`.
    fn new_round(&self, now: Instant, after: Option<&VersionKey>) -> Result<Box<Round>, ViewError> {
        let tombstones =
            self.view.scan(Selection::Tombstones, Start::after(after)).take(TOMBSTONES_PER_ROUND);
        let is_complete = |entry: &VersionEntry| entry.facts.is_some() || entry.is_deleted();
        let noted = tombstones.map(|entry| entry.map(|entry| (entry.key.clone(), is_complete(&entry))));
        let applied = self.logs.all_applied().clone();
        let mut round = Round::new(now, noted.collect::<Result<_, _>>()?, applied, self.policy.heartbeat);
        round.is_continuation = after.is_some();
        Ok(Box::new(round))
    }

    fn poll_round(&mut self, now: Instant) -> Option<NodeName> {
        let members = matches!(self.history.phase, Phase::Round(_)).then(|| self.required_members())?;
        let Phase::Round(round) = &mut self.history.phase else { return None };
        round.include(now, members);
        if round.has_expired(now) {
            self.history.abandon_round();
            self.history.not_before = now + self.policy.heartbeat;
            return None;
        }
        if !round.is_finished() {
            return round.poll_ask(now);
        }
        if let Phase::Round(round) = std::mem::replace(&mut self.history.phase, Phase::CheckpointDue) {
            self.finish_round(&round).ok()?;
            if let Some((last, _)) = round.tombstones.get(TOMBSTONES_PER_ROUND - 1) {
                self.history.phase = Phase::Round(self.new_round(now, Some(last)).ok()?);
                return self.poll_round(now);
            }
        }
        None
    }

    fn finish_round(&mut self, round: &Round) -> Result<(), ViewError> {
        let removed = self.policy.revocations.iter().filter_map(|name| self.names.node_of(name));
        let some_node_may_return =
            self.policy.roster.iter().cloned().chain(removed).any(|node| !round.counts(&node));
        // What turned up in the log of a lost disk may be the insert of any of the tombstones.
        let has_late_messages = round.authors_beyond_target().any(|author| self.is_lost(&author));
        for (key, was_complete) in round.tombstones.iter().filter(|_| !has_late_messages) {
            let Some(entry) = self.view.entry(key)?.filter(|entry| *was_complete || entry.facts.is_none())
            else {
                continue;
            };
            if key.name.is_of_extent() && !self.is_given_up(&entry, round) {
                continue;
            }
            // A holder that has logged nothing known may still have logged the insert, in a message that no member
            // has read. That message can arrive later if the holder comes back. If its disk is lost, the message
            // can still come back with another node that had read it.
            let may_be_read_later = |holder: &Holder| {
                !round.counts(&holder.node) || (self.is_lost(holder) && some_node_may_return)
            };
            let may_yet_insert =
                entry.words.iter().any(|word| word.sequence == 0 && may_be_read_later(&word.holder));
            if !may_yet_insert && !self.storing.contains_key(key) {
                self.history.forgotten_until = self.history.forgotten_until.max(entry.used);
                self.view.forget([entry]);
            }
        }
        self.raise_floor(&round.target);
        self.history.records = 0;
        Ok(())
    }

    /// Whether a version that was published at `created` may have been deleted, and its tombstone forgotten.
    pub(crate) fn may_have_forgotten(&self, created: UnixTime) -> bool {
        created <= self.history.forgotten_until
    }

    /// Whether a disk is not the one that its node last answered from.
    fn is_lost(&self, holder: &Holder) -> bool {
        *holder != self.me && self.heard_as(&holder.node).as_ref() != Some(holder)
    }

    fn is_round_due(&self) -> bool {
        self.history.records >= self.history.compact_after.max(self.view.summary().stored_versions())
    }

    /// Every node that must have a delete before it is forgotten, this one included.
    pub(super) fn required_members(&self) -> BTreeSet<NodeName> {
        let mut members: BTreeSet<_> = self.policy.roster.iter().cloned().collect();
        // A node whose messages cite a newer policy than this node has may be on that policy's roster.
        let ahead = self.history.cited.iter().filter(|(_, version)| **version > self.policy.version);
        members.extend(ahead.map(|(node, _)| node).filter(|node| !self.is_removed(node)).cloned());
        let applied: Vec<_> = self.logs.all_applied().positions().map(|position| position.author).collect();
        for latest in applied.chunk_by(|a, b| a.node == b.node).filter_map(<[_]>::last) {
            if self.view.summary().standing(latest) == Standing::Left {
                members.remove(&latest.node);
            }
        }
        let heard = self.membership.members().filter(|(_, member)| member.heard.is_some());
        members.extend(heard.map(|(name, _)| name).chain([&self.me.node]).cloned());
        members
    }

    /// The nodes on the roster that have left and are switched off.
    pub(crate) fn departed(&self) -> Vec<NodeName> {
        let members = self.required_members();
        self.policy.roster.iter().filter(|node| !members.contains(node)).cloned().collect()
    }

    pub(super) fn absent_members(&self) -> Vec<NodeName> {
        let is_here = |node: &NodeName| *node == self.me.node || self.membership.is_alive(node);
        self.required_members().into_iter().filter(|node| !is_here(node)).collect()
    }

    fn page(&self, after: Option<&VersionKey>, max_entries: usize) -> Result<Page, ViewError> {
        let mut rest = self.view.scan(Selection::All, Start::after(after));
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let last = loop {
            match rest.next().transpose()? {
                Some(entry) if entries.len() < max_entries && bytes < PAGE_BYTES => {
                    bytes += entry.to_value().len();
                    entries.push(Arc::unwrap_or_clone(entry));
                }
                next => break next.is_none(),
            }
        };
        Ok(Page {
            floor: self.logs.floor().positions().collect(),
            applied: self.logs.all_applied().positions().collect(),
            profiles: self.view.summary().profiles.values().cloned().collect(),
            entries,
            last,
        })
    }
}

#[doc(hidden)]
#[deprecated(note = "use `RestartPoint`")]
pub type Kept = RestartPoint;
