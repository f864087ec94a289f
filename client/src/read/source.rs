//! Where a version's chunks come from.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hydra_protocol::FileName;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::query::{Contact, FileReport};
use hydra_transport::{Sources, Unavailable};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::Client;

const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// Anything that can return a chunk, given its hash and length.
pub trait ChunkSource: Send + Sync + 'static {
    /// Returns the chunk that `wanted` identifies.
    fn chunk(&self, wanted: ChunkRef) -> BoxFuture<'_, Result<Chunk, Unavailable>>;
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
}

struct Lookup {
    at: Instant,
    holders: Vec<Contact>,
}

impl Holders {
    pub fn new(client: &Client, report: &FileReport, timeout: Duration) -> Self {
        let sources = Sources::new(client.network().clone(), &report.holders, timeout);
        sources.add_neighbours(&report.neighbours);
        let (manifest, first) = (report.manifest.body(), report.holders.clone());
        let (name, version, latest) =
            (manifest.name.clone(), manifest.version, Lookup { at: Instant::now(), holders: first.clone() });
        Self { sources, client: client.clone(), name, version, latest: Mutex::new(latest), first }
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
            if let Ok((report, _)) = self.client.look_up(&self.name, Some(self.version)).await {
                self.sources.add(&report.holders);
                latest.holders = report.holders;
            }
            latest.at = Instant::now();
        }
        latest.holders != self.first
    }
}

impl ChunkSource for Holders {
    fn chunk(&self, wanted: ChunkRef) -> BoxFuture<'_, Result<Chunk, Unavailable>> {
        Box::pin(async move {
            let started = Instant::now();
            let failure = tokio::select! {
                fetched = self.sources.chunk(wanted) => match fetched {
                    Ok(chunk) => return Ok(chunk),
                    Err(failure) => failure,
                },
                never = self.follow() => match never {},
            };
            // If the holders answer quickly that they lack the chunk, they may have moved their copies to
            // other nodes.
            let has_moved = started.elapsed() < CHECK_PERIOD && self.refresh().await;
            if has_moved { self.sources.chunk(wanted).await } else { Err(failure) }
        })
    }
}
