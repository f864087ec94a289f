//! This node's own copies: taking them, planning which to take or drop, and leaving.

use std::time::{Duration, Instant};

use hydra_ndn::time::UnixTime;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::copy::Source;
use hydra_protocol::extent::ExtentName;
use hydra_protocol::group::{Holder, Insertion, Record, Standing};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::{ByteSize, FileName, Namespace, Refusal, Status};

use super::assignment::{PlanContext, Task};
use super::members::{MemberInfo, MemberList};
use super::view::{CopyState, EntryState, Group, Selection, Start, ViewError, ViewMut};
use super::{Action, Core};

const MIN_BACKUP_STEP: Duration = Duration::from_secs(5);

/// The planner looks at every version again when any of this changes.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct PlanInputs {
    members: Vec<MemberInputs>,
    unheard_within_grace: bool,
    rebalance: Option<UnixTime>,
}

#[derive(Debug, PartialEq, Eq)]
struct MemberInputs {
    holder: Holder,
    alive: bool,
    within_grace: bool,
    standing: Standing,
    /// Only the order of magnitude, so that a small change of free space moves nothing.
    free_log2: Option<u32>,
}

impl<V: ViewMut> Core<V> {
    /// What this node last said about its copy of a version. It is `None` if the version does not exist, or if the
    /// view cannot be read.
    pub fn own_state(&self, key: &VersionKey) -> Option<CopyState> {
        self.view.version(key).ok()??.as_version().state_at(&self.me)
    }

    /// Checks that `bytes` more fit every quota that covers `name`. `promised` gives the bytes that uploads under
    /// way will add to a namespace.
    pub fn check_quotas(
        &self,
        name: &FileName,
        bytes: u64,
        promised: impl Fn(&Namespace) -> u64,
    ) -> Result<(), Refusal> {
        self.check_quotas_of_upload(name, None, bytes, promised)
    }

    /// Like [`Self::check_quotas`], for an upload that may be a copy of `source`.
    pub(crate) fn check_quotas_of_upload(
        &self,
        name: &FileName,
        source: Option<&Source>,
        bytes: u64,
        promised: impl Fn(&Namespace) -> u64,
    ) -> Result<(), Refusal> {
        for quota in self.policy.quotas.iter().filter(|quota| quota.namespace.contains(name)) {
            let used = self.view.summary().usage(&quota.namespace).saturating_add(promised(&quota.namespace));
            // Both names count until the old one is deleted. The limit still bounds a client that never deletes it.
            let is_move_within =
                source.is_some_and(|source| source.is_move && quota.namespace.contains(&source.key.name));
            if used.saturating_add(bytes) > quota.bytes.saturating_mul(if is_move_within { 2 } else { 1 }) {
                let [limit, left, size] =
                    [quota.bytes, quota.bytes.saturating_sub(used), bytes].map(ByteSize);
                return Err(Status::ResourceLimit.because(format_args!(
                    "the quota of {} is {limit} with {left} left, and this needs {size}; delete files or ask an admin",
                    quota.namespace
                )));
            }
        }
        Ok(())
    }

    /// Takes note that an upload is ending here, at its coordinator or at a holder. Until
    /// [`Self::handle_upload_ended`], no node forgets a delete of that version.
    pub fn handle_upload_ending(&mut self, key: VersionKey) {
        *self.storing.entry(key).or_default() += 1;
    }

    /// Takes note that an upload has ended. This node will log nothing more for it, and will not ask others to.
    pub fn handle_upload_ended(&mut self, key: &VersionKey) {
        if let Some(count) = self.storing.remove(key).filter(|count| *count > 1) {
            self.storing.insert(key.clone(), count - 1);
        }
    }

    /// What to log once every chunk of a version is here. `insertion` is given at the end of an upload.
    pub fn records_of_store(
        &self,
        key: &VersionKey,
        insertion: Option<Insertion>,
    ) -> Result<Vec<Record>, Refusal> {
        let store = Record::Store(key.clone());
        match insertion {
            // The node may have left already, and could be switched off before another node has copied this
            // version.
            Some(_) if self.view.summary().standing(&self.me) != Standing::Active => {
                Err(Status::ResourceLimit.because(format_args!("{} is leaving", self.me.node)))
            }
            // An extent is loose until its version is published, and a late insert of one brings nothing back.
            Some(insertion) if key.name.is_of_extent() => {
                // A slow holder may finish after the version is published, but the extent is then known already.
                let is_known = self.view.entry(key)?.is_some_and(|entry| entry.facts.is_some());
                if let Some(extent) = ExtentName::of(&key.name).filter(|_| !is_known) {
                    self.check_takes_extents(&extent.set)?;
                }
                Ok(vec![Record::Insert(insertion), store])
            }
            // Each holder of an upload logs the insert, even if it has read it in another log. A reader then needs only
            // one holder's log, and losing a log cannot leave copies that belong to no file.
            Some(insertion) if self.may_log_insert(key)? => Ok(vec![Record::Insert(insertion), store]),
            _ if self.view.version(key)?.is_some() => Ok(vec![store]),
            _ => Err(Status::NotFound.because("the version has been deleted")),
        }
    }

    /// Compaction expects a late insert only from a node that was placed and has logged nothing about the version. So
    /// once this node knows the version, it logs the insert only if it is such a node.
    fn may_log_insert(&self, key: &VersionKey) -> Result<bool, ViewError> {
        let Some(entry) = self.view.entry(key)? else { return Ok(true) };
        Ok(!entry.bars_insert() && (entry.facts.is_none() || self.is_unconfirmed(&entry)))
    }

