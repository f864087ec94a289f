//! Signing and sending the reply to a command or a query.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::Name;
use hydra_ndn::face::Request;
use hydra_ndn::packet::{MAX_PACKET_LEN, NackReason};
use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef, MAX_CHUNK_LEN};
use hydra_protocol::reply::{MAX_INLINE_BODY, Reply};
use hydra_protocol::session::SessionKey;
use hydra_protocol::signed::Signed;
use hydra_protocol::{NodeName, Refusal, Status};
use parking_lot::Mutex;

use crate::services::credentials::Credentials;

/// On a direct face a body of this size stays in its reply, which saves a round trip for most pages of a log.
const MAX_DIRECT_INLINE_BODY: usize = 32 << 10;
const MAX_BODIES_BYTES: usize = 16 << 20;
const MAX_BODIES: usize = 256;

pub(super) struct Replies {
    me: NodeName,
    credentials: Arc<Credentials>,
    /// The latest bodies that were too large for their reply's packet. The asker fetches each as a chunk.
    large_bodies: Mutex<VecDeque<Chunk>>,
}

impl Replies {
    pub fn new(me: NodeName, credentials: Arc<Credentials>) -> Self {
        Self { me, credentials, large_bodies: Mutex::default() }
    }

    /// Sends the reply in a session.
    pub fn send_in(&self, session: &SessionKey, request: Request, outcome: Result<Bytes, Refusal>) {
        let max_inline = if request.face().is_wide() { MAX_DIRECT_INLINE_BODY } else { MAX_INLINE_BODY };
        let reply = session.reply(request.interest.name.clone(), &self.reply(&request, outcome, max_inline));
        request.reply(reply);
    }

    /// Sends a signed reply.
    pub fn send(&self, request: Request, outcome: Result<Bytes, Refusal>) {
        let reply = self.reply(&request, outcome, MAX_INLINE_BODY);
        let signed = Signed::new(request.interest.name.clone(), reply, &self.credentials.identity());
        if signed.data().wire().len() > MAX_PACKET_LEN {
            return request.nack(NackReason::Unspecified);
        }
        request.reply(signed.data());
    }

    /// Turns down an Interest that no service recognised. If it has parameters and is meant for this node, it is a
    /// command or a query of a later release. It then gets a signed refusal, so that this node is not taken for dead.
    pub fn turn_down(&self, request: Request) {
        let (names, name) = (self.credentials.names(), &request.interest.name);
        let is_for_others = |rest: &Name| {
            rest.get(0).is_none_or(|first| first.is_keyword("nodes") || first.is("NOC") || first.is("CA"))
        };
        let rest = name.strip_prefix(&names.node(&self.me)).or_else(|| name.strip_prefix(names.prefix()));
        match rest.filter(|rest| request.interest.parameters().is_some() && !is_for_others(rest)) {
            Some(rest) if self.credentials.are_valid() => {
                let refusal = Refusal::unsupported(&self.me, format_args!("request {}", rest.parent()));
                self.send(request, Err(refusal));
            }
            _ => request.nack(NackReason::NoRoute),
        }
    }

    /// The body of a recent reply, if `id` is one.
    pub fn large_body(&self, id: ChunkId) -> Option<Bytes> {
        self.large_bodies
            .lock()
            .iter()
            .rev()
            .find(|kept| kept.reference().id == id)
            .map(|kept| kept.bytes().clone())
    }

    fn reply(&self, request: &Request, outcome: Result<Bytes, Refusal>, max_inline: usize) -> Reply {
        outcome.and_then(|body| self.success(body, max_inline)).unwrap_or_else(|refusal| {
            tracing::debug!(name = %request.interest.name, %refusal, "did not answer OK");
            refusal.into()
        })
    }

    fn success(&self, body: Bytes, max_inline: usize) -> Result<Reply, Refusal> {
        let reply = Reply { status: Status::Ok, reason: None, body: None, body_chunk: None };
        if body.len() <= max_inline {
            return Ok(Reply { body: Some(body), ..reply });
        }
        Ok(Reply { body_chunk: Some(self.keep_large_body(body)?), ..reply })
    }

    fn keep_large_body(&self, body: Bytes) -> Result<ChunkRef, Refusal> {
        if body.len() > MAX_CHUNK_LEN {
            return Err(Status::ResourceLimit.because("the answer is too large"));
        }
        let chunk = Chunk::new(body);
        let reference = chunk.reference();
        let mut bodies = self.large_bodies.lock();
        bodies.retain(|kept| kept.reference() != reference);
        bodies.push_back(chunk);
        while bodies.len() > MAX_BODIES
            || bodies.iter().map(|kept| kept.bytes().len()).sum::<usize>() > MAX_BODIES_BYTES
        {
            bodies.pop_front();
        }
        Ok(reference)
    }
}
