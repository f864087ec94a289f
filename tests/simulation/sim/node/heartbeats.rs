//! Exchanging heartbeats.

use std::time::Duration;

use hydra_ndn::tlv::Value;
use hydra_node::decide::membership::Heard;
use hydra_protocol::features::Support;
use hydra_protocol::heartbeat::Heartbeat;

use super::super::network::{Request, Respond};
use super::super::statements::{NAMES, node_certificate};
use super::super::world::World;

const TIMEOUT: Duration = Duration::from_secs(1);
/// The first machines are in every node's configuration. A node hears of the rest through introductions.
const CONFIGURED_PEERS: usize = 8;

impl World {
    pub(super) fn probe(&mut self, at: usize, peer: usize) {
        self.exchange_heartbeats(at, peer, move |world| {
            let name = world.name_of(peer);
            world.update(at, |core, now| core.handle_heartbeat_silence(now, &name));
        });
    }

    /// Tries one of the configured peers, unless it has been heard from.
    pub(super) fn greet(&mut self, at: usize) {
        let peer = self.rng.usize(..self.machines.len().min(CONFIGURED_PEERS));
        let known = self.core(at).membership().get(&self.name_of(peer));
        if peer != at && known.is_none_or(|member| member.heard.is_none()) {
            self.exchange_heartbeats(at, peer, |_| {});
        }
    }

    fn exchange_heartbeats(&mut self, at: usize, peer: usize, on_silence: impl FnOnce(&mut World) + 'static) {
        let (ours, me) = (self.core(at).heartbeat(), self.name_of(at));
        let request = Request { bytes: ours.to_value().len(), ..Request::new(at, peer, TIMEOUT) };
        let serve = move |world: &mut World, respond: Respond<(Heartbeat, Option<u64>)>| match world
            .update(peer, |core, now| core.handle_heartbeat_request(now, &me, &ours))
        {
            Ok(theirs) => {
                let (bytes, capacity) = (theirs.to_value().len(), world.core(peer).capacity());
                respond(world, Ok((theirs, capacity)), bytes);
            }
            Err(refusal) => world.violate(format!("a restart was taken for a clone: {refusal}")),
        };
        self.call(request, serve, move |world, answer| {
            let name = world.name_of(peer);
            let is_revoked = world.machines[at].policy.revocations.contains(&NAMES.node(&name));
            let Some((heartbeat, capacity)) = answer.ok().filter(|_| !is_revoked) else {
                return on_silence(world);
            };
            let heard = Heard { at: world.now, heartbeat, certificate: node_certificate(&name) };
            let is_first_release = world.has_first_release_nodes && peer % 3 == 2;
            let support = if is_first_release { Support::default() } else { Support::own() };
            world.update(at, |core, _| {
                core.handle_heartbeat_answer_with(&name, heard, support);
                capacity.filter(|_| !is_first_release).inspect(|bytes| core.handle_capacity(&name, *bytes));
            });
        });
    }
}
