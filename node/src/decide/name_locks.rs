//! Giving a name to one insert at a time.
//!
//! Every coordinator asks the same node for a name, because the choice depends on the name and on which nodes
//! are alive, and on nothing else. That node keeps the name for one version until the version is in its view.
//! So of two racing inserts, the second is refused before it publishes anything.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use hydra_protocol::copy::Source;
use hydra_protocol::features::NAME_LOCKS;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{Manifest, VersionId, VersionKey};
use hydra_protocol::signed::Signed;
use hydra_protocol::{FileName, NodeName, Refusal, Status};

use super::commit::{Commit, LockPlan, Step};
use super::doubt::Doubt;
use super::readiness::ViewProblem;
use super::view::{EntryState, ViewMut};
use super::{Core, placement};

/// A lock ends this long after it was last asked for, in case its coordinator has died.
const LEASE: Duration = Duration::from_secs(5);
/// How often a coordinator asks for its lock again while the holders store, which for a large file takes longer
/// than the lease. If one renewal fails, the next still comes within the lease.
pub const RENEWAL_PERIOD: Duration = LEASE.checked_div(4).unwrap();

/// Locks that have ended are removed whenever the table has grown by this many, since each takes a look at the view.
const LOCKS_PER_SWEEP: usize = 64;

/// Why a node does not give a coordinator the lock on a name.
#[derive(Debug)]
pub enum LockRefusal {
    /// The node's view would mislead. It may wait a moment for that to pass, and decide again.
    NotReady(ViewProblem),
    /// The coordinator should hear this. It asks again after STAND_BY, and asks the next node after NODE_DISCONNECT.
    Refused(Refusal),
}

impl From<LockRefusal> for Refusal {
    fn from(refusal: LockRefusal) -> Self {
        match refusal {
            LockRefusal::NotReady(problem) => problem.into(),
            LockRefusal::Refused(refusal) => refusal,
        }
    }
}

/// The version that a name is kept for.
#[derive(Debug)]
pub(super) struct NameLock {
    version: VersionId,
    asked_at: Instant,
}

impl<V: ViewMut> Core<V> {
    /// Begins the end of an upload of `name`, which `placed` took and `required` of them must sync.
    pub fn begin_commit(&self, name: &FileName, placed: Vec<Holder>, required: usize) -> (Commit, Step) {
        #[cfg(test)]
        if super::sabotage::Sabotage::LockAtFirstHolder.is_on() {
            return Commit::start(placed, required);
        }
        let able = self.membership.alive().filter(|(_, member)| member.support().has(NAME_LOCKS));
        let mut keepers: Vec<NodeName> = able.map(|(node, _)| node).chain([&self.me.node]).cloned().collect();
        // This hash also ranks holders. So with equal disks, the node that keeps the lock is also the first
        // holder.
        keepers.sort_by_cached_key(|node| Reverse(placement::rendezvous(name, node)));
        let plan = LockPlan { keepers, needs_first_holder: !self.may_use(NAME_LOCKS) };
        Commit::with_plan(plan, placed, required)
    }

    /// Answers a coordinator that asks for the lock on a manifest's name, or renews it. The trust rules must have
    /// accepted the manifest.
    pub fn handle_lock_request(
        &mut self,
        now: Instant,
        manifest: &Signed<Manifest>,
    ) -> Result<(), LockRefusal> {
        self.handle_upload_lock_request(now, manifest, None)
    }

    /// Like [`Self::handle_lock_request`], for an upload that may be a copy of `source`.
    pub fn handle_upload_lock_request(
        &mut self,
        now: Instant,
        manifest: &Signed<Manifest>,
        source: Option<&Source>,
    ) -> Result<(), LockRefusal> {
        match self.view_problem(now) {
            // Loading a snapshot can take minutes, so the coordinator is sent on to the next node in its order.
            Some(problem) if problem.doubt == Doubt::Loading => {
                Err(LockRefusal::Refused(Status::NodeDisconnect.because(problem.text)))
            }
            Some(problem) => Err(LockRefusal::NotReady(problem)),
            None => self.lock_within_quotas(now, manifest, source).map_err(LockRefusal::Refused),
        }
    }

