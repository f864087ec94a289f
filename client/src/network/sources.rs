//! Fetching chunks from all of a file's holders at once.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use hydra_ndn::Interest;
use hydra_ndn::face::ExpressError;
use hydra_ndn::fetch::FetchError;
use hydra_ndn::packet::NackReason;
use hydra_protocol::NodeName;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::names::Service;
use hydra_protocol::query::Contact;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Network, Peer};

const PROBE_PAUSE: Duration = Duration::from_millis(500);

/// No holder supplied a chunk; the message says what each one did.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", describe(.0))]
pub struct Unavailable(Vec<(NodeName, String)>);

fn describe(failures: &[(NodeName, String)]) -> String {
    match failures.iter().map(|(node, what)| format!("{node}: {what}")).collect::<Vec<_>>().join("; ") {
        none if none.is_empty() => "no node that holds it is alive".into(),
        each => format!("no holder can supply it ({each})"),
    }
}

/// The holders of one file. Each chunk goes to the one with the least outstanding, so faster
/// holders get more; one that fails is left out until it answers a probe.
pub struct Sources {
    network: Arc<Network>,
    patience: Duration,
    holders: Mutex<Vec<Arc<Source>>>,
    last_chunk_at: Mutex<Instant>,
    changed: Notify,
}

struct Source {
    peer: Arc<Peer>,
    outstanding: AtomicUsize,
    failure: Mutex<Option<ExpressError>>,
}

/// What went wrong with one holder and one chunk.
enum Miss {
    Down(ExpressError),
    /// The holder answered, but not with this chunk.
    Useless(&'static str),
}

impl Sources {
    /// Gives up once no chunk has come from anyone for `patience`.
    pub fn new(network: Arc<Network>, holders: &[Contact], patience: Duration) -> Arc<Self> {
        let (last_chunk_at, changed) = (Mutex::new(Instant::now()), Notify::new());
        let sources = Arc::new(Self { network, patience, holders: Mutex::default(), last_chunk_at, changed });
        sources.add(holders);
        sources
    }

    /// Adds holders, or takes their new addresses.
    pub fn add(&self, contacts: &[Contact]) {
        let mut holders = self.holders.lock();
        for peer in contacts.iter().map(|contact| self.network.peer(contact)) {
            if !holders.iter().any(|source| Arc::ptr_eq(&source.peer, &peer)) {
                holders.retain(|source| source.peer.name() != peer.name());
                holders.push(Arc::new(Source {
                    peer,
                    outstanding: AtomicUsize::new(0),
                    failure: Mutex::default(),
                }));
            }
        }
        // Many small fetches would otherwise all begin at the same holder.
        fastrand::shuffle(&mut holders);
        self.changed.notify_waiters();
    }

    /// Whether every holder has failed and not yet come back.
    pub fn all_down(&self) -> bool {
        self.holders.lock().iter().all(|source| source.failure.lock().is_some())
    }

    /// Fetches and verifies one chunk.
    pub async fn chunk(self: &Arc<Self>, wanted: ChunkRef) -> Result<Chunk, Unavailable> {
        let mut useless: Vec<(NodeName, String)> = Vec::new();
        let (started, mut from_cache) = (Instant::now(), true);
        loop {
            let changed = self.changed.notified();
            let deadline = started.max(*self.last_chunk_at.lock()) + self.patience;
            let candidates: Vec<_> = (self.holders.lock().iter())
                .filter(|source| useless.iter().all(|(node, _)| node != source.peer.name()))
                .cloned()
                .collect();
            if candidates.is_empty() || Instant::now() >= deadline {
                let what =
                    |source: &Source| source.failure.lock().unwrap_or(ExpressError::Timeout).to_string();
                useless.extend(candidates.iter().map(|source| (source.peer.name().clone(), what(source))));
                return Err(Unavailable(useless));
            }
            let up = candidates.iter().filter(|source| source.failure.lock().is_none());
            let Some(source) = up.min_by_key(|source| source.outstanding.load(Ordering::Relaxed)) else {
                let _ = timeout_at(deadline, changed).await;
                continue;
            };
            source.outstanding.fetch_add(1, Ordering::Relaxed);
            let result = fetch(&self.network, &source.peer, wanted, from_cache).await;
            source.outstanding.fetch_sub(1, Ordering::Relaxed);
            match result {
                Ok(chunk) => {
                    *self.last_chunk_at.lock() = Instant::now();
                    return Ok(chunk);
                }
                // A cache on the way may be at fault, so the holder keeps its chance.
                Err(Miss::Useless(_)) if from_cache => {}
                Err(Miss::Useless(what)) => useless.push((source.peer.name().clone(), what.into())),
                Err(Miss::Down(cause)) => {
                    if source.failure.lock().replace(cause).is_none() {
                        tracing::debug!(holder = %source.peer.name(), %cause, "a holder stopped answering");
                        tokio::spawn(probe(Arc::downgrade(self), source.clone(), wanted));
                    }
                }
            }
            from_cache = false;
        }
    }
}

/// Asks under the chunk's shared name with the holder as a hint, or else under the holder's own
/// name. Forwarders ignore hints when they match Interests, so only another name gets past a
/// poisoned cache or a pending entry that points at a dead holder.
async fn fetch(network: &Network, peer: &Peer, wanted: ChunkRef, from_cache: bool) -> Result<Chunk, Miss> {
    let (names, service) = (network.names(), Service::Chunk(wanted.id));
    let mut template;
    if from_cache {
        template = Interest::new(names.service(&service));
        template.forwarding_hint = vec![names.node(peer.name())];
    } else {
        template = Interest::new(names.service_at(peer.name(), &service));
    }
    const WRONG: Miss = Miss::Useless("it sent bytes that do not match the manifest");
    match peer.object(template, wanted.len as usize).await {
        Ok(bytes) => Chunk::verify(wanted, bytes).ok_or(WRONG),
        Err(FetchError::WrongSize) => Err(WRONG),
        Err(FetchError::Unanswered(ExpressError::Nack(NackReason::Unspecified))) => {
            Err(Miss::Useless("it lacks a chunk, or its copy is damaged"))
        }
        Err(FetchError::Unanswered(cause)) => Err(Miss::Down(cause)),
    }
}

/// Watches for a holder's return off to the side, so that no chunk that is needed waits on it.
async fn probe(sources: Weak<Sources>, source: Arc<Source>, chunk: ChunkRef) {
    loop {
        sleep(PROBE_PAUSE).await;
        let Some(network) = sources.upgrade().map(|sources| sources.network.clone()) else { return };
        if !matches!(fetch(&network, &source.peer, chunk, false).await, Err(Miss::Down(_))) {
            *source.failure.lock() = None;
            sources.upgrade().inspect(|sources| sources.changed.notify_waiters());
            return;
        }
    }
}
