//! Every decision that a node takes, as state machines with no socket, clock or disk.
//!
//! [`Core`] joins them: `handle_*` takes an event and the time, [`Core::poll_action`] says what to
//! do, and [`Core::next_deadline`] says when to ask again. The same events give the same actions.

pub mod logs;
pub mod membership;
pub mod placement;
pub mod planner;
pub mod roll;
pub mod view;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hydra_ndn::Name;
use hydra_ndn::security::Certificate;
use hydra_ndn::sync::{Producer, StateVector, Sync};
use hydra_ndn::time::UnixTime;
use hydra_protocol::group::{GroupMessage, Holder, Record, Standing};
use hydra_protocol::heartbeat::{FavorInputs, Heartbeat, Reach};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;
use hydra_protocol::policy::Policy;
use hydra_protocol::{Names, NodeName};
use logs::Logs;
use membership::{Heard, MISSED_HEARTBEATS, Member, Membership};
use planner::Planner;
use roll::{Roll, Seat};
use view::{CopyState, GlobalView};

/// Nodes come back within moments of each other. Repairing in between would copy what is not lost.
const MAX_SETTLING: Duration = Duration::from_secs(5);
/// A view this many messages behind may lack the very Store that makes a copy needless.
const STALE_LAG: u64 = 64;

/// Something for the node to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Exchange heartbeats with a node, and report its answer or its silence.
    Probe(NodeName),
    /// Send a Sync Interest.
    Announce(StateVector),
    /// Ask a node for a log from a position on, and report the end.
    FetchLog(Position, NodeName),
    /// Make a copy of a version, and report the end.
    Copy(VersionKey),
}

/// What the owner and the disk say about this node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Own {
    /// The inputs of its favor.
    pub favor: FavorInputs,
    /// Its addresses.
    pub reach: Reach,
}

/// One node's knowledge and decisions.
#[derive(Debug)]
pub struct Core {
    names: Names,
    me: Holder,
    own: Own,
    heartbeat: Duration,
    repair_grace: Duration,
    started: Instant,
    view: GlobalView,
    publisher_certificates: BTreeMap<Name, Certificate>,
    membership: Membership,
    logs: Logs,
    sync: Sync,
    planner: Planner,
    /// What the planner last saw of the roll.
    planned_for: Vec<Outline>,
}

/// What it takes in a seat for repairs to be looked at again. Small changes of favor move nothing.
type Outline = (Holder, bool, bool, Standing, Option<u32>);

impl Core {
    /// A node that knows nothing yet. `seed` decides all that is random.
    pub fn new(now: Instant, names: Names, me: Holder, policy: &Policy, seed: u64) -> Self {
        let heartbeat = policy.heartbeat;
        // Until then, a node that has not answered is not yet known to be dead.
        let first_repair = now + heartbeat * MISSED_HEARTBEATS;
        Self {
            names,
            own: Own::default(),
            heartbeat,
            repair_grace: policy.repair_grace,
            started: now,
            view: GlobalView::default(),
            publisher_certificates: BTreeMap::new(),
            membership: Membership::new(me.node.clone(), heartbeat),
            logs: Logs::default(),
            sync: Sync::new(StateVector::default(), heartbeat, seed, now),
            planner: Planner::new(me.clone(), backup_step(heartbeat), first_repair, seed),
            planned_for: Vec::new(),
            me,
        }
    }

