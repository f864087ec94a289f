//! Putting deleted versions in the trash, and deleting them for good when their time is over.
//!
//! No clock changes the view. A version leaves the trash when some node logs its user's deletion again, as a final
//! one. A node does that only if another node's clock agrees that the time is over, so one wrong clock loses nothing.
//!
//! In order: call [`Core::poll_due_trash`], ask the [`Core::clock_witnesses`] for their time, and log the deletions
//! whose time is not after [`Core::agreed_time`].

use std::time::{Duration, Instant};

use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
use hydra_protocol::catalogue::{DeletionId, VersionEntry};
use hydra_protocol::command::Deletion;
use hydra_protocol::features::TRASH;
use hydra_protocol::group::{Record, Trashing};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::signed::Signed;
use hydra_protocol::{Names, NodeName, Refusal, Status};

use super::Core;
use super::view::{EntryState, Selection, Start, ViewMut};

const MAX_LOOKS_PER_POLL: usize = 512;
/// A pass reads all of the trash, so there are at most this many passes in the time that a version stays there.
const MAX_PASSES_PER_PERIOD: u32 = 64;
const MAX_PAUSE: Duration = Duration::from_secs(3600);
const MAX_WITNESSES: usize = 3;

/// The policy's `trashFor`, and the pass over the trash that finds what is due.
#[derive(Debug, Default)]
pub(super) struct Trash {
    period: Option<Duration>,
    next_pass: Option<Instant>,
    /// The last key that the running pass has looked at.
    after: Option<VersionKey>,
    /// The soonest time at which anything that the running pass has seen is due here.
    earliest: Option<UnixTime>,
}

/// A deletion whose time in the trash is over by this node's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct DueDeletion {
    /// The signed deletion, which the store has.
    pub id: DeletionId,
    /// When its time was over.
    pub until: UnixTime,
}

/// The user who sent a command.
#[derive(Debug)]
pub struct User {
    /// The identity in their certificate.
    pub identity: Name,
    /// Whether the user may delete what others published under the name in question.
    pub is_admin: bool,
}

impl<V: ViewMut> Core<V> {
    /// Takes the current policy's `trashFor`.
    pub fn handle_trash_period(&mut self, period: Option<Duration>) {
        self.trash = Trash { period, ..Trash::default() };
    }

    /// What to log for a deletion that has passed [`check`](super::delete::check).
    pub fn record_of_delete(&self, wall: UnixTime, deletion: Signed<Deletion>) -> Result<Record, Refusal> {
        let Some(period) = self.trash.period.filter(|_| !deletion.additions().is_purge) else {
            return Ok(Record::Delete(deletion));
        };
        // The user counts on the trash, so the delete must not quietly become final.
        self.require_feature(TRASH).map_err(|Refusal { status, reason }| {
            status.because(format_args!("{reason}; upgrade them, or add --purge to delete for good"))
        })?;
        let until = wall.max(deletion.body().created) + period;
        Ok(Trashing { deletion, until }.to_record())
    }

    /// The next deletions to make final. Call it now and then, until it returns `None`.
    pub fn poll_due_trash(&mut self, now: Instant, wall: UnixTime) -> Option<Vec<DueDeletion>> {
        let is_resting = self.trash.next_pass.is_some_and(|next| now < next);
        if is_resting || self.view.summary().trash.versions == 0 || !self.may_plan() || self.lag() > 0 {
            return None;
        }
        let after = self.trash.after.take();
        let entries = self.view.scan(Selection::Trash, Start::after(after.as_ref()));
        let looked: Vec<_> = entries.take(MAX_LOOKS_PER_POLL).collect::<Result<_, _>>().ok()?;
        let mut due = Vec::new();
        for deleter in looked.iter().filter_map(|entry| entry.trashed_by()) {
            let Some(until) = deleter.trash_until() else { continue };
            let due_here = until + self.wait_for_others(deleter.id);
            self.trash.earliest =
                Some(self.trash.earliest.map_or(due_here, |earliest| earliest.min(due_here)));
            due.extend((due_here <= wall).then_some(DueDeletion { id: deleter.id, until }));
        }
        match looked.get(MAX_LOOKS_PER_POLL - 1) {
            Some(last) => self.trash.after = Some(last.key.clone()),
            None => self.end_pass(now, wall),
        }
        due.sort();
        due.dedup_by_key(|deletion| deletion.id);
        Some(due)
    }

    /// The nodes to ask for the time of day.
    pub fn clock_witnesses(&self) -> Vec<NodeName> {
        let able = self.membership.alive().filter(|(_, member)| member.support().has(TRASH));
        able.map(|(node, _)| node.clone()).take(MAX_WITNESSES).collect()
    }

    /// The latest time that has passed by this node's clock and by that of one witness. A node that is the only member
    /// has to trust its own clock.
    pub fn agreed_time(&self, own: UnixTime, witnessed: &[UnixTime]) -> Option<UnixTime> {
        #[cfg(test)]
        if super::sabotage::Sabotage::EmptyTrashByOneClock.is_on() {
            return Some(own);
        }
        match witnessed.iter().max() {
            Some(latest) => Some(own.min(*latest)),
            None => (self.required_members().len() == 1).then_some(own),
        }
    }

    /// The live nodes take their turns in an order that depends on the deletion, so that usually only one logs it.
    fn wait_for_others(&self, deletion: DeletionId) -> Duration {
        let count = self.membership.alive().count() + 1;
        let place = self.membership.alive().filter(|(node, _)| **node < self.me.node).count();
        self.policy.heartbeat * 2 * ((place + usize::from(deletion.0[0])) % count) as u32
    }

    fn end_pass(&mut self, now: Instant, wall: UnixTime) {
        let period = self.trash.period.unwrap_or(MAX_PAUSE);
        let shortest = (period / MAX_PASSES_PER_PERIOD).max(self.policy.heartbeat).min(MAX_PAUSE);
        // What is deleted from now on is due a whole period later, so the next pass finds it in time.
        let longest = (period / 2).min(MAX_PAUSE).max(shortest);
        let wait = self.trash.earliest.take().map_or(longest, |earliest| wall.distance(earliest.max(wall)));
        self.trash.next_pass = Some(now + wait.clamp(shortest, longest));
    }
}

/// When a version's time in the trash is over, if it is there and that time has not come.
pub(crate) fn kept_until(entry: &VersionEntry, wall: UnixTime) -> Option<UnixTime> {
    entry.version()?;
    entry.trashed_by()?.trash_until().filter(|until| wall < *until)
}

/// Checks that a version is in the trash, and that `user` is someone who could have deleted it.
pub(crate) fn check_may_undelete(
    names: &Names,
    entry: &VersionEntry,
    user: &User,
    wall: UnixTime,
) -> Result<(), Refusal> {
    let Some(facts) = entry.facts.as_ref().filter(|_| kept_until(entry, wall).is_some()) else {
        return Err(Status::NotFound.because("the version is not in the trash, or its time there is over"));
    };
    if user.is_admin || facts.signer() == user.identity {
        return Ok(());
    }
    let who = names.label(&facts.signer());
    Err(Status::Unauthorized
        .because(format_args!("{who} published it, and only they or an admin may undelete it")))
}
