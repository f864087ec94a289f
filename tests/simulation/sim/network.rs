//! Packets that arrive late, twice or never, and requests made of them.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use hydra_protocol::{Refusal, Status};

use super::statements::NAMES;
use super::world::{Then, World};

/// Sends the answer to a request. The last argument is the answer's size in bytes.
pub type Respond<T> = Box<dyn FnOnce(&mut World, Result<T, Refusal>, usize)>;
type Serve<T> = Rc<dyn Fn(&mut World, Respond<T>)>;

pub struct Network {
    /// The share of packets that are lost.
    pub loss: f64,
    /// The share of packets that arrive twice.
    pub repeats: f64,
    pub max_delay: Duration,
    /// Sender and receiver, for each direction that is blocked.
    pub cuts: BTreeSet<(usize, usize)>,
}

impl Network {
    pub fn reliable(max_delay: Duration) -> Self {
        Self { loss: 0.0, repeats: 0.0, max_delay, cuts: BTreeSet::new() }
    }
}

/// A request from one machine to another, or to itself.
#[derive(Clone, Copy)]
pub struct Request {
    pub from: usize,
    pub to: usize,
    pub bytes: usize,
    pub timeout: Duration,
}

impl Request {
    /// A request whose size is not counted.
    pub fn new(from: usize, to: usize, timeout: Duration) -> Self {
        Self { from, to, bytes: 0, timeout }
    }
}

impl World {
    /// Sends one packet.
    pub fn send(&mut self, from: usize, to: usize, bytes: usize, arrive: impl Fn(&mut World) + 'static) {
        let revocations = &self.machines[to].policy.revocations;
        let is_barred = !revocations.is_empty() && revocations.contains(&NAMES.node(&self.name_of(from)));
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

    /// Sends a request once. `then` gets the first answer, or NODE_DISCONNECT if none comes in time.
    pub fn call<T: Clone + 'static>(
        &mut self,
        Request { from, to, bytes, timeout }: Request,
        serve: impl Fn(&mut World, Respond<T>) + 'static,
        then: impl FnOnce(&mut World, Result<T, Refusal>) + 'static,
    ) {
        let (waiting, starts) = (Rc::new(RefCell::new(Some(then))), self.machines[from].starts);
        let take_waiting =
            move |world: &World| waiting.borrow_mut().take_if(|_| world.machines[from].starts == starts);
        let take_at_timeout = take_waiting.clone();
        self.later(from, timeout, move |world| {
            if let Some(then) = take_at_timeout(world) {
                then(world, Err(Status::NodeDisconnect.because("no answer")));
            }
        });
        self.send(from, to, bytes, move |world| {
            let take_waiting = take_waiting.clone();
            let respond = move |world: &mut World, answer: Result<T, Refusal>, bytes| {
                world.send(to, from, bytes, move |world| {
                    if let Some(then) = take_waiting(world) {
                        then(world, answer.clone());
                    }
                });
            };
            serve(world, Box::new(respond));
        });
    }

    /// Like [`Self::call`], but asks again after STAND_BY or FETCHING, and takes an OK as a sign of life.
    pub fn ask<T: Clone + 'static>(
        &mut self,
        request: Request,
        serve: impl Fn(&mut World, Respond<T>) + 'static,
        then: impl FnOnce(&mut World, Result<T, Refusal>) + 'static,
    ) {
        self.ask_until_final(request, Rc::new(serve), Box::new(then));
    }

    /// Runs `ask` for all of `machines` at once. `then` gets their answers, in the same order.
    pub fn ask_all<T: Clone + 'static>(
        &mut self,
        machines: Vec<usize>,
        ask: impl Fn(&mut World, usize, Then<Result<T, Refusal>>),
        then: impl FnOnce(&mut World, Vec<Result<T, Refusal>>) + 'static,
    ) {
        if machines.is_empty() {
            return then(self, Vec::new());
        }
        let gathering = Rc::new(RefCell::new((vec![None; machines.len()], then)));
        for (place, machine) in machines.into_iter().enumerate() {
            let gathering = gathering.clone();
            let gather = move |world: &mut World, answer| {
                gathering.borrow_mut().0[place] = Some(answer);
                // The last to answer has the only reference that is left.
                if let Some((answers, then)) = Rc::into_inner(gathering).map(RefCell::into_inner) {
                    then(world, answers.into_iter().flatten().collect());
                }
            };
            ask(self, machine, Box::new(gather));
        }
    }

    fn ask_until_final<T: Clone + 'static>(
        &mut self,
        request: Request,
        serve: Serve<T>,
        then: Then<Result<T, Refusal>>,
    ) {
        let serve_again = serve.clone();
        let handle_answer = move |world: &mut World, answer: Result<T, Refusal>| {
            if matches!(answer, Err(Refusal { status: Status::StandBy | Status::Fetching, .. })) {
                return world.ask_until_final(request, serve_again, then);
            }
            if answer.is_ok() {
                let peer = world.name_of(request.to);
                world.update(request.from, |core, now| core.handle_sign_of_life(now, &peer));
            }
            then(world, answer);
        };
        self.call(request, move |world, respond| serve(world, respond), handle_answer);
    }
}
