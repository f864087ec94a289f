//! Every decision that a node takes, as state machines with no socket, clock or disk.
//!
//! [`Core`] joins them: `handle_*` takes an event and the time, [`Core::poll_action`] says what to
//! do, and [`Core::next_deadline`] says when to ask again. The same events give the same actions.

pub mod assignment;
mod catch_up;
pub mod commit;
mod compaction;
pub mod copy;
pub mod delete;
pub(crate) mod demand;
mod deprecated;
pub mod doubt;
mod exchange;
mod expiry;
mod features;
pub mod history;
pub mod logs;
pub(crate) mod loose;
pub mod members;
pub mod membership;
pub mod name_locks;
pub mod placement;
pub mod planner;
mod read_leases;
pub mod readiness;
pub mod reclaim;
mod repair;
mod replicas;
pub mod restore;
pub mod room;
#[cfg(test)]
pub(crate) mod sabotage;
pub mod spread;
pub mod trash;
pub mod trim;
pub mod upload;
pub mod view;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use catch_up::CatchUp;
#[doc(hidden)]
#[allow(deprecated)]
pub use deprecated::{Own, roll, turn};
use exchange::Gossip;
pub use exchange::LogFailure;
use expiry::Expiry;
use features::Features;
use history::History;
use hydra_ndn::sync::{StateVector, Sync};
use hydra_ndn::time::UnixTime;
use hydra_protocol::catalogue::SnapshotRequest;
use hydra_protocol::group::{GroupMessage, Holder, Record, Standing};
use hydra_protocol::heartbeat::{FavorInputs, Reach};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;
use hydra_protocol::policy::Policy;
use hydra_protocol::{FileName, Names, NodeName, Refusal, Status};
use logs::Logs;
use loose::Loose;
use members::{MemberInfo, MemberList};
use membership::{Heard, MISSED_HEARTBEATS, Membership};
use name_locks::NameLock;
use planner::Planner;
use readiness::StartUp;
use replicas::PlanInputs;
use trash::Trash;
use view::{GlobalView, ViewMut};

/// After a node comes back, repairs wait for one heartbeat, up to this limit. Nodes often come back together, and
/// a repair in between would copy data that is not lost.
const MAX_SETTLING: Duration = Duration::from_secs(5);

/// Something for the node to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Exchange heartbeats with a node, and report its answer or its silence.
    Probe(NodeName),
    /// Send a Sync Interest.
    Announce(StateVector),
    /// Ask a node for a log from a position on, and report to [`Core::handle_log_fetched`].
    FetchLog(Position, NodeName),
    /// Ask a node, which may be this one, for its progress, and report to [`Core::handle_progress`].
    AskProgress(NodeName),
    /// Ask a node for a page of its snapshot; see [`Core::accept_snapshot_page`].
    FetchSnapshot(SnapshotRequest, NodeName),
    /// Write the view to disk; see [`Core::next_checkpoint_page`].
    Checkpoint,
    /// Make a copy of a version, and report to [`Core::handle_task_finished`].
    Copy(VersionKey),
    /// Ask these holders whether they have a version; see [`Core::record_of_trim`].
    Trim(VersionKey, Vec<Holder>),
    /// Log that this node has done its part in the rebalance that was requested at this time. If logging fails,
    /// the action is given again.
    EndRebalance(UnixTime),
}

/// What this node reports about itself, from its configuration and its disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalInfo {
    /// The inputs of its favor.
    pub favor: FavorInputs,
    /// Its addresses.
    pub reach: Reach,
}

/// One node's knowledge and decisions.
///
/// `V` is where the global view is kept. A running node uses its catalogue on disk, and reading that can fail.
/// The node is then in [doubt](Self::doubt), and applies, copies, drops and compacts nothing.
#[derive(Debug)]
pub struct Core<V = GlobalView> {
    names: Names,
    me: Holder,
    local_info: LocalInfo,
    capacity: Option<u64>,
    policy: Policy,
    features: Features,
    started: Instant,
    start_up: StartUp,
    run: u64,
    rng: fastrand::Rng,
    view: V,
    membership: Membership,
    logs: Logs,
    sync: Sync,
    gossip: Gossip,
    catch_up: CatchUp,
    history: History,
    planner: Planner,
    /// The inputs with which the planner last began to look at every version.
    planned_for: Option<PlanInputs>,
    /// The versions whose uploads are in their last step here, each with the number of such uploads.
    storing: BTreeMap<VersionKey, u32>,
    name_locks: BTreeMap<FileName, NameLock>,
    next_publish: Instant,
    expiry: Expiry,
    trash: Trash,
    loose: Loose,
    garbage_epoch: u64,
}

