//! Which nodes there are and which are alive, by this node's own judgement.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hydra_ndn::security::Certificate;
use hydra_protocol::NodeName;
use hydra_protocol::features::Support;
use hydra_protocol::heartbeat::{Heartbeat, Introduction, Reach};

/// This many heartbeats without an answer make a node dead.
pub const MISSED_HEARTBEATS: u32 = 3;
const MAX_MEMBERS: usize = 1024;
/// A node that missed a heartbeat is asked again this soon, however long the period.
const MAX_RETRY_PERIOD: Duration = Duration::from_secs(2);
/// A node that was introduced and has never answered is forgotten after this many tries.
const MAX_FIRST_TRIES: u32 = 30;

/// Another node.
#[derive(Clone, Debug)]
pub struct Member {
    /// Where it was last said to be.
    pub reach: Reach,
    /// Its last answer, if there has been one.
    pub heard: Option<Heard>,
    /// Whether it has answered within the last three heartbeats.
    pub alive: bool,
    /// The heartbeats that it has missed in a row.
    pub missed: u32,
    /// `None` while an exchange is under way.
    next_probe: Option<Instant>,
    probed_at: Instant,
    rival: Option<Rival>,
    support: Support,
    capacity: Option<u64>,
}

/// A process that sends heartbeats under a member's name, and is not the process that last answered. Usually the
/// node has restarted. If the earlier process answers again, two are running.
#[derive(Clone, Debug)]
struct Rival {
    run: u64,
    reach: Reach,
    since: Instant,
    is_outlived: bool,
    /// When it last sent a heartbeat after the earlier process had answered again.
    caught_at: Option<Instant>,
}

/// A node's answer to a heartbeat.
#[derive(Clone, Debug)]
pub struct Heard {
    /// When it came.
    pub at: Instant,
    /// What it said.
    pub heartbeat: Heartbeat,
    /// The certificate that it was signed under.
    pub certificate: Certificate,
}

/// The other nodes, and when to ask each for its heartbeat.
#[derive(Debug)]
pub struct Membership {
    me: NodeName,
    period: Duration,
    members: BTreeMap<NodeName, Member>,
}

impl Membership {
    /// Starts with no other nodes.
    pub fn new(me: NodeName, period: Duration) -> Self {
        Self { me, period, members: BTreeMap::new() }
    }

    /// Takes a new heartbeat period, and asks everyone at once, so that none is judged by the wrong one.
    pub fn set_period(&mut self, now: Instant, period: Duration) {
        for member in self.members.values_mut() {
            member.next_probe = member.next_probe.map(|_| now);
            if let Some(heard) = member.heard.as_mut().filter(|_| member.alive && period < self.period) {
                heard.at = now;
            }
        }
        self.period = period;
    }

    /// Every other node, by name.
    pub fn members(&self) -> impl Iterator<Item = (&NodeName, &Member)> {
        self.members.iter()
    }

    /// One other node.
    pub fn get(&self, name: &NodeName) -> Option<&Member> {
        self.members.get(name)
    }

    /// The nodes that are alive.
    pub fn alive(&self) -> impl Iterator<Item = (&NodeName, &Member)> {
        self.members().filter(|(_, member)| member.alive)
    }

    pub(super) fn is_alive(&self, name: &NodeName) -> bool {
        self.get(name).is_some_and(|member| member.alive)
    }

    /// Takes what a node that has just answered says that it understands.
    pub(super) fn handle_support(&mut self, name: &NodeName, support: Support) {
        if let Some(member) = self.members.get_mut(name) {
            member.support = support.or_first_release();
        }
    }

    pub(super) fn handle_capacity(&mut self, name: &NodeName, bytes: u64) {
        self.members.get_mut(name).into_iter().for_each(|member| member.capacity = Some(bytes));
    }

    /// Takes another node's report that a node exists. That does not show that the node is alive, and it does not
    /// replace an address at which the node is answering.
    pub fn handle_introduction(&mut self, now: Instant, Introduction { name, reach }: Introduction) {
        if let Some(member) = self.member(now, &name).filter(|member| !member.alive && member.reach != reach)
        {
            member.reach = reach;
            member.next_probe = member.next_probe.map(|_| now);
        }
    }

    /// Takes a node's own request for a heartbeat. The request could be a replay, so it does not show that the
    /// node is alive. If it brings news, the node is probed at once. Returns false if it comes from a second
    /// process under that name.
    pub fn handle_request(&mut self, now: Instant, name: &NodeName, heartbeat: &Heartbeat) -> bool {
        let Some(member) = self.member(now, name) else { return true };
        let is_same_run = member.heard.as_ref().is_some_and(|heard| heard.heartbeat.run == heartbeat.run);
        let known_rival = member.rival.as_mut().filter(|rival| member.alive && rival.run == heartbeat.run);
        if let Some(rival) = known_rival {
            rival.caught_at = rival.is_outlived.then_some(now);
            return !rival.is_outlived;
        }
        if member.alive && member.missed == 0 && !is_same_run {
            let (run, reach) = (heartbeat.run, heartbeat.reach.clone());
            member.rival = Some(Rival { run, reach, since: now, is_outlived: false, caught_at: None });
            member.next_probe = member.next_probe.map(|_| now);
        } else if !member.alive || member.missed > 0 || member.reach != heartbeat.reach {
            member.reach = heartbeat.reach.clone();
            member.next_probe = member.next_probe.map(|_| now);
        }
        true
    }

