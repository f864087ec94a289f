//! Dropping a copy that is one too many, and confirming a copy to another node.

use std::time::Duration;

use hydra_node::decide::trim::TrimStep;
use hydra_protocol::Refusal;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionKey;

use super::super::disk::Health;
use super::super::network::{Request, Respond};
use super::super::world::World;

const TIMEOUT: Duration = Duration::from_secs(2);
/// How long it may take to find every chunk of a version in the index.
const MAX_LOOK_UP_TIME: Duration = Duration::from_millis(300);

impl World {
    pub(super) fn trim(&mut self, at: usize, key: VersionKey, witnesses: Vec<Holder>) {
        self.truth.handle_trim_begun(at, &key);
        let witnesses = witnesses.iter().map(|witness| self.index_of(&witness.node)).collect();
        let asked = key.clone();
        let ask = move |world: &mut World, witness, then| {
            let asked = asked.clone();
            let serve = move |world: &mut World, respond| world.confirm(witness, at, asked.clone(), respond);
            world.ask(Request::new(at, witness, TIMEOUT), serve, then);
        };
        self.ask_all(witnesses, ask, move |world, answers| {
            let step = world.core(at).trim_step_after_confirmations(&key, answers.iter().flatten().count());
            world.continue_trim(at, key, step);
        });
    }

    fn continue_trim(&mut self, at: usize, key: VersionKey, step: TrimStep) {
        match step {
            TrimStep::Log { record, pause } => self.later(at, pause, move |world| {
                world.publish(at, vec![*record.clone()], move |world, logged| {
                    let step = world.core(at).trim_step_after_write(&key, &record, logged.is_ok());
                    world.continue_trim(at, key, step);
                });
            }),
            TrimStep::Finish { is_dropped } => {
                if is_dropped {
                    self.note("trim", at, &key.name);
                    self.check_trim(at, &key);
                }
                self.update(at, |core, now| core.handle_task_finished(now, key, is_dropped));
            }
        }
    }

    fn confirm(&mut self, at: usize, asker: usize, key: VersionKey, respond: Respond<()>) {
        if let Err(refusal) = self.check_may_confirm(at, &key, true) {
            return respond(self, Err(refusal), 0);
        }
        let has_chunks = self.machines[at].disk.written.chunks.contains(&key);
        let look_up = self.up_to(MAX_LOOK_UP_TIME);
        self.later(at, look_up, move |world| {
            let answer = world.check_may_confirm(at, &key, has_chunks);
            if answer.is_ok() {
                world.note_confirmation(at, asker, &key);
            }
            respond(world, answer, 0);
        });
    }

    fn check_may_confirm(&self, at: usize, key: &VersionKey, has_chunks: bool) -> Result<(), Refusal> {
        self.core(at).check_may_confirm(key, has_chunks && self.machines[at].disk.health != Health::Failed)
    }
}
