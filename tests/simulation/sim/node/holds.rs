//! Having the holders of a spread version's extents keep them, and checking that enough of them do.

use std::time::{Duration, Instant};

use hydra_node::decide::spread::ExtentCheck;
use hydra_protocol::extent::Hold;
use hydra_protocol::peer::Position;
use hydra_protocol::{Refusal, Status};

use super::super::network::{Request, Respond};
use super::super::world::{Then, World};
use super::waiting::MAX_WAIT;

const TIMEOUT: Duration = Duration::from_millis(1200);
/// How long the check is repeated before the version is published, and after.
const WAIT_BEFORE: Duration = Duration::from_secs(10);
const WAIT_AFTER: Duration = Duration::from_secs(30);
const CATCH_UP_LIMIT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// A check that the coordinator `at` repeats until it passes or the deadline has come.
struct Attempt {
    at: usize,
    extents: ExtentCheck,
    hold: Hold,
    required: usize,
    deadline: Instant,
}

impl World {
    pub(super) fn hold_before_publishing(
        &mut self,
        at: usize,
        extents: ExtentCheck,
        then: impl FnOnce(&mut World, Result<(), Refusal>) + 'static,
    ) {
        let (hold, required) = (extents.hold_before(), self.core(at).copies_before_publishing());
        let attempt = Attempt { at, extents, hold, required, deadline: self.now + WAIT_BEFORE };
        self.hold_and_check(attempt, Box::new(then));
    }

    pub(super) fn hold_after_publishing(
        &mut self,
        at: usize,
        extents: ExtentCheck,
        announced_at: Option<Position>,
        required: usize,
        then: impl FnOnce(&mut World, Result<(), Refusal>) + 'static,
    ) {
        let hold = extents.hold_after(announced_at);
        let attempt = Attempt { at, extents, hold, required, deadline: self.now + WAIT_AFTER };
        self.hold_and_check(attempt, Box::new(then));
    }

    /// Sends `hold` to every live node. `then` gets the ends of the logs of those that agree.
    pub fn send_hold(
        &mut self,
        at: usize,
        hold: Hold,
        then: impl FnOnce(&mut World, Vec<Position>) + 'static,
    ) {
        let members = self.core(at).member_list(self.now).seats.into_iter();
        let live: Vec<_> = members.filter(|member| member.alive).map(|member| member.holder).collect();
        let ask = move |world: &mut World, holder, then| {
            let hold = hold.clone();
            let serve = move |world: &mut World, respond| world.serve_hold(holder, hold.clone(), respond);
            world.ask(Request::new(at, holder, TIMEOUT), serve, then);
        };
        let machines = live.iter().map(|holder| self.index_of(&holder.node)).collect();
        self.ask_all(machines, ask, move |world, answers| {
            let answers = answers.into_iter().zip(live);
            then(
                world,
                answers.filter_map(|(end, asked)| end.ok().filter(|end| end.author == asked)).collect(),
            );
        });
    }

    fn hold_and_check(&mut self, attempt: Attempt, then: Then<Result<(), Refusal>>) {
        let at = attempt.at;
        let has_read =
            move |world: &World, end: &Position| world.core(at).logs().applied(&end.author) >= end.sequence;
        self.send_hold(at, attempt.hold.clone(), move |world, ends| {
            world.update(at, |core, _| ends.iter().for_each(|end| core.handle_position(end)));
            let awaited = ends.clone();
            let has_read_all = move |world: &World| awaited.iter().all(|end| has_read(world, end));
            world.wait_until(at, CATCH_UP_LIMIT, has_read_all, move |world, _| {
                let answered: Vec<_> =
                    ends.into_iter().filter(|end| has_read(world, end)).map(|end| end.author).collect();
                match attempt.extents.check(world.core(at).view(), &answered, attempt.required) {
                    Err(Refusal { status: Status::NotFound, .. }) if world.now < attempt.deadline => {
                        world.later(at, RETRY_PAUSE, move |world| world.hold_and_check(attempt, then));
                    }
                    outcome => then(world, outcome.map(drop)),
                }
            });
        });
    }

    fn serve_hold(&mut self, at: usize, hold: Hold, respond: Respond<Position>) {
        self.update(at, |core, _| {
            hold.announced_at.iter().for_each(|position| core.handle_position(position))
        });
        let awaited = hold.clone();
        let is_ready = move |world: &World| world.core(at).is_ready_for_hold(&awaited);
        self.wait_until(at, MAX_WAIT, is_ready, move |world, _| {
            match world.update(at, |core, now| core.handle_hold(now, &hold)) {
                Ok(end) if hold.published.is_some() => {
                    world.sync(at, move |world, synced| respond(world, synced.map(|()| end), 0));
                }
                answer => respond(world, answer, 0),
            }
        });
    }
}
