//! Fetching chunks from all of a file's holders at once, and from nearer nodes that have them too.

use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use hydra_ndn::face::ExpressError;
use hydra_protocol::NodeName;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::query::Contact;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use crate::Network;
use crate::extent_map::{ExtentLocator, ExtentMap, Located};
use crate::neighbours::Neighbours;
use crate::peer::Forwarders;
use crate::source::{Source, SourceError};
use crate::unavailable::Unavailable;
use crate::window::Window;
use crate::window_size::WindowSize;

const PROBE_PAUSE: Duration = Duration::from_millis(500);
/// How often an extent's holders are looked up again while none of them answers.
const LOOKUP_PAUSE: Duration = Duration::from_secs(1);

/// Why the holders did not supply a chunk.
enum HoldersError {
    /// Every holder answered without the chunk. The network works, so the neighbours are worth asking.
    NotHeld(Unavailable),
    /// Some holder had not answered when the timeout passed.
    TimedOut(Unavailable),
}

/// The holders of one file. Each chunk is requested from the holder that is expected to deliver it soonest. A
/// holder that fails is not used again until it answers a probe.
pub struct Sources {
    network: Arc<Network>,
    timeout: Duration,
    holders: Mutex<Vec<Arc<Source>>>,
    neighbours: Neighbours,
    /// Set for a spread version. Its `holders` then have only the top of the index.
    extents: OnceLock<ExtentMap>,
    last_chunk_at: Mutex<Instant>,
    window_size: Arc<Mutex<WindowSize>>,
    changed: Notify,
}

impl Sources {
    /// A fetch fails once no chunk has arrived from any holder for `timeout`.
    pub fn new(network: Arc<Network>, holders: &[Contact], timeout: Duration) -> Arc<Self> {
        let (last_chunk_at, changed) = (Mutex::new(Instant::now()), Notify::new());
        let sources = Arc::new(Self {
            network,
            timeout,
            holders: Mutex::default(),
            neighbours: Neighbours::default(),
            extents: OnceLock::new(),
            last_chunk_at,
            window_size: Arc::default(),
            changed,
        });
        sources.add(holders);
        sources
    }

    /// Adds holders, or updates the addresses of known ones.
    pub fn add(&self, contacts: &[Contact]) {
        let mut holders = self.holders.lock();
        for peer in contacts.iter().map(|contact| self.network.peer(contact)) {
            if !holders.iter().any(|source| Arc::ptr_eq(&source.peer, &peer)) {
                holders.retain(|source| source.peer.name() != peer.name());
                holders.push(Source::new(peer));
            }
        }
        // Many small fetches would otherwise all begin at the same holder.
        fastrand::shuffle(&mut holders);
        self.changed.notify_waiters();
    }

    /// Adds nodes that may have some of the chunks. They are asked before the holders if they are much
    /// nearer, and otherwise only when no holder has a chunk.
    pub fn add_neighbours(&self, contacts: &[Contact]) {
        self.neighbours.add(contacts.iter().map(|contact| self.network.peer(contact)));
    }

    /// Makes [`Self::chunk_at`] ask the holders of the right extent. Only the first call has an effect.
    pub fn locate_extents_by(&self, locator: impl ExtentLocator) {
        self.extents.get_or_init(|| ExtentMap::new(self.network.clone(), locator));
    }

    /// A new window for a download from these sources. It shares one budget with the network's other windows.
    pub fn window(&self) -> Window {
        Window::new(self.network.budget.clone(), self.window_size.clone())
    }

    /// Whether every holder has failed and not yet come back.
    pub fn all_down(&self) -> bool {
        self.holders.lock().iter().all(|source| !source.is_up())
    }

    /// Fetches and verifies one chunk.
    pub async fn chunk(self: &Arc<Self>, wanted: ChunkRef) -> Result<Chunk, Unavailable> {
        self.network.pacer().admit(wanted.len.into()).await;
        self.ask(wanted, || self.holders.lock().clone()).await
    }

    /// Like [`Self::chunk`], for the chunk or the index page that covers `range` of the version.
    pub async fn chunk_at(
        self: &Arc<Self>,
        range: Range<u64>,
        wanted: ChunkRef,
    ) -> Result<Chunk, Unavailable> {
        let Some(extents) = self.extents.get() else { return self.chunk(wanted).await };
        let extent = extents.find(range.start, self.timeout).await?;
        if range.end > extent.range.end {
            return self.chunk(wanted).await;
        }
        // A page that covers exactly one extent is that extent's root, or else a top page with one entry.
        let may_be_top_page = range == extent.range;
        self.network.pacer().admit(wanted.len.into()).await;
        match self.ask_extent(extents, extent, wanted).await {
            Err(failure) if may_be_top_page => self.chunk(wanted).await.or(Err(failure)),
            fetched => fetched,
        }
    }

