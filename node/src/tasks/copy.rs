//! Making this node a holder of a version: at the end of an upload, and to repair a shortage.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hydra_ndn::tlv::Value;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::group::{Holder, Insertion, Record};
use hydra_protocol::manifest::{Manifest, VersionKey};
use hydra_protocol::peer::Position;
use hydra_protocol::trust::{Verified, When};
use hydra_protocol::{Refusal, Status};
use hydra_transport::{DownloadError, Sink, Sources, download};

use crate::activity::{Kind, Transfer};
use crate::decide::view::CopyState;
use crate::jobs::JobKey;
use crate::node::Node;
use crate::store::Writer;

const PATIENCE: Duration = Duration::from_secs(15);
/// Several copies run at once, so each gets less than a client's download does.
const WINDOW_BYTES: usize = 8 << 20;

/// Why chunks are being fetched.
#[derive(Clone)]
pub(crate) enum Purpose {
    /// To end an upload, which these holders took.
    Upload(Vec<Holder>),
    /// To make or mend a copy, within the repair rate.
    Repair(Arc<Transfer>),
}

pub(super) async fn repair(node: Arc<Node>, key: VersionKey) {
    // Under the same job as the end of an upload, so that the two never work on one version at once.
    let job = node.services.jobs.start(JobKey::Store(key.id), || claim_and_store(node.clone(), key.clone()));
    let stored = match job {
        Ok(job) => job.finish().await.is_ok(),
        Err(_) => false,
    };
    node.update(|core, now| core.handle_task_finished(now, key, stored));
}

async fn claim_and_store(node: Arc<Node>, key: VersionKey) -> Result<Bytes, Refusal> {
    let started = Instant::now();
    let own_state = || node.core().own_state(&key);
    let stored = async {
        let manifest = own_manifest(&node, &key).await?;
        let _room = node.services.space.set_aside(&node, manifest.size)?;
        if own_state().is_none_or(|state| state == CopyState::Released) {
            node.journal.publish(vec![Record::Claim(key.clone())]).await?;
        }
        let transfer = Arc::new(node.services.activity.begin(Kind::Repair, &key.name, Some(manifest.size)));
        store_version(&node, &manifest, Purpose::Repair(transfer.clone()))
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
            let is_listed = node.core().view().version(&key).is_some();
            if is_listed && own_state().is_none_or(|state| state == CopyState::Claimed) {
                node.journal.publish(vec![Record::Release(key.clone())]).await?;
            }
            Err(cause)
        }
    }
}

pub(super) async fn own_manifest(node: &Node, key: &VersionKey) -> Result<Verified<Manifest>, Refusal> {
    node.trust().manifest(node.stored_manifest(key.id).await?, When::Ever)
}

/// Fetches whatever the store lacks of a version, then syncs it and announces it.
/// Returns where in this node's log the announcement is.
pub(crate) async fn store_version(
    node: &Arc<Node>,
    manifest: &Verified<Manifest>,
    purpose: Purpose,
) -> Result<Position, Refusal> {
    let key = manifest.signed().key();
    if node.core().own_state(&key) == Some(CopyState::Stored) {
        return Ok(Position { author: node.me().clone(), sequence: node.core().logs().applied(node.me()) });
    }
    let writer = Arc::new(node.store.writer());
    let stored = async {
        fetch_lacking(node, manifest, writer.clone(), purpose.clone()).await?;
        let insertion = match purpose {
            Purpose::Upload(placed) => Some(Insertion { manifest: manifest.signed().clone(), placed }),
            Purpose::Repair(_) => None,
        };
        let records = node.core().records_of_store(&key, insertion)?;
        node.journal.publish(records).await
    };
    let stored = stored.await;
    stored.inspect_err(|_| node.services.space.abandon(key.name, writer))
}

/// Fetches from a version's live holders, and from those of its upload, the chunks that the store lacks.
pub(super) async fn fetch_lacking(
    node: &Arc<Node>,
    manifest: &Verified<Manifest>,
    writer: Arc<Writer>,
    purpose: Purpose,
) -> Result<(), Refusal> {
    let (others, repair) = match purpose {
        Purpose::Upload(placed) => (placed, None),
        Purpose::Repair(transfer) => (Vec::new(), Some((node.clone(), transfer))),
    };
    let (roll, me) = (node.roll(), node.me());
    let seats = others.iter().filter(|holder| *holder != me).filter_map(|holder| roll.holder(holder));
    let contacts: Vec<_> = seats.map(|seat| seat.contact(Some(&me.node))).collect();
    let sources = Sources::new(node.network.clone(), &contacts, PATIENCE);
    node.find_sources(&manifest.signed().key(), &sources);
    let sink = IntoStore { writer, repair };
    download(sources, manifest, sink).await.map(drop).map_err(|cause| match cause {
        DownloadError::Unavailable(cause) => {
            Status::NotFound.because(format_args!("a chunk is missing: {cause}"))
        }
        DownloadError::BadIndex(cause) => cause.into(),
        DownloadError::Sink(cause) => node.disk_failed(&cause),
    })
}

struct IntoStore {
    writer: Arc<Writer>,
    repair: Option<(Arc<Node>, Arc<Transfer>)>,
}

impl Sink for IntoStore {
    fn window_bytes(&self) -> usize {
        WINDOW_BYTES
    }

    fn page(&mut self, page: ChunkRef) -> io::Result<Option<Bytes>> {
        self.writer.chunk(page.id)
    }

    fn put_page(&mut self, page: &Chunk) -> io::Result<()> {
        self.writer.put_chunk(page)
    }

    /// A chunk is asked for as soon as this says no, so this is where a repair is slowed.
    fn has(&mut self, _: u64, chunk: ChunkRef) -> io::Result<bool> {
        let is_here = self.writer.has_chunk(chunk.id)?;
        if let Some((node, _)) = self.repair.as_ref().filter(|_| !is_here) {
            node.repair_pace.spend(chunk.len.into(), node.upkeep().repair_rate);
        }
        Ok(is_here)
    }

    fn put(&mut self, _: u64, chunk: &Chunk) -> io::Result<()> {
        self.repair.iter().for_each(|(_, transfer)| transfer.advance(chunk.bytes().len() as u64));
        self.writer.put_chunk(chunk)
    }

    /// The announcement's own sync covers the chunks.
    fn finish(&mut self) -> io::Result<()> {
        Ok(())
    }
}