    /// The global view.
    pub fn view(&self) -> &GlobalView {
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

    /// What this node says about itself.
    pub fn own(&self) -> &Own {
        &self.own
    }

    /// Every node that has been heard from, this one included.
    pub fn roll(&self, now: Instant) -> Roll {
        let seat = |holder: Holder, alive, within_grace, favor: &FavorInputs, reach: &Reach| {
            let standing = self.view.standing(&holder);
            Seat { holder, alive, within_grace, standing, favor: favor.clone(), reach: reach.clone() }
        };
        let others = self.membership.members().filter_map(|(name, member)| {
            let Heard { at, heartbeat, .. } = member.heard.as_ref()?;
            let holder = Holder { node: name.clone(), incarnation: heartbeat.incarnation };
            let within_grace = member.alive || now < self.grace_ends(*at);
            Some(seat(holder, member.alive, within_grace, &heartbeat.favor, &member.reach))
        });
        let mut seats: Vec<_> = others.collect();
        seats.push(seat(self.me.clone(), true, true, &self.own.favor, &self.own.reach));
        seats.sort_by(|a, b| a.holder.cmp(&b.holder));
        Roll { seats, unheard_within_grace: now < self.grace_ends(self.started) }
    }

    /// How many messages of live nodes are known of and not yet applied.
    pub fn lag(&self) -> u64 {
        let holder = |(name, member): (&NodeName, &Member)| {
            Some(Holder { node: name.clone(), incarnation: member.heard.as_ref()?.heartbeat.incarnation })
        };
        self.membership
            .alive()
            .filter_map(holder)
            .fold(0, |sum, holder| sum.saturating_add(self.logs.lag(&holder)))
    }

    /// The standing that this node should announce next, if it is not the one that it last did.
    /// It has left only while every version that it holds has its copies on live nodes that stay.
    pub fn next_standing(&self, now: Instant, asked_to_leave: bool) -> Option<Standing> {
        let standing = self.view.standing(&self.me);
        let next = match standing {
            _ if !asked_to_leave => Standing::Active,
            Standing::Active => Standing::Leaving,
            Standing::Leaving | Standing::Left => {
                let roll = self.roll(now);
                let mut mine =
                    self.view.all().filter(|(_, v)| v.state_at(&self.me) == Some(CopyState::Stored));
                let safe = mine.all(|(_, version)| {
                    let staying =
                        roll.live(&version, CopyState::Stored).filter(|s| s.standing == Standing::Active);
                    staying.count() >= version.facts.copies.into()
                });
                if safe && self.lag() == 0 { Standing::Left } else { Standing::Leaving }
            }
        };
        (next != standing).then_some(next)
    }

    /// Takes a new policy. `is_revoked` says which nodes it shuts out.
    pub fn handle_policy(&mut self, now: Instant, policy: &Policy, is_revoked: impl Fn(&Heard) -> bool) {
        (self.heartbeat, self.repair_grace) = (policy.heartbeat, policy.repair_grace);
        self.membership.retain(|_, member| !member.heard.as_ref().is_some_and(&is_revoked));
        self.membership.set_period(now, policy.heartbeat);
        self.sync.set_periodic(policy.heartbeat);
        self.planner.set_step(backup_step(policy.heartbeat));
    }

    /// Takes this node's current free space and addresses.
    pub fn handle_own(&mut self, now: Instant, own: Own) {
        if own.reach != self.own.reach {
            self.membership.set_period(now, self.heartbeat);
        }
        self.own = own;
    }

    /// Takes a verified group message that is on disk; one of this node's own must be synced.
    pub fn handle_message(&mut self, now: Instant, message: &GroupMessage) {
        self.view.apply(message).into_iter().for_each(|key| self.planner.handle_change(key));
        self.logs.handle_applied(&message.author, message.sequence);
        for record in &message.records {
            if let Record::Insert(insertion) = record {
                let certificate = insertion.manifest.certificate();
                self.publisher_certificates
                    .entry(certificate.name().clone())
                    .or_insert_with(|| certificate.clone());
            }
        }
        let producer = self.producer(&message.author);
        if message.author == self.me {
            self.sync.publish(now, &producer, message.sequence);
        } else {
            self.sync.learn(&producer, message.sequence);
        }
    }

    /// The newest certificate under `name` that a manifest in the log was signed with.
    pub fn publisher_certificate(&self, name: &Name) -> Option<&Certificate> {
        let under = self.publisher_certificates.range::<Name, _>(name..);
        under.take_while(|(known, _)| known.starts_with(name)).last().map(|(_, certificate)| certificate)
    }

    /// Takes a member's word that a log reaches at least this far.
    pub fn handle_position(&mut self, position: &Position) {
        if position.author != self.me && self.logs.handle_known(position) {
            self.sync.learn(&self.producer(&position.author), position.sequence);
        }
    }

    /// Takes the vector of a member's Sync Interest.
    pub fn handle_vector(&mut self, now: Instant, wall: UnixTime, heard: &StateVector) {
        let mut followed = StateVector::default();
        for (producer, sequence) in heard.iter() {
            let Some(node) = self.names.node_of(&producer.name) else { continue };
            let author = Holder { node, incarnation: producer.bootstrap_time };
            if author == self.me {
                // Nobody else decides how long this node's own log is.
                followed.raise(producer.clone(), sequence.min(self.logs.applied(&author)));
            } else if self.logs.handle_known(&Position { author: author.clone(), sequence }) {
                followed.raise(self.producer(&author), sequence);
            }
        }
        self.sync.handle_vector(now, wall, &followed);
    }

    /// Takes a node's request for a heartbeat.
    pub fn handle_heartbeat_request(&mut self, now: Instant, node: &NodeName, heartbeat: &Heartbeat) {
        self.membership.handle_request(now, node, heartbeat);
    }

    /// Takes a node's answer to a heartbeat.
    pub fn handle_heartbeat_answer(&mut self, node: &NodeName, heard: Heard) {
        let (now, was_alive) = (heard.at, self.membership.get(node).is_some_and(|member| member.alive));
        let author = Holder { node: node.clone(), incarnation: heard.heartbeat.incarnation };
        self.handle_position(&Position { author, sequence: heard.heartbeat.sequence });
        self.membership.handle_answer(node, heard);
        if !was_alive {
            self.planner.hold(now + self.heartbeat.min(MAX_SETTLING));
            // It may know of logs whose authors are gone, or this node may.
            self.sync.publish(now, &self.producer(&self.me), self.logs.applied(&self.me));
        }
    }

    /// Takes a node's signed answer to any other request.
    pub fn handle_sign_of_life(&mut self, now: Instant, node: &NodeName) {
        self.membership.handle_sign_of_life(now, node);
    }

    /// Takes the lack of an answer to a heartbeat.
    pub fn handle_heartbeat_silence(&mut self, now: Instant, node: &NodeName) {
        self.membership.handle_silence(now, node);
    }

    /// Takes the end of an [`Action::FetchLog`].
    pub fn handle_log_fetched(&mut self, now: Instant, from: &Position) {
        let made_progress = self.logs.applied(&from.author) >= from.sequence;
        self.logs.handle_fetched(now, &from.author, made_progress);
        if made_progress && self.logs.lag(&from.author) > STALE_LAG {
            self.planner.hold(now + self.heartbeat.min(MAX_SETTLING));
        }
    }

    /// Takes the end of an [`Action::Copy`].
    pub fn handle_copy_finished(&mut self, now: Instant, key: VersionKey, stored: bool) {
        self.planner.handle_finished(now, key, stored);
    }

    /// The next thing to do. Call it until it returns `None`.
    pub fn poll_action(&mut self, now: Instant) -> Option<Action> {
        self.membership.handle_time(now);
        if let Some(node) = self.membership.poll_probe(now) {
            return Some(Action::Probe(node));
        }
        if let Some(vector) = self.sync.poll_send(now) {
            return Some(Action::Announce(vector));
        }
        let alive: Vec<_> = self.membership.alive().map(|(name, _)| name).collect();
        if let Some((from, server)) = self.logs.poll_fetch(now, &alive) {
            return Some(Action::FetchLog(from, server));
        }
        let roll = self.roll(now);
        let gone = |seat: &&Seat| seat.standing == Standing::Left && !seat.alive;
        roll.seats
            .iter()
            .filter(gone)
            .for_each(|seat| self.membership.retain(|name, _| *name != seat.holder.node));
        let outline = self.outline(&roll);
        if outline != self.planned_for {
            self.planned_for = outline;
            self.planner.handle_roll_change(&self.view, &roll);
        }
        self.planner.poll_copy(now, &self.view, &roll).map(Action::Copy)
    }

    /// When [`Self::poll_action`] next has something to do, if nothing else happens.
    pub fn next_deadline(&self, now: Instant) -> Instant {
        let last_heard = self.membership.members().filter_map(|(_, member)| Some(member.heard.as_ref()?.at));
        let graces = last_heard.chain([self.started]).map(|at| self.grace_ends(at)).filter(|end| *end > now);
        let anyone_alive = self.membership.alive().next().is_some();
        let others = [
            self.membership.next_deadline(),
            self.logs.next_deadline(anyone_alive),
            self.planner.next_deadline(now),
        ];
        others.into_iter().flatten().chain(graces).fold(self.sync.next_deadline(), Instant::min)
    }

    fn outline(&self, roll: &Roll) -> Vec<Outline> {
        let outline = |seat: &Seat| {
            // Whether this node's own seat is within grace says nothing, so it stands for the unheard.
            let within_grace =
                if seat.holder == self.me { roll.unheard_within_grace } else { seat.within_grace };
            (seat.holder.clone(), seat.alive, within_grace, seat.standing, seat.favor.free.checked_ilog2())
        };
        roll.seats.iter().map(outline).collect()
    }

    fn grace_ends(&self, last_heard: Instant) -> Instant {
        last_heard + self.heartbeat * MISSED_HEARTBEATS + self.repair_grace
    }

    fn producer(&self, author: &Holder) -> Producer {
        Producer { name: self.names.node(&author.node), bootstrap_time: author.incarnation }
    }
}

fn backup_step(heartbeat: Duration) -> Duration {
    (heartbeat * 2).max(Duration::from_secs(5))
}
