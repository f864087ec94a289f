//! Serving chunks from the store.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::face::Request;
use hydra_ndn::fetch;
use hydra_ndn::packet::NackReason;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::proof::Challenge;
use prometheus::IntCounter;
use tokio::sync::mpsc;

use super::site_relay::SiteRelay;
use crate::services::disk::Disk;
use crate::services::proofs::Proofs;

const MAX_QUEUED: usize = 8192;
/// The most that is answered in one trip to the disk.
const BATCH: usize = 128;
const BATCH_BYTES: usize = 1 << 20;
/// Limits the trips at once, over all connections. Each takes a thread, for which the allocator keeps about 8 MiB.
static TRIPS: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(4);

#[derive(Clone)]
pub(super) struct ChunkServer {
    pub disk: Disk,
    pub proofs: Arc<Proofs>,
    pub sent_bytes: IntCounter,
    /// The part of `sent_bytes` that left by the direct face.
    pub direct_bytes: IntCounter,
}

/// One connection's waiting Interests for chunks. Each has its own, so a slow reader holds up no other.
pub(super) struct Queue(mpsc::Sender<(ChunkId, Request)>);

impl Queue {
    /// An Interest for a chunk that the store lacks is offered to `relay`.
    pub fn start(server: ChunkServer, relay: SiteRelay) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        tokio::spawn(serve(server, relay, receiver));
        Self(sender)
    }

    pub fn push(&self, id: ChunkId, request: Request) {
        if let Err(refused) = self.0.try_send((id, request)) {
            refused.into_inner().1.nack(NackReason::Congestion);
        }
    }
}

async fn serve(server: ChunkServer, relay: SiteRelay, mut queue: mpsc::Receiver<(ChunkId, Request)>) {
    // A chunk's segments are asked for one after another, so it is read once for all of them. Each challenge gets a
    // read of its own.
    let mut last: Option<((ChunkId, Option<Challenge>), Bytes)> = None;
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
        let _permit = TRIPS.acquire().await;
        waiting.push_front(first);
        let room = BATCH - waiting.len();
        waiting.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(room));
        let proofs = server.proofs.clone();
        let served = server.disk.run(move |store| {
            // A reader spreads its chunks over the holders, so the system's own read-ahead would read many that
            // other holders serve.
            let mut previous = last.as_ref().map(|((id, _), _)| *id);
            let new = waiting.range(prefetched..).map(|(id, _)| *id);
            new.filter(|id| previous.replace(*id) != Some(*id)).for_each(|id| store.prefetch(id));
            let (mut bytes, mut lacking) = (0, Vec::new());
            while bytes < BATCH_BYTES
                && let Some((id, request)) = waiting.pop_front()
            {
                let challenge = Challenge::in_name(&request.interest.name);
                if last.as_ref().is_none_or(|(held, _)| *held != (id, challenge)) {
                    let read = if challenge.is_some() { proofs.read(id) } else { store.chunk(id) };
                    let read = read.inspect_err(|cause| tracing::error!(%cause, "cannot read a chunk"));
                    last = read.ok().flatten().map(|bytes| ((id, challenge), bytes));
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
        server.sent_bytes.inc_by(bytes as u64);
        if face.is_wide() {
            server.direct_bytes.inc_by(bytes as u64);
        }
        let not_relayed = lacking.into_iter().filter_map(|request| relay.take(request));
        not_relayed.for_each(|request| _ = fetch::serve(request, None));
    }
}
