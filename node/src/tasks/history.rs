//! Progress reports, snapshots and checkpoints.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::tlv::Value;
use hydra_protocol::catalogue::{Page, Snapshot, SnapshotRequest};
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::peer::Progress;
use hydra_protocol::{NodeName, Refusal, Status};

use super::policy;
use crate::decide::logs::Vector;
use crate::node::Node;
use crate::store::{Store, Writer};

const PATIENCE: Duration = Duration::from_secs(2);
/// How long a page waits for the logs to be read as far as its sender had.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(10);
const SNAPSHOT_ENTRIES: usize = 256;
/// With the largest entry and the positions on top, a page is still within the largest chunk.
const SNAPSHOT_BYTES: usize = 256 << 10;

pub(super) async fn ask_progress(node: Arc<Node>, member: NodeName) {
    let progress = match member == node.me().node {
        true => serve_progress(&node).await,
        false => node.ask(&member, Verb::Progress, ().to_value(), Duration::ZERO).await,
    };
    node.update(|core, now| core.handle_progress(now, &member, progress.ok().as_ref()));
}

pub(crate) async fn serve_progress(node: &Node) -> Result<Progress, Refusal> {
    let progress = node.core().progress().ok_or_else(|| busy(node))?;
    node.on_disk(Store::sync).await.map(|()| progress)
}

fn busy(node: &Node) -> Refusal {
    Status::TrafficOverload.because(format_args!("the view of {} is about to change", node.me().node))
}

pub(super) async fn fetch_snapshot(node: Arc<Node>, request: SnapshotRequest, server: NodeName) {
    let used = load_page(&node, request, &server).await.unwrap_or_else(|cause| {
        match cause.status {
            Status::NodeDisconnect | Status::TrafficOverload => {
                tracing::debug!(%server, %cause, "no snapshot")
            }
            _ => tracing::warn!(%server, %cause, "refused a page of a snapshot"),
        }
        false
    });
    node.update(|core, now| core.handle_snapshot_fetched(now, used));
}

async fn load_page(node: &Arc<Node>, request: SnapshotRequest, server: &NodeName) -> Result<bool, Refusal> {
    let (mut page, writer) = download_page(node, &request, server).await?;
    node.update(|core, _| page.applied.iter().for_each(|position| core.handle_position(position)));
    if !request.opening {
        let seen = Vector::from(&page.applied[..]);
        node.wait_until(CATCH_UP_LIMIT, |core| core.logs().all_applied().covers(&seen)).await;
    }
    let Some(key) = node.core().accept_snapshot_page(&request, &mut page) else { return Ok(false) };
    let (page, _writer) = node.on_disk(move |_| writer.put_page(key, &page).map(|()| (page, writer))).await?;
    if request.opening {
        tracing::info!(%server, "loading a snapshot");
    } else if page.last {
        tracing::info!("loaded a snapshot");
    }
    Ok(node.update(|core, _| core.handle_snapshot_page(key, &page)))
}

/// Fetches and checks a page, and stores the users' statements that came with it.
pub(super) async fn download_page(
    node: &Arc<Node>,
    request: &SnapshotRequest,
    server: &NodeName,
) -> Result<(Page, Writer), Refusal> {
    let snapshot: Snapshot = node.ask(server, Verb::Snapshot, request.to_value(), PATIENCE).await?;
    if snapshot.policy_version > node.trust().policy().version {
        policy::refresh(node, &node.names().service_at(server, &Service::Policy)).await;
    }
    let (trust, writer) = (node.trust(), node.store.writer());
    let keep = move |_: &Store| {
        if let Err(refusal) = trust.check_snapshot(&snapshot) {
            return Ok(Err(refusal));
        }
        snapshot.manifests.iter().try_for_each(|manifest| writer.put_manifest(manifest))?;
        snapshot.deletions.iter().try_for_each(|deletion| writer.put_deletion(deletion))?;
        Ok(Ok((snapshot.page, writer)))
    };
    node.on_disk(keep).await?
}

pub(crate) async fn serve_snapshot(node: &Node, request: SnapshotRequest) -> Result<Snapshot, Refusal> {
    let page = node.core().snapshot_page(&request, SNAPSHOT_ENTRIES).ok_or_else(|| busy(node))?;
    let policy_version = node.trust().policy().version;
    let snapshot = node.on_disk(move |store| with_statements(store, page, policy_version)).await?;
    snapshot.ok_or_else(|| Status::NotFound.because("a manifest on this disk is damaged"))
}

fn with_statements(store: &Store, mut page: Page, policy_version: u64) -> io::Result<Option<Snapshot>> {
    let (mut manifests, mut deletions, mut bytes) = (Vec::new(), Vec::new(), 0);
    for entry in std::mem::take(&mut page.entries) {
        if bytes > SNAPSHOT_BYTES {
            page.last = false;
            break;
        }
        if entry.facts.is_some() {
            let Some(manifest) = store.manifest(entry.key.id)? else { return Ok(None) };
            bytes += manifest.data().wire().len();
            manifests.push(manifest);
        }
        for deleter in &entry.deleters {
            let Some(deletion) = store.deletion(deleter.id)? else { return Ok(None) };
            bytes += deletion.data().wire().len();
            deletions.push(deletion);
        }
        bytes += entry.to_value().len();
        page.entries.push(entry);
    }
    Ok(Some(Snapshot { page, manifests, deletions, policy_version }))
}

pub(super) async fn checkpoint(node: Arc<Node>) {
    let (shared, writer) = (node.clone(), node.store.writer());
    let written = node.on_disk(move |store| {
        loop {
            let next = shared.core().next_checkpoint_page(usize::MAX);
            let (key, page) = next.ok_or_else(|| io::Error::other("no checkpoint is under way"))?;
            writer.put_page(key, &page).inspect_err(|_| _ = store.drop_checkpoint(key.series))?;
            if page.last {
                return store.sync();
            }
        }
    });
    let synced = written.await.inspect(|()| tracing::info!("compacted the logs")).is_ok();
    node.update(|core, now| core.handle_checkpoint_finished(now, synced));
}
