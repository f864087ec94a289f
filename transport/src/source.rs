//! One node as a source of chunks.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hydra_ndn::Interest;
use hydra_ndn::face::ExpressError;
use hydra_ndn::fetch::FetchError;
use hydra_ndn::packet::NackReason;
use hydra_protocol::Names;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::names::Service;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Peer;

pub(crate) struct Source {
    pub peer: Arc<Peer>,
    /// Why this source is not being used, or `None` while it works.
    pub failure: Mutex<Option<ExpressError>>,
    outstanding: AtomicUsize,
}

/// Why one source did not supply one chunk.
pub(crate) enum SourceError {
    Down(ExpressError),
    /// The node answered, but not with this chunk.
    NotSupplied(&'static str),
}

/// Counts one chunk as outstanding until its fetch ends or is dropped.
struct Outstanding<'a>(&'a AtomicUsize);

impl Drop for Outstanding<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Source {
    pub fn new(peer: Arc<Peer>) -> Arc<Self> {
        Arc::new(Self { peer, failure: Mutex::default(), outstanding: AtomicUsize::new(0) })
    }

    pub fn is_up(&self) -> bool {
        self.failure.lock().is_none()
    }

    /// The node's response time when it is idle, or `None` before its first answer.
    pub fn round_trip(&self) -> Option<Duration> {
        self.peer.latency.lock().round_trip
    }

    /// How long a chunk would take if it were requested now.
    pub fn expected(&self) -> Duration {
        self.peer.latency.lock().expected(self.outstanding.load(Ordering::Relaxed))
    }

    /// Fetches and verifies one chunk.
    ///
    /// With `from_cache`, the Interest has the chunk's shared name and the node as a forwarding hint, so any
    /// cache on the path may answer. Otherwise it has a name under the node's own prefix. Forwarders ignore
    /// hints when they match Interests, so only the second name gets past a poisoned cache, or past a pending
    /// Interest that was sent to a dead holder.
    pub async fn fetch(
        &self,
        names: &Names,
        wanted: ChunkRef,
        from_cache: bool,
    ) -> Result<Chunk, SourceError> {
        let (node, service) = (self.peer.name(), Service::Chunk(wanted.id));
        let mut template;
        if from_cache {
            template = Interest::new(names.service(&service));
            template.forwarding_hint = vec![names.node(node)];
        } else {
            template = Interest::new(names.service_at(node, &service));
        }
        let (queued, started) = (self.outstanding.fetch_add(1, Ordering::Relaxed), Instant::now());
        let outstanding = Outstanding(&self.outstanding);
        let (answer, took) = (self.peer.object(template, wanted.len as usize).await, started.elapsed());
        drop(outstanding);
        const WRONG: SourceError = SourceError::NotSupplied("it sent bytes that do not match the manifest");
        let answer = match answer {
            Ok(bytes) => Chunk::verify(wanted, bytes).ok_or(WRONG),
            Err(FetchError::WrongSize) => Err(WRONG),
            Err(FetchError::Unanswered(ExpressError::Nack(NackReason::Unspecified))) => {
                Err(SourceError::NotSupplied("it lacks a chunk, or its copy is damaged"))
            }
            Err(FetchError::Unanswered(cause)) => return Err(SourceError::Down(cause)),
        };
        self.peer.latency.lock().add(took, queued);
        answer
    }
}
