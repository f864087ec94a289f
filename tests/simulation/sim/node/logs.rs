//! Sync Interests, and reading other nodes' logs.

use std::rc::Rc;
use std::time::Duration;

use hydra_ndn::sync::StateVector;
use hydra_ndn::tlv::Value;
use hydra_node::decide::LogFailure;
use hydra_protocol::group::GroupMessage;
use hydra_protocol::peer::Position;
use hydra_protocol::{Refusal, Status};

use super::super::disk::Write;
use super::super::network::{Request, Respond};
use super::super::world::World;

const TIMEOUT: Duration = Duration::from_secs(1);
const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);
const PAGE_MESSAGES: usize = 16;

/// The next messages of a log, or `None` if they are compacted.
type LogPage = Option<Vec<GroupMessage>>;

impl World {
    pub(super) fn announce(&mut self, at: usize, vector: StateVector) {
        self.longest_vector = self.longest_vector.max(vector.iter().count());
        let peers: Vec<_> =
            self.core(at).membership().members().map(|(name, _)| self.index_of(name)).collect();
        let (bytes, vector) = (vector.encode().len(), Rc::new(vector));
        for peer in peers {
            let vector = vector.clone();
            self.send(at, peer, bytes, move |world| {
                let wall = world.wall(peer);
                world.update(peer, |core, now| core.handle_vector(now, wall, &vector));
            });
        }
    }

    pub(super) fn fetch_log(&mut self, at: usize, from: Position, server: usize) {
        let (machine, server_name) = (&self.machines[at], self.name_of(server));
        // Beyond a gap in this node's own log there may be messages that nobody else has.
        let on_disk = machine.disk.written.messages.get(&(from.author.clone(), from.sequence));
        if let Some(own) = on_disk.filter(|_| from.author == machine.holder).cloned() {
            return self.update(at, |core, now| {
                core.handle_message(now, &own);
                core.handle_log_fetch_outcome(now, &from, server_name, Ok(false));
            });
        }
        let request = Request { bytes: from.to_value().len(), ..Request::new(at, server, TIMEOUT) };
        let asked = from.clone();
        let serve = move |world: &mut World, respond| world.serve_log(server, &asked, respond);
        self.ask(request, serve, move |world, answer| {
            let outcome = match answer {
                Ok(Some(messages)) => world.apply_messages(at, messages).map(|()| false),
                Ok(None) => Ok(true),
                Err(silence) => Err(LogFailure::NotSent(silence.reason)),
            };
            world.update(at, |core, now| core.handle_log_fetch_outcome(now, &from, server_name, outcome));
        });
    }

    /// Asks another node to read a log up to `position`, and to sync it.
    pub(super) fn ask_to_catch_up(
        &mut self,
        request: Request,
        position: Position,
        then: impl FnOnce(&mut World, Result<(), Refusal>) + 'static,
    ) {
        let serve = move |world: &mut World, respond: Respond<()>| {
            let position = position.clone();
            world.update(request.to, |core, _| core.handle_position(&position));
            let has_read = move |world: &World| {
                world.core(request.to).logs().applied(&position.author) >= position.sequence
            };
            world.wait_until(request.to, CATCH_UP_LIMIT, has_read, move |world, is_read| match is_read {
                true => world.sync(request.to, |world, synced| respond(world, synced, 0)),
                false => respond(world, Err(Status::NodeDisconnect.because("cannot read the log")), 0),
            });
        };
        self.ask(request, serve, then);
    }

    fn serve_log(&mut self, at: usize, from: &Position, respond: Respond<LogPage>) {
        let stored = |sequence| self.machines[at].disk.written.messages.get(&(from.author.clone(), sequence));
        let servable = self.core(at).servable(from);
        let page: LogPage =
            servable.map(|range| range.take(PAGE_MESSAGES).map_while(stored).cloned().collect());
        let bytes = page.iter().flatten().map(|message| message.to_value().len()).sum();
        respond(self, Ok(page), bytes);
    }

    /// Writes and applies messages, and stops at the first that the disk refuses.
    pub fn apply_messages(&mut self, at: usize, messages: Vec<GroupMessage>) -> Result<(), LogFailure> {
        for message in messages {
            let written = self.machines[at].disk.write(Write::Message(message.clone()));
            written.map_err(|refusal| LogFailure::NotTaken(refusal.reason))?;
            self.update(at, |core, now| core.handle_message(now, &message));
        }
        Ok(())
    }
}
