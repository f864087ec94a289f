//! Asking for the lock on a name, and keeping it for another node.

use std::time::Duration;

use hydra_node::decide::name_locks::LockRefusal;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::signed::Signed;
use hydra_protocol::{Refusal, Status};

use super::super::network::{Request, Respond};
use super::super::world::World;

/// A coordinator asks again as soon as it hears that a name is locked, so that answer is delayed by this much.
const LOCKED_PAUSE: Duration = Duration::from_millis(50);

impl World {
    pub(super) fn ask_for_lock(
        &mut self,
        request: Request,
        manifest: Signed<Manifest>,
        then: impl FnOnce(&mut World, Result<(), Refusal>) + 'static,
    ) {
        self.ask(
            request,
            move |world, respond| world.serve_lock(request.to, manifest.clone(), respond),
            then,
        );
    }

    fn serve_lock(&mut self, at: usize, manifest: Signed<Manifest>, respond: Respond<()>) {
        let source = self.sources.get(&manifest.key()).cloned();
        let decide = move |world: &mut World| {
            world.update(at, |core, now| core.handle_upload_lock_request(now, &manifest, source.as_ref()))
        };
        match decide(self) {
            Err(LockRefusal::NotReady(_)) => self.wait_until_ready(at, move |world, readiness| {
                let answer = readiness.and_then(|()| Ok(decide(world)?));
                world.answer_lock(at, answer, respond);
            }),
            answer => self.answer_lock(at, answer.map_err(Refusal::from), respond),
        }
    }

    fn answer_lock(&mut self, at: usize, answer: Result<(), Refusal>, respond: Respond<()>) {
        match answer.as_ref().is_err_and(|refusal| refusal.status == Status::StandBy) {
            true => self.later(at, LOCKED_PAUSE, |world| respond(world, answer, 0)),
            false => respond(self, answer, 0),
        }
    }
}
