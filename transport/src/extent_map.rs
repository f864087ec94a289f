//! Which nodes hold which extents of a spread version, as far as a reader has needed to know.

use std::collections::{BTreeMap, HashMap};
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hydra_protocol::NodeName;
use hydra_protocol::extent::ExtentPage;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::Network;
use crate::source::Source;
use crate::unavailable::Unavailable;

/// With more extents than this, the map starts again.
const MAX_EXTENTS: usize = 4096;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Looks up the holders of one version's extents.
pub trait ExtentLocator: Send + Sync + 'static {
    /// The extents from the one that has the byte at `offset`. The error is for a person.
    fn extents_from(&self, offset: u64) -> BoxFuture<'_, Result<ExtentPage, String>>;
}

pub(crate) struct ExtentMap {
    network: Arc<Network>,
    locator: Box<dyn ExtentLocator>,
    /// The key is the offset at which the extent ends.
    known: Mutex<BTreeMap<u64, Arc<Located>>>,
    /// It is locked during a lookup, so that all the chunks which wait for one share it.
    lookups: tokio::sync::Mutex<Lookups>,
}

#[derive(Default)]
struct Lookups {
    /// All extents share one source for each node, and so share what is known of its load and its failures.
    sources: HashMap<NodeName, Arc<Source>>,
    /// When the latest lookup that failed ended, and why it failed.
    failed: Option<(Instant, String)>,
}

/// One extent and its live holders.
pub(crate) struct Located {
    pub range: Range<u64>,
    pub holders: Vec<Arc<Source>>,
    looked_up_at: Instant,
}

impl ExtentMap {
    pub fn new(network: Arc<Network>, locator: impl ExtentLocator) -> Self {
        Self { network, locator: Box::new(locator), known: Mutex::default(), lookups: Default::default() }
    }

    /// The extent that has the byte at `offset`. It tries until `timeout`, because the node that answers may hear of
    /// a new version a moment before it hears of the extents.
    pub async fn find(&self, offset: u64, timeout: Duration) -> Result<Arc<Located>, Unavailable> {
        if let Some(extent) = self.get(offset) {
            return Ok(extent);
        }
        let started = Instant::now();
        loop {
            match self.look_up(offset, started).await {
                Ok(extent) => return Ok(extent),
                Err(cause) if started.elapsed() >= timeout => return Err(Unavailable::unlocated(cause)),
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// The same extent as it was at some time after `since`, if it then had a holder that `extent` does not list.
    pub async fn moved(&self, extent: &Located, since: Instant) -> Option<Arc<Located>> {
        let current = self.look_up(extent.range.start, since).await.ok()?;
        let is_new = |holder| !extent.holders.iter().any(|known| Arc::ptr_eq(known, holder));
        current.holders.iter().any(is_new).then_some(current)
    }

    fn get(&self, offset: u64) -> Option<Arc<Located>> {
        let known = self.known.lock();
        let (_, next) = known.range((Bound::Excluded(offset), Bound::Unbounded)).next()?;
        next.range.contains(&offset).then(|| next.clone())
    }

    /// Asks the locator, unless it has answered for this offset since `since` or has only just failed.
    async fn look_up(&self, offset: u64, since: Instant) -> Result<Arc<Located>, String> {
        let mut lookups = self.lookups.lock().await;
        if let Some(extent) = self.get(offset).filter(|extent| extent.looked_up_at >= since) {
            return Ok(extent);
        }
        if let Some((_, cause)) = lookups.failed.as_ref().filter(|(at, _)| at.elapsed() < RETRY_PAUSE) {
            return Err(cause.clone());
        }
        let found = self.locator.extents_from(offset).await.and_then(|page| {
            self.add(&page, &mut lookups.sources);
            self.get(offset).ok_or_else(|| format!("no node has announced the bytes from offset {offset} on"))
        });
        found.inspect_err(|cause| lookups.failed = Some((Instant::now(), cause.clone())))
    }

    fn add(&self, page: &ExtentPage, sources: &mut HashMap<NodeName, Arc<Source>>) {
        let (mut known, looked_up_at) = (self.known.lock(), Instant::now());
        if known.len() + page.extents.len() > MAX_EXTENTS {
            known.clear();
            sources.clear();
        }
        let source_of = |contact| {
            let peer = self.network.peer(contact);
            let source = sources.entry(peer.name().clone()).or_insert_with(|| Source::new(peer.clone()));
            // The node's address may have changed.
            if !Arc::ptr_eq(&source.peer, &peer) {
                *source = Source::new(peer);
            }
            source.clone()
        };
        let nodes: Vec<_> = page.nodes.iter().map(source_of).collect();
        for extent in &page.extents {
            let mut holders: Vec<_> =
                extent.holders.iter().filter_map(|place| nodes.get(*place as usize)).cloned().collect();
            // Many small reads would otherwise all begin at the same holder.
            fastrand::shuffle(&mut holders);
            known.insert(
                extent.end,
                Arc::new(Located { range: extent.start..extent.end, holders, looked_up_at }),
            );
        }
    }
}
