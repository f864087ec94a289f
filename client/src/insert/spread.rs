//! What the insert and the copy of a spread version share: signing its extents, and keeping them until it is published.

use std::convert::Infallible;
use std::time::Duration;

use hydra_ndn::security::random;
use hydra_ndn::time::UnixTime;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::command::Insert;
use hydra_protocol::copy::{ExtentUpload, InsertAdditions};
use hydra_protocol::extent::{ExtentSet, FinishedExtent, Hold, KEEP_PERIOD, SpreadId};
use hydra_protocol::manifest::{FileDigest, Manifest, Role};
use hydra_protocol::names::AddedVerb;
use hydra_protocol::tree::Times;

use super::upload::{UnderWay, Upload};
use crate::{Client, Error};

/// The most extents of one version whose uploads are open at once.
pub(super) const MAX_OPEN_EXTENTS: usize = 12;

/// A spread version that is being put together.
pub(super) struct NewSpread<'a> {
    pub client: &'a Client,
    /// The command that would open the upload of the whole version.
    pub insert: Insert,
    id: SpreadId,
    under_way: UnderWay,
}

impl<'a> NewSpread<'a> {
    pub fn new(client: &'a Client, insert: Insert) -> Self {
        Self { client, insert, id: SpreadId(random()), under_way: UnderWay::default() }
    }

    /// Runs `work`, and meanwhile asks the nodes to keep the extents that have been stored.
    pub async fn keep_during<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            outcome = work => outcome,
            never = self.keep() => match never {},
        }
    }

    /// Opens the upload of the extent that begins at `start`, and has at most `size` bytes.
    pub async fn open_extent(
        &self,
        start: u64,
        first_chunk: ChunkId,
        size: u64,
        mut added: InsertAdditions,
    ) -> Result<Upload<'a>, Error> {
        added.extent = Some(ExtentUpload { spread: self.id, start, first_chunk });
        self.open(size, added).await
    }

    /// Waits until enough holders have synced an extent. If that fails, the upload is cancelled.
    pub async fn commit_extent(
        &self,
        upload: &Upload<'_>,
        start: u64,
        extent: FinishedExtent,
    ) -> Result<(), Error> {
        let (Insert { name, generation, copies, .. }, now) = (self.insert.clone(), UnixTime::now());
        let manifest = Manifest {
            generation,
            copies,
            ..Manifest::new(name, now, extent.root, FileDigest(extent.first_chunk.0))
        };
        let role = Role::Extent { spread: self.id, start };
        let signed = manifest.sign_as(role, Times::all(now), self.client.names(), &self.client.identity()?);
        match upload.commit(&signed).await {
            Ok(_) => Ok(()),
            Err(failure) => upload.cancel(failure).await,
        }
    }

    /// Opens the upload of the version itself, once extents of `size` bytes in all are stored.
    pub async fn open_version(&self, size: u64, mut added: InsertAdditions) -> Result<Upload<'a>, Error> {
        added.spread = Some(self.id);
        self.open(size, added).await
    }

    async fn open(&self, size: u64, added: InsertAdditions) -> Result<Upload<'a>, Error> {
        let insert = Insert { size: Some(size), ..self.insert.clone() };
        Upload::open_as_part(self.client, insert, added, self.under_way.clone()).await
    }

    async fn keep(&self) -> Infallible {
        let hold = Hold::for_a_while(ExtentSet { file: self.insert.name.clone(), spread: self.id });
        loop {
            tokio::time::sleep(KEEP_PERIOD).await;
            // The nodes wait for several periods, and the commit finds out if an extent was given up after all.
            let _ = self.client.command::<()>(None, AddedVerb::KeepExtents, &hold, Duration::ZERO).await;
        }
    }
}
