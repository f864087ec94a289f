//! Serving chunks: from the store, and from the bodies of recent large replies.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::face::Request;
use hydra_ndn::fetch;
use hydra_ndn::packet::NackReason;
use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef, MAX_CHUNK_LEN};
use hydra_protocol::{Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::site_relay::SiteRelay;
use crate::node::Node;

const MAX_QUEUED: usize = 8192;
/// The most that is answered in one trip to the disk.
const BATCH: usize = 128;
const BATCH_BYTES: usize = 1 << 20;
const MAX_BODIES_BYTES: usize = 16 << 20;
const MAX_BODIES: usize = 256;

/// One connection's waiting Interests for chunks. Each has its own, so a slow reader holds up no other.
pub(super) struct Queue(mpsc::Sender<(ChunkId, Request)>);

impl Queue {
    /// An Interest for a chunk that the store lacks is offered to `relay`.
    pub fn start(node: Arc<Node>, relay: SiteRelay) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        tokio::spawn(serve(node, relay, receiver));
        Self(sender)
    }

    pub fn push(&self, node: &Node, id: ChunkId, request: Request) {
        if let Some(body) = node.services.bodies.get(id) {
            fetch::serve(request, Some(&body));
            return;
        }
        if let Err(refused) = self.0.try_send((id, request)) {
            refused.into_inner().1.nack(NackReason::Congestion);
        }
    }
}

async fn serve(node: Arc<Node>, relay: SiteRelay, mut queue: mpsc::Receiver<(ChunkId, Request)>) {
    // A chunk's segments are asked for one after another, so it is read once for all of them.
    let mut last: Option<(ChunkId, Bytes)> = None;
    let mut waiting = VecDeque::new();
    loop {
        let prefetched = waiting.len();
        let next = if waiting.is_empty() { queue.recv().await } else { waiting.pop_front() };
        let Some(first) = next else { return };
        let face = first.1.face().clone();
        face.room().await;
        if face.is_closed() {
            return;
        }
        waiting.push_front(first);
        let room = BATCH - waiting.len();
        waiting.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(room));
        let served = node.on_disk(move |store| {
            // A reader takes turns among the holders, so the system's read-ahead would fetch much that others serve.
            let mut previous = last.as_ref().map(|(id, _)| *id);
            let new = waiting.range(prefetched..).map(|(id, _)| *id);
            new.filter(|id| previous.replace(*id) != Some(*id)).for_each(|id| store.prefetch(id));
            let (mut bytes, mut lacking) = (0, Vec::new());
            while bytes < BATCH_BYTES
                && let Some((id, request)) = waiting.pop_front()
            {
                if last.as_ref().is_none_or(|(held, _)| *held != id) {
                    let read =
                        store.chunk(id).inspect_err(|cause| tracing::error!(%cause, "cannot read a chunk"));
                    last = read.ok().flatten().map(|bytes| (id, bytes));
                }
                match &last {
                    Some((_, chunk)) => bytes += fetch::serve(request, Some(chunk)),
                    None => lacking.push(request),
                }
            }
            Ok((waiting, last, bytes, lacking))
        });
        let (bytes, lacking);
        (waiting, last, bytes, lacking) = served.await.unwrap_or_default();
        node.services.sent_bytes.chunks.inc_by(bytes as u64);
        if face.is_wide() {
            node.services.direct_bytes.served.inc_by(bytes as u64);
        }
        let not_relayed = lacking.into_iter().filter_map(|request| relay.take(&node, request));
        not_relayed.for_each(|request| _ = fetch::serve(request, None));
    }
}

/// The latest reply bodies that were too large for their own packet.
#[derive(Default)]
pub(super) struct Bodies(Mutex<VecDeque<Chunk>>);

impl Bodies {
    pub fn keep(&self, body: Bytes) -> Result<ChunkRef, Refusal> {
        if body.len() > MAX_CHUNK_LEN {
            return Err(Status::ResourceLimit.because("the answer is too large"));
        }
        let chunk = Chunk::new(body);
        let reference = chunk.reference();
        let mut bodies = self.0.lock();
        bodies.retain(|kept| kept.reference() != reference);
        bodies.push_back(chunk);
        while bodies.len() > MAX_BODIES
            || bodies.iter().map(|kept| kept.bytes().len()).sum::<usize>() > MAX_BODIES_BYTES
        {
            bodies.pop_front();
        }
        Ok(reference)
    }

    fn get(&self, id: ChunkId) -> Option<Bytes> {
        self.0.lock().iter().rev().find(|kept| kept.reference().id == id).map(|kept| kept.bytes().clone())
    }
}
