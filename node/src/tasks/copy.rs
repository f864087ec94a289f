//! Making this node a holder of a version: at the end of an upload, and to repair a shortage.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hydra_client::network::{DownloadError, Sink, Sources, download};
use hydra_ndn::tlv::Value;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::group::{Holder, Insertion, Record};
use hydra_protocol::manifest::{Manifest, VersionKey};
use hydra_protocol::peer::Position;
use hydra_protocol::trust::{Verified, When};
use hydra_protocol::{Refusal, Status};

use crate::activity::{Kind, Transfer};
use crate::decide::view::CopyState;
use crate::node::Node;
use crate::serve::JobKey;
use crate::store::Store;

const PATIENCE: Duration = Duration::from_secs(15);
/// Several copies run at once, so each gets less than a client's download does.
const WINDOW_BYTES: usize = 8 << 20;

pub(super) async fn repair(node: Arc<Node>, key: VersionKey) {
    // Under the same job as the end of an upload, so that the two never work on one version at once.
    let job = node.services.jobs.start(JobKey::Store(key.id), || claim_and_store(node.clone(), key.clone()));
    let stored = match job {
        Ok(job) => job.finish().await.is_ok(),
        Err(_) => false,
    };
    node.update(|core, now| core.handle_copy_finished(now, key, stored));
}

async fn claim_and_store(node: Arc<Node>, key: VersionKey) -> Result<Bytes, Refusal> {
    let (id, started) = (key.id, Instant::now());
    let stored = async {
        let signed = node.on_disk(move |store| store.manifest(id)).await?;
        let signed =
            signed.ok_or_else(|| Status::UnknownError.because("the manifest on this disk is damaged"))?;
        let manifest = node.trust().manifest(signed, When::Ever)?;
        let _room = node.services.holder.set_aside(&node, manifest.size)?;
        if own_state(&node, &key).is_none_or(|state| state == CopyState::Released) {
            node.journal.publish(vec![Record::Claim(key.clone())]).await?;
        }
        let transfer = Arc::new(node.services.activity.begin(Kind::Repair, &key.name, Some(manifest.size)));
        fetch_and_announce(&node, &manifest, &[], Some(transfer.clone()))
            .await
            .inspect(|_| transfer.succeed())
    };
    match stored.await {
        Ok(position) => {
            tracing::info!(file = %key.name, took = ?started.elapsed(), "made a copy");
            Ok(position.to_value())
        }
        Err(cause) => {
            tracing::warn!(file = %key.name, %cause, "cannot make a copy");
            if own_state(&node, &key) != Some(CopyState::Released) {
                node.journal.publish(vec![Record::Release(key)]).await?;
            }
            Err(cause)
        }
    }
}

/// Fetches whatever the store lacks of a version, from its holders and from those in `placed`, then
/// syncs it and announces it. Returns where in this node's log the announcement is.
pub(crate) async fn store_version(
    node: &Arc<Node>,
    manifest: &Verified<Manifest>,
    placed: &[Holder],
) -> Result<Position, Refusal> {
    fetch_and_announce(node, manifest, placed, None).await
}

async fn fetch_and_announce(
    node: &Arc<Node>,
    manifest: &Verified<Manifest>,
    placed: &[Holder],
    transfer: Option<Arc<Transfer>>,
) -> Result<Position, Refusal> {
    let key = manifest.signed().key();
    if own_state(node, &key) == Some(CopyState::Stored) {
        return Ok(Position { author: node.me().clone(), sequence: node.core().logs().applied(node.me()) });
    }
    let contacts: Vec<_> = {
        let (roll, core) = (node.roll(), node.core());
        let holders =
            core.view().version(&key).into_iter().flat_map(|version| roll.live(&version, CopyState::Stored));
        let others = holders
            .chain(placed.iter().filter_map(|holder| roll.seat(holder)))
            .filter(|s| s.holder != *node.me());
        others.map(|seat| seat.contact(Some(&node.me().node))).collect()
    };
    let sources = Sources::new(node.network.clone(), &contacts, PATIENCE);
    download(sources, manifest, IntoStore(node.store.clone(), transfer)).await.map_err(
        |cause| match cause {
            DownloadError::Unavailable(cause) => {
                Status::NotFound.because(format_args!("a chunk is missing: {cause}"))
            }
            DownloadError::BadIndex(cause) => cause.into(),
            DownloadError::Sink(cause) => node.disk_failed(&cause),
        },
    )?;

    let mut records = vec![Record::Store(key.clone())];
    let (deleted, known) = {
        let core = node.core();
        (core.view().is_deleted(&key), core.view().version(&key).is_some())
    };
    if deleted {
        return Err(Status::NotFound.because("the version has been deleted"));
    }
    // Each holder logs the insert unless it has it from another, so no single loss can orphan the copies.
    if !known {
        records.insert(
            0,
            Record::Insert(Insertion { manifest: manifest.signed().clone(), placed: placed.to_vec() }),
        );
    }
    node.journal.publish(records).await
}

fn own_state(node: &Node, key: &VersionKey) -> Option<CopyState> {
    node.core().view().version(key)?.state_at(node.me())
}

struct IntoStore(Arc<Store>, Option<Arc<Transfer>>);

impl Sink for IntoStore {
    fn window_bytes(&self) -> usize {
        WINDOW_BYTES
    }

    fn page(&mut self, page: ChunkRef) -> io::Result<Option<Bytes>> {
        self.0.chunk(page.id)
    }

    fn put_page(&mut self, page: &Chunk) -> io::Result<()> {
        self.0.put_chunk(page)
    }

    fn has(&mut self, _: u64, chunk: ChunkRef) -> io::Result<bool> {
        self.0.has_chunk(chunk.id)
    }

    fn put(&mut self, _: u64, chunk: &Chunk) -> io::Result<()> {
        self.1.iter().for_each(|transfer| transfer.advance(chunk.bytes().len() as u64));
        self.0.put_chunk(chunk)
    }

    /// The announcement's own sync covers the chunks.
    fn finish(&mut self) -> io::Result<()> {
        Ok(())
    }
}