impl Core {
    /// A node that knows nothing yet. `seed` decides all that is random.
    pub fn new(now: Instant, names: Names, me: Holder, policy: &Policy, seed: u64) -> Self {
        Self::with_view(now, names, me, policy, seed, GlobalView::default())
    }
}

impl<V: ViewMut> Core<V> {
    /// Like [`Core::new`], with the view kept in `view`. Unless that is empty, call [`Self::resume`] next.
    pub(crate) fn with_view(
        now: Instant,
        names: Names,
        me: Holder,
        policy: &Policy,
        seed: u64,
        view: V,
    ) -> Self {
        let (heartbeat, mut rng) = (policy.heartbeat, fastrand::Rng::with_seed(seed));
        // Until then, a node that has not answered is not yet known to be dead.
        let first_repair = now + heartbeat * MISSED_HEARTBEATS;
        let mut core = Self {
            names,
            local_info: LocalInfo::default(),
            capacity: None,
            policy: policy.clone(),
            features: Features::default(),
            started: now,
            start_up: StartUp::Registering,
            run: rng.u64(..),
            view,
            membership: Membership::new(me.node.clone(), heartbeat),
            logs: Logs::default(),
            sync: Sync::new(StateVector::default(), heartbeat, rng.u64(..), now),
            gossip: Gossip::new(now),
            catch_up: CatchUp::default(),
            history: History::new(now),
            planner: Planner::new(first_repair, rng.u64(..)),
            planned_for: None,
            storing: BTreeMap::new(),
            name_locks: BTreeMap::new(),
            next_publish: now,
            expiry: Expiry::default(),
            trash: Trash::default(),
            loose: Loose::default(),
            garbage_epoch: 0,
            rng,
            me,
        };
        core.meter_quotas();
        core
    }

    /// The global view.
    pub fn view(&self) -> &V {
        &self.view
    }

    /// The other nodes.
    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// How far each log has been read.
    pub fn logs(&self) -> &Logs {
        &self.logs
    }

    /// The copies that this node is making or dropping.
    pub fn planner(&self) -> &Planner {
        &self.planner
    }

    /// What this node says about itself.
    pub fn local_info(&self) -> &LocalInfo {
        &self.local_info
    }

    /// Rises whenever something on the disk may have become garbage.
    pub fn garbage_epoch(&self) -> u64 {
        self.garbage_epoch
    }

    /// Every node that has been heard from, this one included.
    pub fn member_list(&self, now: Instant) -> MemberList {
        let describe = |holder: Holder, alive, within_grace, favor: &FavorInputs, reach: &Reach| {
            let standing = self.view.summary().standing(&holder);
            MemberInfo { holder, alive, within_grace, standing, favor: favor.clone(), reach: reach.clone() }
        };
        let others = self.membership.members().filter_map(|(name, member)| {
            let Heard { at, heartbeat, .. } = member.heard.as_ref()?;
            let holder = Holder { node: name.clone(), incarnation: heartbeat.incarnation };
            let within_grace = member.alive || now < self.grace_ends(*at);
            Some(describe(holder, member.alive, within_grace, &heartbeat.favor, &member.reach))
        });
        let mut seats: Vec<_> = others.collect();
        let me = describe(self.me.clone(), true, true, &self.own_favor(), &self.local_info.reach);
        seats.insert(seats.partition_point(|member| member.holder < self.me), me);
        MemberList { seats, unheard_within_grace: now < self.grace_ends(self.started) }
    }

    /// Takes a new policy. `is_revoked` says which nodes it shuts out.
    pub fn handle_policy(&mut self, now: Instant, policy: &Policy, is_revoked: impl Fn(&Heard) -> bool) {
        self.policy = policy.clone();
        self.features.unreadable_policy.take_if(|version| *version <= policy.version);
        self.membership.retain(|_, member| !member.heard.as_ref().is_some_and(&is_revoked));
        self.membership.set_period(now, policy.heartbeat);
        self.sync.set_periodic(policy.heartbeat);
        self.meter_quotas();
        self.expiry = Expiry::default();
    }

    /// Takes this node's current free space and addresses.
    pub fn handle_local_info(&mut self, now: Instant, local_info: LocalInfo) {
        if local_info.reach != self.local_info.reach {
            self.membership.set_period(now, self.policy.heartbeat);
        }
        self.local_info = local_info;
    }

    /// The number of this node's next message. It is refused while the node's log has a gap, since no other node
    /// could read past the gap, and while the view cannot be read.
    pub fn next_sequence(&self) -> Result<u64, Refusal> {
        self.view.failure().map_or(Ok(()), Err)?;
        match self.logs.lag(&self.me) {
            0 => Ok(self.logs.applied(&self.me) + 1),
            _ => Err(Status::NodeDisconnect.because(format_args!("the log of {} is damaged", self.me.node))),
        }
    }