    /// Whether the upload of a version was placed on this node, and it has logged nothing about it.
    fn is_unconfirmed(&self, entry: &VersionEntry) -> bool {
        entry.words.iter().any(|copy| copy.sequence == 0 && copy.holder == self.me)
    }

    /// Takes the end of an [`Action::Copy`] or an [`Action::Trim`].
    pub fn handle_task_finished(&mut self, now: Instant, key: VersionKey, succeeded: bool) {
        self.planner.handle_finished(now, key, succeeded);
    }

    /// The standing that this node should announce, if it differs from the last one announced. The node counts as
    /// having left only while every version that it holds has enough copies on live nodes that are staying.
    pub fn next_standing(&self, now: Instant, asked_to_leave: bool) -> Option<Standing> {
        let standing = self.view.summary().standing(&self.me);
        let next = match standing {
            _ if !asked_to_leave => Standing::Active,
            Standing::Active => Standing::Leaving,
            _ if self.lag() > 0 => standing,
            Standing::Leaving | Standing::Left => {
                let members = self.member_list(now);
                let stays = |member: &&MemberInfo| member.standing == Standing::Active;
                let is_safe =
                    |group: &Group| members.live_among(group).filter(stays).count() >= group.copies.into();
                let all_safe =
                    self.view.summary().groups.keys().all(|group| !self.is_among(group) || is_safe(group));
                let is_counted_on = !self.storing.is_empty() || self.loose.has_running_upload(now);
                if all_safe && !is_counted_on { Standing::Left } else { Standing::Leaving }
            }
        };
        (next != standing).then_some(next)
    }

    /// What to log to take the [next standing](Self::next_standing), in this order.
    ///
    /// Before it logs Left, a node logs Release for every upload that was placed on it and that it has logged
    /// nothing about. Otherwise the others would keep those versions' tombstones, in case it came back with the
    /// insert.
    pub fn records_of_standing(&self, now: Instant, asked_to_leave: bool) -> Vec<Record> {
        let Some(standing) = self.next_standing(now, asked_to_leave) else { return Vec::new() };
        let unconfirmed =
            if standing == Standing::Left { self.unconfirmed_placements() } else { Ok(Vec::new()) };
        let Ok(unconfirmed) = unconfirmed else { return Vec::new() };
        let idle = unconfirmed.into_iter().filter(|key| !self.planner.running().contains_key(key));
        idle.map(Record::Release).chain([Record::Leave(standing)]).collect()
    }

    /// The rebalance in which this node has yet to do its part. It ignores one that was requested before its
    /// folder was made.
    pub fn rebalance(&self) -> Option<UnixTime> {
        let is_open = |asked: &UnixTime| {
            *asked > self.view.summary().rebalanced(&self.me) && asked.secs() >= self.me.incarnation
        };
        self.policy.rebalance.filter(is_open)
    }

    /// The keys whose upload was placed on this node, and about which it has logged nothing.
    fn unconfirmed_placements(&self) -> Result<Vec<VersionKey>, ViewError> {
        let mut keys = Vec::new();
        for selection in [Selection::Unsettled, Selection::Tombstones] {
            for entry in self.view.scan(selection, Start::default()) {
                let entry = entry?;
                if self.is_unconfirmed(&entry) {
                    keys.push(entry.key.clone());
                }
            }
        }
        Ok(keys)
    }

    pub(super) fn is_among(&self, group: &Group) -> bool {
        group.holders.iter().any(|holder| **holder == self.me)
    }

    /// No copy is made or dropped while the view is incomplete or unreadable, or while the node has met a rule
    /// that it does not understand.
    pub(super) fn may_plan(&self) -> bool {
        !self.is_loading() && self.not_understood().is_none() && self.view.failure().is_none()
    }

    pub(super) fn poll_replicas(&mut self, now: Instant) -> Option<Action> {
        if !self.may_plan() {
            return None;
        }
        let (members, rebalance) = (self.member_list(now), self.rebalance());
        let plan_inputs = Some(plan_inputs(&members, rebalance));
        if plan_inputs != self.planned_for {
            self.planner.review_all();
            self.planned_for = plan_inputs;
        }
        let step = (self.policy.heartbeat * 2).max(MIN_BACKUP_STEP);
        let context = PlanContext { me: &self.me, members: &members, step, rebalancing: rebalance.is_some() };
        match self.planner.poll_task(now, &self.view, &context).ok()? {
            Some((key, Task::Trim)) => {
                let version = self.view.version(&key).ok().flatten();
                let better_holders =
                    version.and_then(|version| context.better_holders(&key.name, &version.as_version()));
                Some(Action::Trim(key, better_holders.unwrap_or_default()))
            }
            Some((key, Task::Repair(_) | Task::Rebalance)) => Some(Action::Copy(key)),
            None => {
                let asked = rebalance.filter(|_| now >= self.next_publish && self.planner.has_seen_all())?;
                let is_done = self.lag() == 0 && self.planner.tasks().all(|task| task != Task::Rebalance);
                self.next_publish = now + step;
                is_done.then_some(Action::EndRebalance(asked))
            }
        }
    }
}

fn plan_inputs(members: &MemberList, rebalance: Option<UnixTime>) -> PlanInputs {
    let inputs = |member: &MemberInfo| MemberInputs {
        holder: member.holder.clone(),
        alive: member.alive,
        within_grace: member.within_grace,
        standing: member.standing,
        free_log2: member.favor.free.checked_ilog2(),
    };
    PlanInputs {
        members: members.seats.iter().map(inputs).collect(),
        unheard_within_grace: members.unheard_within_grace,
        rebalance,
    }
}