    /// Takes a node's answer.
    pub fn handle_answer(&mut self, name: &NodeName, mut heard: Heard) {
        let (now, period) = (heard.at, self.period);
        let introductions = std::mem::take(&mut heard.heartbeat.introductions);
        if let Some(member) = self.member(now, name) {
            let before = member.heard.as_ref().map(|heard| heard.heartbeat.run);
            member.rival.take_if(|_| before != Some(heard.heartbeat.run));
            // An answer to a probe from before the rival appeared proves nothing, since that process may have
            // ended since.
            member.rival.iter_mut().for_each(|rival| rival.is_outlived |= member.probed_at >= rival.since);
            let is_unsettled = member.rival.as_ref().is_some_and(|rival| !rival.is_outlived);
            member.next_probe = Some(if is_unsettled { now } else { now + period });
            (member.reach, member.alive, member.missed) = (heard.heartbeat.reach.clone(), true, 0);
            member.heard = Some(heard);
        }
        introductions.into_iter().for_each(|introduction| self.handle_introduction(now, introduction));
    }

    /// The nodes that have recently had two processes running, each with the addresses that the second process
    /// gives.
    pub fn clones(&self, now: Instant) -> impl Iterator<Item = (&NodeName, &Reach)> {
        let is_recent = move |at: Instant| now < at + self.period * MISSED_HEARTBEATS;
        self.alive().filter_map(move |(name, member)| {
            member
                .rival
                .as_ref()
                .filter(|rival| rival.caught_at.is_some_and(is_recent))
                .map(|r| (name, &r.reach))
        })
    }

    /// Takes a live node's signed answer to some other request. It is as fresh as a heartbeat, and
    /// keeps a node that is too busy for its heartbeats from being thought dead.
    pub fn handle_sign_of_life(&mut self, now: Instant, name: &NodeName) {
        if let Some(Member { alive: true, heard: Some(heard), missed, .. }) = self.members.get_mut(name) {
            (heard.at, *missed) = (now, 0);
        }
    }

    /// Takes the lack of an answer.
    pub fn handle_silence(&mut self, now: Instant, name: &NodeName) {
        let Some(member) = self.members.get_mut(name) else { return };
        member.missed = member.missed.saturating_add(1);
        if let Some(successor) = member.rival.take_if(|rival| !rival.is_outlived || !member.alive) {
            member.reach = successor.reach;
        }
        // The first tries come quickly, because the face to a new node is still being made.
        let pause = Duration::from_millis(50) * (1 << member.missed.min(6));
        member.next_probe = Some(now + pause.min(self.period).min(MAX_RETRY_PERIOD));
        if member.heard.is_none() && member.missed >= MAX_FIRST_TRIES {
            self.members.remove(name);
        }
    }

    /// Forgets the nodes that `keep` turns down.
    pub fn retain(&mut self, keep: impl Fn(&NodeName, &Member) -> bool) {
        self.members.retain(|name, member| keep(name, member));
    }

    /// Declares dead those that have been silent for too long.
    pub fn handle_time(&mut self, now: Instant) {
        let period = self.period;
        for member in self.members.values_mut() {
            member.alive &= member.dies_at(period).is_none_or(|deadline| now < deadline);
        }
    }

    /// A node to exchange heartbeats with. Its answer or its silence must be reported.
    pub fn poll_probe(&mut self, now: Instant) -> Option<NodeName> {
        let (name, member) =
            self.members.iter_mut().find(|(_, m)| m.next_probe.is_some_and(|at| at <= now))?;
        (member.next_probe, member.probed_at) = (None, now);
        Some(name.clone())
    }

    /// When there is next something to do.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.members
            .values()
            .flat_map(|member| [member.next_probe, member.dies_at(self.period)])
            .flatten()
            .min()
    }

    fn member(&mut self, now: Instant, name: &NodeName) -> Option<&mut Member> {
        if *name != self.me && self.members.len() < MAX_MEMBERS && !self.members.contains_key(name) {
            let member = Member {
                reach: Reach::default(),
                heard: None,
                alive: false,
                missed: 0,
                next_probe: Some(now),
                probed_at: now,
                rival: None,
                support: Support::default(),
                capacity: None,
            };
            self.members.insert(name.clone(), member);
        }
        self.members.get_mut(name)
    }
}

impl Member {
    /// Its release and features. They are empty until it has answered.
    pub fn support(&self) -> &Support {
        &self.support
    }

    /// What it stores and has free together, in bytes. A node without extents does not say.
    pub fn capacity(&self) -> Option<u64> {
        self.capacity
    }

    fn dies_at(&self, period: Duration) -> Option<Instant> {
        // Missed probes are required as well as time, because this node may itself have been paused.
        let heard = self.heard.as_ref().filter(|_| self.alive && self.missed >= MISSED_HEARTBEATS);
        heard.map(|heard| heard.at + period * MISSED_HEARTBEATS)
    }
}
