//! The clock, the network and the machines.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use hydra_ndn::time::UnixTime;
use hydra_node::decide::Core;
use hydra_protocol::NodeName;
use hydra_protocol::group::{Holder, Record};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::policy::Policy;

use super::checks::Truth;
use super::disk::Disk;
use super::users;

pub const EPOCH: UnixTime = UnixTime(1_800_000_000_000);

pub type Counts = BTreeMap<&'static str, u64>;
pub type Then<T> = Box<dyn FnOnce(&mut World, T)>;
/// Sends the answer to a request, which takes this many bytes.
pub type Respond<T> = Box<dyn FnOnce(&mut World, T, usize)>;

/// A way to break an invariant on purpose, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    AnswerBeforeSync,
    TrimUnconfirmed,
    ForgetEarly,
    TrustEmptyView,
}

pub struct Machine {
    pub holder: Holder,
    /// `None` while it is down.
    pub core: Option<Core>,
    /// Rises at each start, so that what an earlier process was waiting for never happens.
    pub life: u32,
    pub disk: Disk,
    pub policy: Policy,
    pub clock_ahead: Duration,
    pub is_asked_to_leave: bool,
    pub wakes_at: Option<Instant>,
    pub journal: Vec<(Vec<Record>, Then<bool>)>,
    pub is_journal_busy: bool,
    /// The versions that transfers are writing.
    pub pinned: Vec<VersionKey>,
    pub received_bytes: usize,
}

#[derive(Default)]
pub struct Network {
    pub loss: f64,
    pub repeats: f64,
    pub max_delay: Duration,
    /// Sender and receiver, for each way that is blocked.
    pub cuts: BTreeSet<(usize, usize)>,
}

pub struct World {
    pub now: Instant,
    began: Instant,
    pub rng: fastrand::Rng,
    events: BTreeMap<(Instant, u64), Then<()>>,
    last_event: u64,
    pub machines: Vec<Machine>,
    pub network: Network,
    /// The newest policy, as the NOC has it.
    pub policy: Policy,
    pub compact_after: u64,
    pub page_entries: usize,
    pub sabotage: Option<Sabotage>,
    pub truth: Truth,
    pub counts: Counts,
    pub longest_vector: usize,
    pub violation: Option<String>,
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
            last_event: 0,
            machines: Vec::new(),
            network: Network { max_delay: Duration::from_millis(5), ..Network::default() },
            policy: Policy { heartbeat, ..Policy::new(users::certificate("anchor")) },
            compact_after: 64,
            page_entries: 256,
            sabotage: None,
            truth: Truth::default(),
            counts: Counts::new(),
            longest_vector: 0,
            violation: None,
            is_traced: std::env::var_os("HYDRA_TRACE").is_some(),
        }
    }

    /// A federation with no faults, whose nodes have met. It is checked only when it converges.
    pub fn calm(nodes: usize, heartbeat: Duration) -> Self {
        let mut world = Self::new(1, heartbeat);
        world.truth.checks_are_off = true;
        (0..nodes).for_each(|_| _ = world.join());
        world.converge().unwrap();
        world
    }

    pub fn elapsed(&self) -> Duration {
        self.now - self.began
    }

    pub fn wall(&self, at: usize) -> UnixTime {
        EPOCH + self.elapsed() + self.machines[at].clock_ahead
    }

    pub fn core(&mut self, at: usize) -> &mut Core {
        self.machines[at].core.as_mut().expect("only a running node does anything")
    }

    pub fn running(&self) -> impl Iterator<Item = (usize, &Core)> {
        self.machines.iter().enumerate().filter_map(|(at, machine)| Some((at, machine.core.as_ref()?)))
    }

    pub fn place_of(&self, node: &NodeName) -> usize {
        node.as_str()[1..4].parse().unwrap()
    }

    pub fn note(&mut self, what: &'static str, at: usize, detail: impl std::fmt::Debug) {
        *self.counts.entry(what).or_default() += 1;
        if self.is_traced {
            println!("{:9.3} {} {what} {detail:?}", self.elapsed().as_secs_f64(), self.machines[at].holder);
        }
    }

    pub fn up_to(&mut self, limit: Duration) -> Duration {
        Duration::from_micros(self.rng.u64(1..=limit.as_micros() as u64))
    }

    pub fn after(&mut self, delay: Duration, event: impl FnOnce(&mut World) + 'static) {
        self.last_event += 1;
        self.events.insert((self.now + delay, self.last_event), Box::new(|world, ()| event(world)));
    }

    /// Something that a node's process does later, if it is still running.
    pub fn later(&mut self, at: usize, delay: Duration, event: impl FnOnce(&mut World) + 'static) {
        let life = self.machines[at].life;
        self.after(delay, move |world| {
            if world.machines[at].life == life && world.machines[at].core.is_some() {
                event(world);
                world.act(at);
                world.check(at);
            }
        });
    }

    /// Sends one packet, which may arrive late, twice or never.
    pub fn send(&mut self, from: usize, to: usize, bytes: usize, arrive: impl Fn(&mut World) + 'static) {
        let is_barred = self.machines[to]
            .policy
            .revocations
            .contains(&users::NAMES.node(&self.machines[from].holder.node));
        let is_lost = self.rng.f64() < self.network.loss || self.network.cuts.contains(&(from, to));
        if from != to && (is_barred || is_lost) {
            return;
        }
        let arrive = Rc::new(arrive);
        for _ in 0..=u8::from(self.rng.f64() < self.network.repeats) {
            let (arrive, delay) = (arrive.clone(), self.up_to(self.network.max_delay));
            self.later(to, delay, move |world| {
                world.machines[to].received_bytes += bytes;
                arrive(world);
            });
        }
    }

    /// Sends a request. `then` gets the first answer, or `None` if there is none within `patience`.
    pub fn call<T: Clone + 'static>(
        &mut self,
        (from, to): (usize, usize),
        bytes: usize,
        patience: Duration,
        serve: impl Fn(&mut World, Respond<T>) + 'static,
        then: impl FnOnce(&mut World, Option<T>) + 'static,
    ) {
        let (waiting, life) = (Rc::new(RefCell::new(Some(then))), self.machines[from].life);
        let finish = move |world: &mut World, answer: Option<T>| {
            let then = waiting.borrow_mut().take_if(|_| world.machines[from].life == life);
            then.into_iter().for_each(|then| then(world, answer.clone()));
        };
        let time_out = finish.clone();
        self.later(from, patience, move |world| time_out(world, None));
        self.send(from, to, bytes, move |world| {
            let finish = finish.clone();
            let respond = move |world: &mut World, answer: T, bytes| {
                world.send(to, from, bytes, move |world| finish(world, Some(answer.clone())));
            };
            serve(world, Box::new(respond));
        });
    }

    pub fn run_for(&mut self, span: Duration) -> Result<(), String> {
        let end = self.now + span;
        while self.violation.is_none()
            && let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= end)
        {
            let ((at, _), event) = entry.remove_entry();
            self.now = at;
            event(self, ());
            *self.counts.entry("step").or_default() += 1;
        }
        match &self.violation {
            Some(violation) => Err(format!("{violation}, at {:.3} s", self.elapsed().as_secs_f64())),
            None => {
                self.now = end;
                Ok(())
            }
        }
    }
}