    fn lock_within_quotas(
        &mut self,
        now: Instant,
        manifest: &Signed<Manifest>,
        source: Option<&Source>,
    ) -> Result<(), Refusal> {
        let key = manifest.key();
        // A version that is in the view counts towards the quotas already.
        if self.view.version(&key)?.is_none() {
            self.check_quotas_of_upload(&key.name, source, manifest.body().size, |_| 0)?;
        }
        self.check_generation(&key.name, manifest.body().generation, Some(key.id), source)?;
        self.take_lock(now, &key)
    }

    /// Checks that no version other than `own` has this generation or a later one.
    pub fn check_name_is_free(
        &self,
        name: &FileName,
        generation: u32,
        own: Option<VersionId>,
    ) -> Result<(), Refusal> {
        self.check_generation(name, generation, own, None)
    }

    /// Like [`Self::check_name_is_free`]. But a copy that goes into the history needs only its own generation.
    pub(super) fn check_generation(
        &self,
        name: &FileName,
        generation: u32,
        own: Option<VersionId>,
        source: Option<&Source>,
    ) -> Result<(), Refusal> {
        let is_older = source.is_some_and(|source| source.is_older);
        let is_in_the_way = |other: u32| other == generation || (other > generation && !is_older);
        let entries = self.view.entries_of(name)?;
        if entries.iter().any(|entry| Some(entry.key.id) == own && entry.is_withdrawn()) {
            return Err(Status::BadName.because("this version has been deleted"));
        }
        let mut versions = entries.iter().filter_map(|entry| entry.published());
        match versions.any(|v| is_in_the_way(v.facts.generation) && Some(v.id) != own) {
            true if generation == 1 => {
                Err(Status::BadName.because("the name exists; add --new-version to replace it"))
            }
            true => Err(Status::BadName.because("someone else inserted a new version meanwhile; try again")),
            false => Ok(()),
        }
    }

    /// Checks that the version `key` may take its name and fits the quotas, unless it is published already.
    pub fn check_may_insert(&self, key: &VersionKey, generation: u32, size: u64) -> Result<(), Refusal> {
        self.check_name_is_free(&key.name, generation, Some(key.id))?;
        let is_published = self.view.entry(key)?.is_some_and(|entry| entry.version().is_some());
        if is_published { Ok(()) } else { self.check_quotas(&key.name, size, |_| 0) }
    }

    /// Keeps a name for one version, or goes on keeping it. The answer is STAND_BY while another version has it.
    pub fn lock_name(&mut self, now: Instant, key: &VersionKey, generation: u32) -> Result<(), Refusal> {
        self.check_name_is_free(&key.name, generation, Some(key.id))?;
        self.take_lock(now, key)
    }

    fn take_lock(&mut self, now: Instant, key: &VersionKey) -> Result<(), Refusal> {
        let is_held = |name: &FileName, lock: &NameLock| {
            let key = VersionKey { name: name.clone(), id: lock.version };
            let entry = self.view.entry(&key).ok().flatten();
            let has_arrived = entry.is_some_and(|entry| entry.facts.is_some() || entry.is_deleted());
            !has_arrived && (now < lock.asked_at + LEASE || self.storing.contains_key(&key))
        };
        if self.name_locks.len().is_multiple_of(LOCKS_PER_SWEEP) {
            self.name_locks.retain(|name, lock| is_held(name, lock));
        }
        if self
            .name_locks
            .get(&key.name)
            .is_some_and(|lock| lock.version != key.id && is_held(&key.name, lock))
        {
            return Err(Status::StandBy.because("another insert of this name is finishing"));
        }
        self.name_locks.insert(key.name.clone(), NameLock { version: key.id, asked_at: now });
        Ok(())
    }
}
