//! Deleting files that nobody has read for as long as the policy allows.
//!
//! The node that serves a read logs it, at most eight times in that period. Each holder votes by its own clock,
//! and two votes that agree on the time of the last use delete the version.
//!
//! An old version must never become the current one, so the current version expires last. Its holders vote on it
//! only when the older versions are gone, and only after they have repeated the votes on the older versions in
//! their own logs. A node that has read only those holders' logs then sees the same order.

use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::time::UnixTime;

use hydra_protocol::catalogue::{VersionEntry, Vote};
use hydra_protocol::group::{Holder, Record, Usage};
use hydra_protocol::manifest::VersionKey;

use super::Core;
use super::view::{CopyState, EntryState, OwnedVersion, Selection, Start, Version, ViewMut};

const READS_LOGGED_PER_PERIOD: u32 = 8;
const MAX_LOOKS_PER_POLL: usize = 2000;

/// The pass over the view that finds unused files.
#[derive(Debug, Default)]
pub(super) struct Expiry {
    /// No file that this node holds expires before this.
    next_pass: UnixTime,
    /// The time between passes while a current version waits for older ones to expire. It doubles after each pass
    /// that casts no vote.
    pause: Duration,
    pass: Option<Pass>,
}

/// What a pass has found so far.
#[derive(Debug, Default)]
struct Pass {
    /// The last key that was looked at.
    after: Option<VersionKey>,
    /// When the next file expires.
    earliest: UnixTime,
    has_voted: bool,
    /// Whether a vote on a current version has been put off.
    is_waiting: bool,
}

impl<V: ViewMut> Core<V> {
    /// What to log about a read at the time `wall`, if anything.
    pub fn record_of_read(&self, wall: UnixTime, key: &VersionKey) -> Option<Record> {
        let grain = self.policy.expire_unused_after? / READS_LOGGED_PER_PERIOD;
        (self.view.version(key).ok()??.as_version().used() + grain < wall)
            .then(|| Record::Use(Usage { key: key.clone(), at: wall }))
    }

    /// The next votes to log. Call it now and then, until it returns `None`. Nothing expires while
    /// a member is away, since the file may be read there.
    pub fn poll_unused(&mut self, wall: UnixTime) -> Option<Vec<Record>> {
        let (period, since) = self.policy.expire_unused_after.zip(self.policy.expiry_since)?;
        if wall < self.expiry.next_pass || self.lag() > 0 || !self.absent_members().is_empty() {
            return None;
        }
        let grain = period / READS_LOGGED_PER_PERIOD;
        let mut pass =
            self.expiry.pass.take().unwrap_or(Pass { earliest: wall + period / 2, ..Pass::default() });
        let (after, mut votes) = (pass.after.take(), Vec::new());
        let entries = self.view.scan(Selection::All, Start::after(after.as_ref()));
        let looked: Vec<_> = entries.take(MAX_LOOKS_PER_POLL).collect::<Result<_, _>>().ok()?;
        for file in looked.chunk_by(|a, b| a.key.name == b.key.name) {
            let name = &file[0].key.name;
            let owned = self.view.versions(name).ok()?;
            let versions: Vec<_> = owned.iter().map(OwnedVersion::as_version).collect();
            let is_pinned = self.policy.pins.iter().any(|pin| pin.contains(name));
            if is_pinned || !versions.iter().any(|version| self.stores(version)) {
                continue;
            }
            // A read of any version keeps all of them.
            let last_use = versions.iter().map(Version::used).fold(since, UnixTime::max);
            // A read soon after the last logged one is not logged, so allow for one having happened.
            let expires = last_use + grain + period;
            if wall < expires {
                pass.earliest = pass.earliest.min(expires);
                continue;
            }
            let (current, own) = (&versions[0], Vote { since: last_use, node: self.me.node.clone() });
            for (key, version) in file.iter().filter_map(|entry| Some((&entry.key, entry.published()?))) {
                let stands_in = || self.stores(current) && self.lacks_voters(&version);
                if version.has_vote(&own) || !(self.stores(&version) || stands_in()) {
                    continue;
                }
                if version.id == current.id {
                    let repeated = self.votes_to_repeat(&self.view.entries_of(name).ok()?);
                    if versions.len() > 1 || !repeated.is_empty() {
                        pass.is_waiting = true;
                        votes.extend(repeated);
                        continue;
                    }
                }
                votes.push(Record::Unused(Usage { key: key.clone(), at: last_use }));
            }
        }
        pass.has_voted |= !votes.is_empty();
        match looked.get(MAX_LOOKS_PER_POLL - 1) {
            Some(last) => self.expiry.pass = Some(Pass { after: Some(last.key.clone()), ..pass }),
            None if pass.is_waiting => {
                let pause = if pass.has_voted { Duration::ZERO } else { self.expiry.pause * 2 };
                self.expiry.pause = pause.max(self.policy.heartbeat).min(grain);
                self.expiry.next_pass = wall + self.expiry.pause;
            }
            None => {
                (self.expiry.next_pass, self.expiry.pause) = (pass.earliest.max(wall + grain), Duration::ZERO)
            }
        }
        Some(votes)
    }

    fn stores(&self, version: &Version) -> bool {
        version.state_at(&self.me) == Some(CopyState::Stored)
    }

    /// Whether too few of a version's holders are left to expire it.
    fn lacks_voters(&self, version: &Version) -> bool {
        let is_here = |holder: &&Holder| {
            let heard = self.membership.get(&holder.node).and_then(|member| member.heard.as_ref());
            **holder == self.me
                || heard.is_some_and(|heard| heard.heartbeat.incarnation == holder.incarnation)
        };
        version.holders(CopyState::Stored).filter(is_here).count() < version.facts.copies.min(2).into()
    }

    /// For each of a name's versions that other nodes' votes have expired, the same vote from this node, unless it
    /// has cast it already.
    fn votes_to_repeat(&self, entries: &[Arc<VersionEntry>]) -> Vec<Record> {
        let repeat = |entry: &Arc<VersionEntry>| {
            let VersionEntry { key, facts, votes, .. } = &**entry;
            let needed = facts.as_ref()?.copies.clamp(1, 2).into();
            let deciding =
                votes.chunk_by(|a, b| a.since == b.since).find(|agreeing| agreeing.len() >= needed)?;
            let is_new = deciding.iter().all(|vote| vote.node != self.me.node);
            is_new.then(|| Record::Unused(Usage { key: key.clone(), at: deciding[0].since }))
        };
        entries.iter().filter_map(repeat).take(MAX_LOOKS_PER_POLL).collect()
    }
}
