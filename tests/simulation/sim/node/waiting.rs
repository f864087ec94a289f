//! Waiting for a change in a node's state.

use std::time::Duration;

use hydra_protocol::Refusal;

use super::super::world::{Then, World};

/// How long a request is kept waiting before it is told to ask again.
pub const MAX_WAIT: Duration = Duration::from_millis(700);

pub struct Waiter {
    condition: Box<dyn Fn(&World) -> bool>,
    then: Then<bool>,
}

impl World {
    /// Waits until `condition` holds after a step of the node `at`. `then` is told whether it did within `limit`.
    pub(super) fn wait_until(
        &mut self,
        at: usize,
        limit: Duration,
        condition: impl Fn(&World) -> bool + 'static,
        then: impl FnOnce(&mut World, bool) + 'static,
    ) {
        if condition(self) {
            return then(self, true);
        }
        let (id, waiter) = (self.new_id(), Waiter { condition: Box::new(condition), then: Box::new(then) });
        self.machines[at].tasks.waiters.insert(id, waiter);
        self.later(at, limit, move |world| {
            if let Some(waiter) = world.machines[at].tasks.waiters.remove(&id) {
                (waiter.then)(world, false);
            }
        });
    }

    /// Waits a moment for a problem with the view that is passing, and says whether the node may answer.
    pub fn wait_until_ready(
        &mut self,
        at: usize,
        then: impl FnOnce(&mut World, Result<(), Refusal>) + 'static,
    ) {
        let problem = move |world: &World| world.core(at).view_problem(world.now);
        let is_settled = move |world: &World| problem(world).is_none_or(|problem| !problem.is_passing);
        self.wait_until(at, MAX_WAIT, is_settled, move |world, _| {
            let readiness = problem(world).map_or(Ok(()), |problem| Err(problem.into()));
            then(world, readiness);
        });
    }

    /// Returns false if no waiter's condition holds.
    pub(super) fn wake_one_waiter(&mut self, at: usize) -> bool {
        let mut waiters = self.machines[at].tasks.waiters.iter();
        let due = waiters.find(|(_, waiter)| (waiter.condition)(self)).map(|(id, _)| *id);
        let Some(waiter) = due.and_then(|id| self.machines[at].tasks.waiters.remove(&id)) else {
            return false;
        };
        (waiter.then)(self, true);
        true
    }
}
