//! Fetching a version's chunks from other nodes into the store.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{Manifest, VersionKey};
use hydra_protocol::trust::Verified;
use hydra_protocol::{NodeName, Refusal, Status};
use hydra_transport::{DownloadError, Sink, download_copy};

use super::activity::Transfer;
use super::disk::Disk;
use super::locate::Locator;
use super::rate_limit::RateLimit;
use super::settings::Settings;
use crate::store::Writer;

const TIMEOUT: Duration = Duration::from_secs(15);
/// Several copies run at once, so each gets a smaller window than a client's download does. It grows on a long path.
const WINDOW_BYTES: std::ops::RangeInclusive<usize> = 8 << 20..=32 << 20;

/// Why chunks are being fetched.
#[derive(Clone)]
pub(super) enum Purpose {
    /// To end an upload, which the holders `placed` took. The `sources` have some of the chunks too, and so have the
    /// holders of what it is a copy of.
    Upload { placed: Vec<Holder>, sources: Vec<NodeName>, copy_of: Option<VersionKey> },
    /// To make or mend a copy, within the repair rate.
    Repair(Arc<Transfer>),
}

pub(crate) struct ChunkFetcher {
    settings: Arc<Settings>,
    disk: Disk,
    locator: Arc<Locator>,
    /// All repairs share one rate.
    repair_rate: Arc<RateLimit>,
}

impl ChunkFetcher {
    pub fn new(settings: Arc<Settings>, disk: Disk, locator: Arc<Locator>) -> Self {
        Self { settings, disk, locator, repair_rate: Arc::default() }
    }

    /// Fetches the chunks that the store lacks, from the version's live holders and from those of its upload.
    pub(super) async fn fetch_lacking(
        &self,
        manifest: &Verified<Manifest>,
        writer: Arc<Writer>,
        purpose: Purpose,
    ) -> Result<(), Refusal> {
        let (sources, repair) = match purpose {
            Purpose::Upload { placed, sources: others, copy_of } => {
                let sources = self.locator.sources(&placed, TIMEOUT);
                self.locator.add_neighbours(&others, &sources);
                copy_of.inspect(|source| self.locator.add_current(source, &sources));
                self.locator.add_spread_twin(manifest, &sources);
                (sources, None)
            }
            Purpose::Repair(transfer) => {
                let (settings, rate) = (self.settings.clone(), self.repair_rate.clone());
                (self.locator.sources(&[], TIMEOUT), Some(Repair { transfer, settings, rate }))
            }
        };
        self.locator.add_current(&manifest.signed().key(), &sources);
        let fetched = download_copy(sources, manifest, IntoStore { writer, repair }).await;
        fetched.map(drop).map_err(|cause| match cause {
            DownloadError::Unavailable(cause) => {
                Status::NotFound.because(format_args!("a chunk is missing: {cause}"))
            }
            DownloadError::BadIndex(cause) => cause.into(),
            DownloadError::Sink(cause) => self.disk.report_failure(&cause),
        })
    }
}

struct IntoStore {
    writer: Arc<Writer>,
    repair: Option<Repair>,
}

struct Repair {
    transfer: Arc<Transfer>,
    settings: Arc<Settings>,
    rate: Arc<RateLimit>,
}

impl Sink for IntoStore {
    fn window_bytes(&self) -> usize {
        *WINDOW_BYTES.end()
    }

    fn min_window_bytes(&self) -> usize {
        *WINDOW_BYTES.start()
    }

    fn page(&mut self, page: ChunkRef) -> io::Result<Option<Bytes>> {
        self.writer.chunk(page.id)
    }

    fn put_page(&mut self, page: &Chunk) -> io::Result<()> {
        self.writer.put_chunk(page)
    }

    /// A chunk is asked for as soon as this returns false, so this is where a repair is slowed.
    fn has(&mut self, _: u64, chunk: ChunkRef) -> io::Result<bool> {
        let is_here = self.writer.has_chunk(chunk.id)?;
        if let Some(repair) = self.repair.as_ref().filter(|_| !is_here) {
            repair.rate.spend(chunk.len.into(), repair.settings.upkeep().repair_rate);
        }
        Ok(is_here)
    }

    fn put(&mut self, _: u64, chunk: &Chunk) -> io::Result<()> {
        self.repair.iter().for_each(|repair| repair.transfer.advance(chunk.bytes().len() as u64));
        self.writer.put_chunk(chunk)
    }

    /// Nothing is synced here, because the sync of the announcement covers the chunks.
    fn finish(&mut self) -> io::Result<()> {
        Ok(())
    }
}