    /// Asks an extent's holders, and follows the extent if it is copied to other nodes meanwhile.
    async fn ask_extent(
        self: &Arc<Self>,
        extents: &ExtentMap,
        mut extent: Arc<Located>,
        wanted: ChunkRef,
    ) -> Result<Chunk, Unavailable> {
        loop {
            let asked_at = Instant::now();
            let until_moved = async {
                loop {
                    sleep(LOOKUP_PAUSE).await;
                    if extent.holders.iter().all(|source| !source.is_up())
                        && let Some(moved) = extents.moved(&extent, Instant::now() - LOOKUP_PAUSE).await
                    {
                        return moved;
                    }
                }
            };
            extent = tokio::select! {
                fetched = self.ask(wanted, || extent.holders.clone()) => match fetched {
                    Ok(chunk) => return Ok(chunk),
                    Err(failure) => extents.moved(&extent, asked_at).await.ok_or(failure)?,
                },
                moved = until_moved => moved,
            };
        }
    }

    /// Asks the nearer neighbours, then the `holders`, and then all neighbours.
    async fn ask(
        self: &Arc<Self>,
        wanted: ChunkRef,
        holders: impl Fn() -> Vec<Arc<Source>>,
    ) -> Result<Chunk, Unavailable> {
        let names = self.network.names();
        let nearest =
            holders().iter().filter(|holder| holder.is_up()).filter_map(|holder| holder.round_trip()).min();
        if let Some(chunk) = self.neighbours.ask_nearby(names, wanted, nearest.unwrap_or_default()).await {
            return Ok(chunk);
        }
        match self.ask_holders(wanted, holders).await {
            Ok(chunk) => Ok(chunk),
            Err(HoldersError::NotHeld(failure)) => {
                self.neighbours.ask_all(names, wanted).await.ok_or(failure)
            }
            Err(HoldersError::TimedOut(failure)) => Err(failure),
        }
    }

    /// Tries the holders until one supplies the chunk, all have answered without it, or the timeout passes.
    async fn ask_holders(
        self: &Arc<Self>,
        wanted: ChunkRef,
        holders: impl Fn() -> Vec<Arc<Source>>,
    ) -> Result<Chunk, HoldersError> {
        let mut failures: Vec<(NodeName, String)> = Vec::new();
        let (started, mut from_cache) = (Instant::now(), true);
        loop {
            let changed = self.changed.notified();
            let deadline = started.max(*self.last_chunk_at.lock()) + self.timeout;
            let mut candidates = holders();
            candidates.retain(|source| failures.iter().all(|(node, _)| node != source.peer.name()));
            if candidates.is_empty() || Instant::now() >= deadline {
                let what =
                    |source: &Source| source.failure.lock().unwrap_or(ExpressError::Timeout).to_string();
                failures.extend(candidates.iter().map(|source| (source.peer.name().clone(), what(source))));
                return Err(match candidates.is_empty() {
                    true => HoldersError::NotHeld(Unavailable::at_each(failures)),
                    false => HoldersError::TimedOut(Unavailable::at_each(failures)),
                });
            }
            let Some(source) = choose(&candidates) else {
                let _ = timeout_at(deadline, changed).await;
                continue;
            };
            match source.fetch(self.network.names(), wanted, from_cache).await {
                Ok(chunk) => {
                    *self.last_chunk_at.lock() = Instant::now();
                    let round_trip = source.peer.least_round_trip().unwrap_or_default();
                    self.window_size.lock().record(Instant::now(), chunk.bytes().len(), round_trip);
                    return Ok(chunk);
                }
                // A cache on the path may be at fault, so this holder may be asked again under its own name.
                Err(SourceError::NotSupplied(_)) if from_cache => {}
                Err(SourceError::NotSupplied(what)) => {
                    failures.push((source.peer.name().clone(), what.into()))
                }
                Err(SourceError::Down(cause)) => {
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

/// The source that is expected to deliver a chunk soonest.
///
/// If this process is connected to a holder's own forwarder, holders behind a second forwarder are not used.
/// The first forwarder's single thread is the bottleneck, and packets from another forwarder cost it the
/// most.
fn choose(candidates: &[Arc<Source>]) -> Option<&Arc<Source>> {
    let up = candidates.iter().filter(|source| source.is_up());
    let mut paths: Vec<_> = up.map(|source| (source, source.peer.forwarders())).collect();
    if paths.iter().any(|(_, crossed)| *crossed == Forwarders::One) {
        paths.retain(|(_, crossed)| *crossed != Forwarders::Several);
    }
    paths.into_iter().map(|(source, _)| source).min_by_key(|source| source.expected())
}

/// Probes a failed holder in the background until it answers, so that no download has to wait for it.
async fn probe(sources: Weak<Sources>, source: Arc<Source>, chunk: ChunkRef) {
    loop {
        sleep(PROBE_PAUSE).await;
        let Some(network) = sources.upgrade().map(|sources| sources.network.clone()) else { return };
        if !matches!(source.fetch(network.names(), chunk, false).await, Err(SourceError::Down(_))) {
            *source.failure.lock() = None;
            sources.upgrade().inspect(|sources| sources.changed.notify_waiters());
            return;
        }
    }
}
