//! Where a version's chunks come from.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hydra_protocol::FileName;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::extent::ExtentPage;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::Contact;
use hydra_transport::{ExtentLocator, Sources, Unavailable, Window};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::Client;
use crate::query::FullReport;

const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// Anything that can return a chunk, given its hash and length.
pub trait ChunkSource: Send + Sync + 'static {
    /// Returns the chunk that `wanted` identifies.
    fn chunk(&self, wanted: ChunkRef) -> BoxFuture<'_, Result<Chunk, Unavailable>>;

    /// Like [`Self::chunk`], for a source that needs to know which bytes of the version the chunk or the index page
    /// covers.
    fn chunk_at(&self, _range: Range<u64>, wanted: ChunkRef) -> BoxFuture<'_, Result<Chunk, Unavailable>> {
        self.chunk(wanted)
    }

    /// A new window, which limits how much a download requests ahead.
    fn window(&self) -> Window {
        Window::default()
    }
}

/// The nodes that have one version. They may change while it is being read.
pub(crate) struct Holders {
    pub sources: Arc<Sources>,
    client: Client,
    name: FileName,
    version: u64,
    /// The result of the latest lookup of the holders.
    latest: Mutex<Lookup>,
    first: Vec<Contact>,
    size: u64,
}

struct Lookup {
    at: Instant,
    holders: Vec<Contact>,
}

impl Holders {
    pub fn new(client: &Client, found: &FullReport, timeout: Duration) -> Self {
        let (report, first) = (&found.base, own_holders(found).to_vec());
        let sources = Sources::new(client.network().clone(), &first, timeout);
        sources.add_neighbours(&report.neighbours);
        let Manifest { name, version, size, .. } = report.manifest.body().clone();
        if report.manifest.extents().is_some() {
            sources.locate_extents_by(ExtentLookup { client: client.clone(), name: name.clone(), version });
        }
        let latest = Mutex::new(Lookup { at: Instant::now(), holders: first.clone() });
        Self { sources, client: client.clone(), name, version, latest, first, size }
    }

    /// Runs until it is dropped. While no holder answers, it looks the holders up again, because the version
    /// may have been copied elsewhere.
    pub async fn follow(&self) -> Infallible {
        loop {
            sleep(CHECK_PERIOD).await;
            if self.sources.all_down() {
                self.refresh().await;
            }
        }
    }

    /// Looks the holders up again, at most once in [`CHECK_PERIOD`]. Returns whether they differ from the
    /// first list.
    async fn refresh(&self) -> bool {
        let mut latest = self.latest.lock().await;
        if latest.at.elapsed() >= CHECK_PERIOD {
            if let Ok((report, _)) = self.client.look_up_fully(&self.name, Some(self.version)).await {
                latest.holders = own_holders(&report).to_vec();
                self.sources.add(&latest.holders);
            }
            latest.at = Instant::now();
        }
        latest.holders != self.first
    }
}

/// The nodes that hold the version itself. Those of a spread version have only the top of its index.
fn own_holders(report: &FullReport) -> &[Contact] {
    if report.base.manifest.extents().is_some() { &report.added.index_holders } else { &report.base.holders }
}

/// Asks the nearest node where a spread version's extents are.
struct ExtentLookup {
    client: Client,
    name: FileName,
    version: u64,
}

impl ExtentLocator for ExtentLookup {
    fn extents_from(&self, offset: u64) -> BoxFuture<'_, Result<ExtentPage, String>> {
        Box::pin(async move {
            self.client
                .extents_from(&self.name, self.version, offset)
                .await
                .map_err(|cause| cause.to_string())
        })
    }
}

impl ChunkSource for Holders {
    fn window(&self) -> Window {
        self.sources.window()
    }

    fn chunk(&self, wanted: ChunkRef) -> BoxFuture<'_, Result<Chunk, Unavailable>> {
        self.chunk_at(0..self.size, wanted)
    }

    fn chunk_at(&self, range: Range<u64>, wanted: ChunkRef) -> BoxFuture<'_, Result<Chunk, Unavailable>> {
        Box::pin(async move {
            let started = Instant::now();
            let failure = tokio::select! {
                fetched = self.sources.chunk_at(range.clone(), wanted) => match fetched {
                    Ok(chunk) => return Ok(chunk),
                    Err(failure) => failure,
                },
                never = self.follow() => match never {},
            };
            // If the holders answer quickly that they lack the chunk, they may have moved their copies to
            // other nodes.
            let has_moved = started.elapsed() < CHECK_PERIOD && self.refresh().await;
            if has_moved { self.sources.chunk_at(range, wanted).await } else { Err(failure) }
        })
    }
}
