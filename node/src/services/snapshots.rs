//! Loading a peer's view page by page, and serving this node's view to others.

use std::io;
use std::mem::take;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hydra_ndn::tlv::Value;
use hydra_protocol::catalogue::{Page, Snapshot, SnapshotRequest};
use hydra_protocol::names::Verb;
use hydra_protocol::trust::Trust;
use hydra_protocol::{NodeName, Refusal, Status};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::disk::Disk;
use super::peers::Peers;
use super::policy::PolicyUpdates;
use crate::decide::logs::Vector;
use crate::store::{Store, Writer};

const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a page waits for the logs to be read as far as its sender had read them.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(10);
const SNAPSHOT_ENTRIES: usize = 256;
/// A page ends once it has this many bytes. With the largest entry and the positions added, it still fits the
/// largest chunk.
const SNAPSHOT_BYTES: usize = 256 << 10;

static CHECKING_THREADS: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8)));

pub(crate) struct Snapshots {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    source: PageSource,
    next_page: Mutex<Option<EarlyRequest>>,
}

/// Fetches pages from other nodes, and checks them.
#[derive(Clone)]
struct PageSource {
    credentials: Arc<Credentials>,
    peers: Arc<Peers>,
    policy: Arc<PolicyUpdates>,
}

/// The next page, which is fetched and checked while the one before it is stored. It is safe to ask early, because
/// each page says how far its sender had read the logs.
struct EarlyRequest {
    request: SnapshotRequest,
    server: NodeName,
    answer: AbortOnDropHandle<Result<Snapshot, Refusal>>,
}

impl Snapshots {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
        peers: Arc<Peers>,
        policy: Arc<PolicyUpdates>,
    ) -> Self {
        let source = PageSource { credentials: credentials.clone(), peers, policy };
        Self { credentials, decisions, disk, source, next_page: Mutex::default() }
    }

    /// Fetches and applies one page, and reports to the core whether it was used.
    pub async fn fetch(&self, request: SnapshotRequest, server: NodeName) {
        let was_used = self.load_page(request, &server).await.unwrap_or_else(|cause| {
            match cause.status {
                Status::NodeDisconnect | Status::TrafficOverload => {
                    tracing::debug!(%server, %cause, "no snapshot")
                }
                _ => tracing::warn!(%server, %cause, "refused a page of a snapshot"),
            }
            false
        });
        self.decisions.update(|core, now| core.handle_snapshot_fetched(now, was_used));
    }

    /// Fetches a page only to store the manifests and deletions in it, when this node's copies are damaged.
    pub async fn fetch_statements(&self, request: SnapshotRequest, server: NodeName) -> Result<(), Refusal> {
        let snapshot = self.source.clone().checked_page(request, server).await?;
        self.store_statements(snapshot).await.map(drop)
    }

    /// Answers another node's request for a page.
    pub async fn serve(&self, request: SnapshotRequest) -> Result<Snapshot, Refusal> {
        let page = self.decisions.lock().page_to_serve(&request, SNAPSHOT_ENTRIES);
        let page = page.ok_or_else(|| Status::NodeDisconnect.because("the catalogue cannot be read"))?;
        let policy_version = self.credentials.trust().policy().version;
        let snapshot = self.disk.run(move |store| with_statements(store, page, policy_version)).await?;
        snapshot.ok_or_else(|| Status::NotFound.because("a manifest on this disk is damaged"))
    }

    async fn load_page(&self, request: SnapshotRequest, server: &NodeName) -> Result<bool, Refusal> {
        self.decisions.catalogue().check_room().map_err(|cause| self.disk.report_failure(&cause))?;
        let snapshot = self.take_page(&request, server).await?;
        let (mut page, writer) = self.store_statements(snapshot).await?;
        self.decisions
            .update(|core, _| page.applied.iter().for_each(|position| core.handle_position(position)));
        if !request.opening {
            let seen = Vector::from(&page.applied[..]);
            self.decisions.wait_until(CATCH_UP_LIMIT, |core| core.logs().all_applied().covers(&seen)).await;
        }
        let Some(key) = self.decisions.lock().accept_snapshot_page(&request, &mut page) else {
            return Ok(false);
        };
        let (page, _writer) =
            self.disk.run(move |_| writer.put_page(key, &page).map(|()| (page, writer))).await?;
        let (was_used, is_loading) =
            self.decisions.update(|core, _| (core.handle_snapshot_page(key, &page), core.is_loading()));
        match (request.opening, page.last, is_loading) {
            (true, ..) => tracing::info!(%server, "loading a snapshot"),
            (_, true, false) => tracing::info!("loaded a snapshot"),
            (_, true, true) => {
                tracing::warn!(%server, "no node has the whole catalogue; took what this one has")
            }
            (_, false, _) => {}
        }
        Ok(was_used)
    }

    /// Fetches and checks a page, unless it is on its way already, and asks for the page after it.
    async fn take_page(&self, request: &SnapshotRequest, server: &NodeName) -> Result<Snapshot, Refusal> {
        let early =
            self.next_page.lock().take().filter(|early| early.request == *request && early.server == *server);
        let snapshot = match early {
            Some(early) => early.answer.await.map_err(|crash| Status::UnknownError.because(crash))??,
            None => self.source.clone().checked_page(request.clone(), server.clone()).await?,
        };
        if let Some(entry) = snapshot.page.entries.last().filter(|_| !snapshot.page.last) {
            let request = SnapshotRequest { opening: false, after: Some(entry.key.clone()) };
            let page = self.source.clone().checked_page(request.clone(), server.clone());
            let answer = AbortOnDropHandle::new(tokio::spawn(page));
            *self.next_page.lock() = Some(EarlyRequest { request, server: server.clone(), answer });
        }
        Ok(snapshot)
    }

    /// Stores the users' manifests and deletions that came with a page that has been checked.
    async fn store_statements(&self, snapshot: Snapshot) -> Result<(Page, Writer), Refusal> {
        let writer = self.disk.store().writer();
        let store = move |_: &Store| {
            snapshot.manifests.iter().try_for_each(|manifest| writer.put_manifest(manifest))?;
            snapshot.deletions.iter().try_for_each(|deletion| writer.put_deletion(deletion))?;
            Ok((snapshot.page, writer))
        };
        self.disk.run(store).await
    }
}

