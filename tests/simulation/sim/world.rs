//! The virtual clock and the machines. A machine is known by its index, which is called `at` everywhere.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hydra_ndn::time::UnixTime;
use hydra_node::decide::Core;
use hydra_protocol::NodeName;
use hydra_protocol::catalogue::DeletionId;
use hydra_protocol::command::Deletion;
use hydra_protocol::copy::Source;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;

use super::disk::Disk;
use super::network::Network;
use super::node::Tasks;
use super::statements::{self, EPOCH};
use super::truth::Truth;

/// The free space of every disk while there are no faults.
pub const PLENTY_BYTES: u64 = 1 << 40;

/// How often each kind of thing has happened.
pub type Counts = BTreeMap<&'static str, u64>;
/// What happens once a result is there.
pub type Then<T> = Box<dyn FnOnce(&mut World, T)>;

pub struct Machine {
    pub holder: Holder,
    /// `None` while the machine is down.
    pub core: Option<Core>,
    /// What its process has under way. A crash ends all of it.
    pub tasks: Tasks,
    /// How often it has started. What an earlier process was waiting for never happens.
    pub starts: u32,
    pub disk: Disk,
    pub free_bytes: u64,
    /// What it announces as its capacity. Free space varies whatever this is.
    pub capacity_bytes: u64,
    /// The policy that it has adopted.
    pub policy: Policy,
    pub clock_ahead: Duration,
    pub is_asked_to_leave: bool,
    pub received_bytes: usize,
}

pub struct World {
    pub now: Instant,
    began: Instant,
    pub rng: fastrand::Rng,
    /// The number in the key keeps events of the same instant in order.
    events: BTreeMap<(Instant, u64), Then<()>>,
    last_id: u64,
    pub machines: Vec<Machine>,
    pub network: Network,
    /// The newest policy, as the NOC has it.
    pub policy: Policy,
    /// The policy's `trashFor`.
    pub trash_for: Option<Duration>,
    /// Whether users insert spread versions, and make copies.
    pub has_extents: bool,
    /// Every node's `keepAbandoned`.
    pub keep_abandoned: Duration,
    /// The source of each version or extent that is a copy. A real request carries it beside the manifest.
    pub sources: BTreeMap<VersionKey, Source>,
    /// The signed deletions of what went to the trash. A real node keeps them in its store.
    pub deletions: BTreeMap<DeletionId, Signed<Deletion>>,
    pub compact_after: u64,
    pub page_entries: usize,
    /// While this is set, free space and file sizes vary, and some holders are slow.
    pub has_faults: bool,
    /// Whether every third machine answers heartbeats as the first release does, which changes how names are locked.
    pub has_first_release_nodes: bool,
    pub truth: Truth,
    pub counts: Counts,
    /// The most entries that any Sync Interest has had.
    pub longest_vector: usize,
    violation: Option<String>,
    is_traced: bool,
}

impl World {
    pub fn new(seed: u64, heartbeat: Duration) -> Self {
        let now = Instant::now();
        Self {
            now,
            began: now,
            rng: fastrand::Rng::with_seed(seed),
            events: BTreeMap::new(),
            last_id: 0,
            machines: Vec::new(),
            network: Network::reliable(Duration::from_millis(5)),
            policy: Policy { heartbeat, ..Policy::new(statements::certificate("anchor")) },
            trash_for: None,
            has_extents: false,
            keep_abandoned: Duration::ZERO,
            sources: BTreeMap::new(),
            deletions: BTreeMap::new(),
            compact_after: 64,
            page_entries: 256,
            has_faults: false,
            has_first_release_nodes: false,
            truth: Truth::default(),
            counts: Counts::new(),
            longest_vector: 0,
            violation: None,
            is_traced: std::env::var_os("HYDRA_TRACE").is_some(),
        }
    }

    /// A federation with no faults, whose nodes have met. It is not checked after every step.
    pub fn calm(nodes: usize, heartbeat: Duration) -> Self {
        let mut world = Self::new(1, heartbeat);
        world.truth.skips_step_checks = true;
        (0..nodes).for_each(|_| _ = world.join());
        world.converge().unwrap();
        world
    }

    pub fn elapsed(&self) -> Duration {
        self.now - self.began
    }

    /// The time of day by a machine's own clock.
    pub fn wall(&self, at: usize) -> UnixTime {
        EPOCH + self.elapsed() + self.machines[at].clock_ahead
    }

    pub fn core(&self, at: usize) -> &Core {
        self.machines[at].core.as_ref().expect("only a running node does anything")
    }

    /// Gives a running machine's core an event.
    pub fn update<T>(&mut self, at: usize, event: impl FnOnce(&mut Core, Instant) -> T) -> T {
        event(self.machines[at].core.as_mut().expect("only a running node does anything"), self.now)
    }

    pub fn running(&self) -> impl Iterator<Item = (usize, &Core)> {
        self.machines.iter().enumerate().filter_map(|(at, machine)| Some((at, machine.core.as_ref()?)))
    }

    pub fn name_of(&self, at: usize) -> NodeName {
        self.machines[at].holder.node.clone()
    }

    pub fn index_of(&self, node: &NodeName) -> usize {
        node.as_str()[1..4].parse().unwrap()
    }

    pub fn is_member(&self, at: usize) -> bool {
        self.policy.roster.contains(&self.machines[at].holder.node)
    }

    /// Counts something that happened, and prints it if the run is traced.
    pub fn note(&mut self, what: &'static str, at: usize, detail: impl std::fmt::Debug) {
        *self.counts.entry(what).or_default() += 1;
        if self.is_traced {
            println!("{:9.3} {} {what} {detail:?}", self.elapsed().as_secs_f64(), self.machines[at].holder);
        }
    }

    /// Ends the run with this failure, unless there has been an earlier one.
    pub fn violate(&mut self, why: String) {
        self.violation.get_or_insert(why);
    }

    /// A random span of time.
    pub fn up_to(&mut self, limit: Duration) -> Duration {
        Duration::from_micros(self.rng.u64(1..=limit.as_micros() as u64))
    }

    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Schedules something that happens whichever machines are running.
    pub fn after(&mut self, delay: Duration, event: impl FnOnce(&mut World) + 'static) {
        let key = (self.now + delay, self.new_id());
        self.events.insert(key, Box::new(|world, ()| event(world)));
    }

    /// Schedules a step of a node's process. It happens only if that process is still running.
    pub fn later(&mut self, at: usize, delay: Duration, event: impl FnOnce(&mut World) + 'static) {
        let starts = self.machines[at].starts;
        self.after(delay, move |world| {
            if world.machines[at].starts == starts && world.machines[at].core.is_some() {
                event(world);
                world.dispatch(at);
                world.check_step(at);
            }
        });
    }

    pub fn run_for(&mut self, span: Duration) -> Result<(), String> {
        let end = self.now + span;
        while self.violation.is_none()
            && let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= end)
        {
            let ((due, _), event) = entry.remove_entry();
            self.now = due;
            event(self, ());
            *self.counts.entry("step").or_default() += 1;
        }
        if let Some(violation) = &self.violation {
            return Err(format!("{violation}, at {:.3} s", self.elapsed().as_secs_f64()));
        }
        self.now = end;
        Ok(())
    }
}
