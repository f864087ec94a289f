//! Deleting files that nobody has read for as long as the policy allows.
//!
//! A read is logged, by whichever node it came to, at most eight times in that period. The holders
//! vote by their own clocks, and two votes that agree on the last use make a tombstone.

use hydra_ndn::time::UnixTime;
use hydra_protocol::catalogue::Vote;
use hydra_protocol::group::{Record, Usage};
use hydra_protocol::manifest::VersionKey;

use super::Core;
use super::view::CopyState;

const READS_LOGGED_PER_PERIOD: u32 = 8;
const MAX_LOOKS_PER_POLL: usize = 2000;

/// The pass over the view that finds unused files.
#[derive(Debug, Default)]
pub(super) struct Expiry {
    /// No file that this node holds expires before this.
    next_pass: UnixTime,
    /// In a pass: the last key looked at, and the earliest expiry so far.
    pass: Option<(Option<VersionKey>, UnixTime)>,
}

impl Core {
    /// What to log about a read at the time `wall`, if anything.
    pub fn record_of_read(&self, wall: UnixTime, key: &VersionKey) -> Option<Record> {
        let grain = self.policy.expire_unused_after? / READS_LOGGED_PER_PERIOD;
        (self.view.version(key)?.used() + grain < wall)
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
        let (after, mut earliest) = self.expiry.pass.take().unwrap_or((None, wall + period / 2));
        let (mut votes, mut looked) = (Vec::new(), Vec::new());
        for (key, version) in self.view.scan(after.as_ref()).take(MAX_LOOKS_PER_POLL) {
            looked.push(key.clone());
            let Some(version) = version.filter(|v| v.state_at(&self.me) == Some(CopyState::Stored)) else {
                continue;
            };
            if self.policy.pins.iter().any(|pin| pin.contains(&key.name)) {
                continue;
            }
            // A file expires as a whole, so that an old version never takes the current one's place.
            let last_use = self.view.versions(&key.name).iter().map(|v| v.used()).fold(since, UnixTime::max);
            // A read within the grain after the last one that was logged has left no trace.
            let expires = last_use + grain + period;
            if wall < expires {
                earliest = earliest.min(expires);
            } else if !version.has_vote(&Vote { since: last_use, node: self.me.node.clone() }) {
                votes.push(Record::Unused(Usage { key, at: last_use }));
            }
        }
        match looked.len() {
            MAX_LOOKS_PER_POLL => self.expiry.pass = Some((looked.pop(), earliest)),
            _ => self.expiry.next_pass = earliest.max(wall + grain),
        }
        Some(votes)
    }
}