impl PageSource {
    async fn checked_page(self, request: SnapshotRequest, server: NodeName) -> Result<Snapshot, Refusal> {
        let snapshot: Snapshot = self.peers.ask(&server, Verb::Snapshot, request.to_value(), TIMEOUT).await?;
        self.policy.fetch_if_newer(&server, snapshot.policy_version).await;
        check_in_parallel(self.credentials.trust(), snapshot).await
    }
}

/// Checks every signature of a page. That is most of the work of a join, so several threads share it.
async fn check_in_parallel(trust: Trust, mut snapshot: Snapshot) -> Result<Snapshot, Refusal> {
    let check = |part: Snapshot| {
        let trust = trust.clone();
        tokio::task::spawn_blocking(move || trust.check_snapshot(&part).map(|()| part))
    };
    let checks: Vec<_> = take_parts(&mut snapshot).into_iter().map(check).collect();
    for checked in checks {
        let part = checked.await.map_err(|crash| Status::UnknownError.because(crash))??;
        snapshot.page.entries.extend(part.page.entries);
        snapshot.manifests.extend(part.manifests);
        snapshot.deletions.extend(part.deletions);
    }
    Ok(snapshot)
}

/// Moves a page's entries into smaller pages, each with the statements that belong to its entries.
/// The last part also gets any statement that is left over, and then fails its check.
fn take_parts(snapshot: &mut Snapshot) -> Vec<Snapshot> {
    let part_len = snapshot.page.entries.len().div_ceil(*CHECKING_THREADS).max(1);
    let mut entries = take(&mut snapshot.page.entries).into_iter();
    let (mut manifests, mut deletions) =
        (take(&mut snapshot.manifests).into_iter(), take(&mut snapshot.deletions).into_iter());
    let mut parts = Vec::new();
    loop {
        let mut part = Snapshot::default();
        for entry in entries.by_ref().take(part_len) {
            part.manifests.extend(manifests.by_ref().take(entry.facts.is_some().into()));
            part.deletions.extend(deletions.by_ref().take(entry.deleters.len()));
            part.page.entries.push(entry);
        }
        if entries.len() == 0 {
            part.manifests.extend(manifests);
            part.deletions.extend(deletions);
            parts.push(part);
            return parts;
        }
        parts.push(part);
    }
}

/// Adds to a page the signed manifests and deletions of its entries. Returns `None` if one of them is damaged.
fn with_statements(store: &Store, mut page: Page, policy_version: u64) -> io::Result<Option<Snapshot>> {
    let (mut manifests, mut deletions, mut bytes) = (Vec::new(), Vec::new(), 0);
    for entry in take(&mut page.entries) {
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
