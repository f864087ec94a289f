//! Serving chunks in segments: from the store, and from the bodies of recent large replies.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::face::Request;
use hydra_ndn::fetch;
use hydra_ndn::packet::NackReason;
use hydra_ndn::tlv::types;
use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef, MAX_CHUNK_LEN};
use hydra_protocol::{Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::node::Node;

const MAX_QUEUED: usize = 8192;
/// Interests that are answered in one trip to the disk: about a mebibyte.
const BATCH: usize = 128;
const MAX_BODIES_BYTES: usize = 16 << 20;
const MAX_BODIES: usize = 256;

/// Answers `request` with its segment of `object`, or with a Nack, which no cache keeps.
pub(super) fn reply_with_segment(request: Request, object: Option<&Bytes>) {
    match object.and_then(|object| fetch::segment(&request.interest.name, object)) {
        Some(segment) => request.reply(segment.unsigned()),
        None => request.nack(NackReason::Unspecified),
    }
}

/// One connection's waiting Interests for chunks. Each has its own, so a slow reader holds up no other.
pub(super) struct Queue(mpsc::Sender<(ChunkId, Request)>);

impl Queue {
    pub fn start(node: Arc<Node>) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        tokio::spawn(serve(node, receiver));
        Self(sender)
    }

    pub fn push(&self, node: &Node, id: ChunkId, request: Request) {
        if let Some(body) = node.services.bodies.get(id) {
            return reply_with_segment(request, Some(&body));
        }
        if let Err(refused) = self.0.try_send((id, request)) {
            refused.into_inner().1.nack(NackReason::Congestion);
        }
    }
}

async fn serve(node: Arc<Node>, mut queue: mpsc::Receiver<(ChunkId, Request)>) {
    // A chunk's segments are asked for one after another, so it is read once for all of them.
    let mut last: Option<(ChunkId, Bytes)> = None;
    loop {
        let mut batch = Vec::new();
        queue.recv_many(&mut batch, BATCH).await;
        let Some((_, first)) = batch.first() else { return };
        first.face().room().await;
        if first.face().is_closed() {
            return;
        }
        let sent_bytes = node.services.sent_bytes.chunks.clone();
        let served = node.on_disk(move |store| {
            for (id, request) in batch {
                if last.as_ref().is_none_or(|(held, _)| *held != id) {
                    let read =
                        store.chunk(id).inspect_err(|cause| tracing::error!(%cause, "cannot read a chunk"));
                    last = read.ok().flatten().map(|bytes| (id, bytes));
                }
                let segment =
                    last.as_ref().zip(request.interest.name.last().and_then(|c| c.number(types::SEGMENT)));
                sent_bytes.inc_by(segment.map_or(0, |((_, chunk), number)| segment_len(chunk, number)));
                reply_with_segment(request, last.as_ref().map(|(_, bytes)| bytes));
            }
            Ok(last)
        });
        last = served.await.unwrap_or_default();
    }
}

fn segment_len(chunk: &Bytes, number: u64) -> u64 {
    let full = fetch::SEGMENT_LEN as u64;
    (chunk.len() as u64).saturating_sub(number.saturating_mul(full)).min(full)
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