    /// Applies a verified group message that is on disk. One of this node's own must also be synced. A message
    /// with a record that this release does not know is not applied, and its log stops there.
    pub fn handle_message(&mut self, now: Instant, message: &GroupMessage) {
        // The message has been applied, or a snapshot covers it. Applying it now could bring back a version that
        // has since been deleted and forgotten.
        if message.sequence <= self.logs.applied(&message.author) {
            return;
        }
        if !message.is_understood() || self.logs.has_stopped_before(&message.author, message.sequence) {
            let at = Position { author: message.author.clone(), sequence: message.sequence };
            return self.logs.handle_not_understood(&at);
        }
        let is_own = message.author == self.me;
        let extent_changed = |key| {
            self.loose.handle_extent_changed();
            self.planner.handle_change(key);
        };
        let Ok(keys) = self.view.apply_with_extents(message, extent_changed) else {
            // The message is read again once the view has been replaced.
            self.logs.handle_known(&Position { author: message.author.clone(), sequence: message.sequence });
            return;
        };
        for key in keys {
            self.garbage_epoch += u64::from(self.view.is_deleted(&key) == Ok(true));
            self.planner.handle_change(key);
        }
        self.garbage_epoch +=
            u64::from(is_own && message.records.iter().any(|r| matches!(r, Record::Release(_))));
        self.logs.handle_applied(&message.author, message.sequence);
        self.history.count(message);
        let producer = self.producer(&message.author);
        if is_own {
            self.loose.handle_own_message(now, message);
            self.sync.publish_within(now, self.gossip.announcement_delay(now), &producer, message.sequence);
        } else {
            self.sync.learn(&producer, message.sequence);
        }
    }

    /// The next thing to do. Call it until it returns `None`.
    pub fn poll_action(&mut self, now: Instant) -> Option<Action> {
        self.membership.handle_time(now);
        let view = &self.view;
        self.membership.retain(|name, member| {
            let holder =
                |heard: &Heard| Holder { node: name.clone(), incarnation: heard.heartbeat.incarnation };
            member.alive
                || member.heard.as_ref().is_none_or(|h| view.summary().standing(&holder(h)) != Standing::Left)
        });
        self.settle_catching_up();
        self.advance_start_up(now);
        self.poll_exchange(now).or_else(|| self.poll_history(now)).or_else(|| self.poll_replicas(now))
    }

    /// When [`Self::poll_action`] next has something to do, if nothing else happens.
    pub fn next_deadline(&self, now: Instant) -> Instant {
        let last_heard = self.membership.members().filter_map(|(_, member)| Some(member.heard.as_ref()?.at));
        let graces = last_heard.chain([self.started]).map(|at| self.grace_ends(at)).filter(|end| *end > now);
        let anyone_alive = self.membership.alive().next().is_some();
        let has_view = self.view.failure().is_none();
        let others = [
            self.start_up.next_deadline(),
            self.membership.next_deadline(),
            self.logs.next_deadline(anyone_alive).filter(|_| has_view),
            self.gossip.next_deadline(),
            self.catch_up.next_deadline(),
            self.history.next_deadline(now).filter(|_| has_view),
            self.planner.next_deadline(now).filter(|_| self.may_plan()),
            Some(self.next_publish).filter(|at| *at > now),
        ];
        others.into_iter().flatten().chain(graces).fold(self.sync.next_deadline(), Instant::min)
    }

    /// Reports no free space while the node has an incomplete view, cannot write its log, or has met something
    /// that it does not understand. The others then place no files on it.
    fn own_favor(&self) -> FavorInputs {
        let is_unfit = !self.may_plan() || self.logs.lag(&self.me) > 0;
        FavorInputs {
            free: if is_unfit { 0 } else { self.local_info.favor.free },
            ..self.local_info.favor.clone()
        }
    }

    fn meter_quotas(&mut self) {
        let _kept_as_failure = self.view.meter(self.policy.quotas.iter().map(|quota| &quota.namespace));
    }

    fn is_removed(&self, node: &NodeName) -> bool {
        self.policy.revocations.contains(&self.names.node(node))
    }

    fn grace_ends(&self, last_heard: Instant) -> Instant {
        last_heard + self.policy.heartbeat * MISSED_HEARTBEATS + self.policy.repair_grace
    }

    fn let_things_settle(&mut self, now: Instant) {
        self.planner.hold(now + self.policy.heartbeat.min(MAX_SETTLING));
    }
}
