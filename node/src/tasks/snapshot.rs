//! Loading a peer's view page by page, and serving this one.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::tlv::Value;
use hydra_protocol::catalogue::{Page, Snapshot, SnapshotRequest};
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::{NodeName, Refusal, Status};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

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

type Answer = AbortOnDropHandle<Result<Snapshot, Refusal>>;

/// The page after the one that is being checked, so that its sender works meanwhile. A page says
/// how far its sender had read, so an early one is no worse than one from a sender that lags.
#[derive(Default)]
pub(crate) struct NextPage(Mutex<Option<(SnapshotRequest, NodeName, Answer)>>);

impl NextPage {
    /// Fetches a page, unless it is the one on its way, and asks for the one after it.
    async fn turn(
        &self,
        node: &Arc<Node>,
        request: &SnapshotRequest,
        server: &NodeName,
    ) -> Result<Snapshot, Refusal> {
        let early = self.0.lock().take().filter(|(asked, of, _)| asked == request && of == server);
        let snapshot = match early {
            Some((.., answer)) => answer.await.map_err(|crash| Status::UnknownError.because(crash))??,
            None => ask(node.clone(), request.clone(), server.clone()).await?,
        };
        if let Some(entry) = snapshot.page.entries.last().filter(|_| !snapshot.page.last) {
            let next = SnapshotRequest { opening: false, after: Some(entry.key.clone()) };
            let answer = tokio::spawn(ask(node.clone(), next.clone(), server.clone()));
            *self.0.lock() = Some((next, server.clone(), AbortOnDropHandle::new(answer)));
        }
        Ok(snapshot)
    }
}

async fn ask(node: Arc<Node>, request: SnapshotRequest, server: NodeName) -> Result<Snapshot, Refusal> {
    node.ask(&server, Verb::Snapshot, request.to_value(), PATIENCE).await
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
    let snapshot = node.next_page.turn(node, &request, server).await?;
    let (mut page, writer) = keep_statements(node, snapshot, server).await?;
    node.update(|core, _| page.applied.iter().for_each(|position| core.handle_position(position)));
    if !request.opening {
        let seen = Vector::from(&page.applied[..]);
        node.wait_until(CATCH_UP_LIMIT, |core| core.logs().all_applied().covers(&seen)).await;
    }
    let Some(key) = node.core().accept_snapshot_page(&request, &mut page) else { return Ok(false) };
    let (page, _writer) = node.on_disk(move |_| writer.put_page(key, &page).map(|()| (page, writer))).await?;
    let (is_used, is_loading) =
        node.update(|core, _| (core.handle_snapshot_page(key, &page), core.is_loading()));
    match (request.opening, page.last, is_loading) {
        (true, ..) => tracing::info!(%server, "loading a snapshot"),
        (_, true, false) => tracing::info!("loaded a snapshot"),
        (_, true, true) => tracing::warn!(%server, "no node has the whole catalogue; took what this one has"),
        (_, false, _) => {}
    }
    Ok(is_used)
}

/// Fetches a page only for the users' statements in it.
pub(super) async fn fetch_statements(
    node: &Arc<Node>,
    request: SnapshotRequest,
    server: NodeName,
) -> Result<(), Refusal> {
    let snapshot = ask(node.clone(), request, server.clone()).await?;
    keep_statements(node, snapshot, &server).await.map(drop)
}

/// Checks a page, and stores the users' statements that came with it.
async fn keep_statements(
    node: &Arc<Node>,
    snapshot: Snapshot,
    server: &NodeName,
) -> Result<(Page, Writer), Refusal> {
    if snapshot.policy_version > node.trust().policy().version {
        policy::refresh(node, &node.names().service_at(server, &Service::Policy), None).await;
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
    let page = {
        let core = node.core();
        let partial = || core.partial_snapshot_page(&request, SNAPSHOT_ENTRIES);
        core.snapshot_page(&request, SNAPSHOT_ENTRIES).unwrap_or_else(partial)
    };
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
