//! Finding damage before a reader does, and mending it.
//!
//! The scrub reads every copy, slowly. A damaged record, met there or on any read, is set aside by
//! the store. Mending then finds the versions that lack something, and fetches it from the others.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use hydra_client::config::Span;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::Refusal;
use hydra_protocol::catalogue::{Entry, SnapshotRequest};
use hydra_protocol::index::Visit;
use hydra_protocol::manifest::VersionKey;
use tokio::time::sleep;

use super::board::Duty;
use super::pace::Pace;
use super::{Purpose, copy, snapshot};
use crate::activity::Kind;
use crate::node::Node;
use crate::store::{Note, Store};

const POLL: Duration = Duration::from_millis(250);
const NOTE_EVERY: Duration = Duration::from_secs(10);
/// What a version costs the disk at least, however small it is.
const SEEK_BYTES: u64 = 16 << 10;

hydra_ndn::tlv_struct! {
    /// How far the scrub has come.
    #[derive(Clone)]
    struct Bookmark {
        /// When the pass that is under way, or the last one, began.
        128 => began: UnixTime,
        129 => is_over: bool,
        130 => after: Option<VersionKey>,
        131 => checked: u64,
    }
}

pub(super) async fn scrub(node: Arc<Node>) {
    let noted = node.on_disk(|store| store.note(Note::Scrub)).await.ok().flatten();
    let fresh =
        Bookmark { began: UnixTime(node.me().incarnation * 1000), is_over: true, after: None, checked: 0 };
    let mut bookmark = noted.and_then(|value| Bookmark::decode_value(value).ok()).unwrap_or(fresh);
    let (pace, mut noted_at) = (Arc::new(Pace::default()), Instant::now());
    loop {
        let (now, due) = (UnixTime::now(), bookmark.began + node.upkeep().scrub_every.0);
        if bookmark.is_over && now < due {
            let wait = Span(Duration::from_secs(due.distance(now).as_secs() / 60 * 60 + 60));
            node.board.idle(Duty::Scrub, format!("next pass within {wait}"));
            sleep(POLL * 4).await;
            continue;
        }
        if bookmark.is_over {
            bookmark = Bookmark { began: now, is_over: false, after: None, checked: 0 };
            mend_checkpoint(&node).await;
        }
        let (next, total) = (next_entry(&node, bookmark.after.as_ref()), node.core().view().total().versions);
        node.board.busy(Duty::Scrub, format!("read {} of {total} versions", bookmark.checked.min(total)));
        bookmark.after = next.as_ref().map(|(entry, _)| entry.key.clone());
        (bookmark.is_over, bookmark.checked) = (next.is_none(), bookmark.checked + 1);
        if let Some((entry, is_kept)) = next {
            let (shared, pace) = (node.clone(), pace.clone());
            let _logged = node.on_disk(move |_| read_all(&shared, &entry, is_kept, &pace)).await;
        }
        if bookmark.is_over || noted_at.elapsed() > NOTE_EVERY {
            let value = bookmark.to_value();
            let _logged = node.on_disk(move |store| store.set_note(Note::Scrub, Some(&value))).await;
            noted_at = Instant::now();
        }
    }
}

fn next_entry(node: &Node, after: Option<&VersionKey>) -> Option<(Entry, bool)> {
    let core = node.core();
    let entry = core.view().entries(after).next()?;
    let is_kept = core.view().is_kept_by(&entry.key, node.me());
    Some((entry, is_kept))
}

fn read_all(node: &Node, entry: &Entry, is_kept: bool, pace: &Pace) -> std::io::Result<()> {
    let (store, spend) = (&node.store, |bytes| pace.spend(bytes, Some(node.upkeep().scrub_rate)));
    spend(SEEK_BYTES);
    let mut is_whole = has_statements(store, entry)?;
    if let Some(manifest) = store.manifest(entry.key.id)?.filter(|_| is_kept) {
        is_whole &= store.walk(manifest.body(), |visit| {
            let Visit::Content(chunk) = visit else { return Ok(true) };
            spend(chunk.len.into());
            Ok(store.chunk(chunk.id)?.is_some())
        })?;
    }
    if is_whole { Ok(()) } else { store.report_damage() }
}

fn has_statements(store: &Store, entry: &Entry) -> std::io::Result<bool> {
    let mut has_all = entry.facts.is_none() || store.manifest(entry.key.id)?.is_some();
    for deleter in &entry.deleters {
        has_all &= store.deletion(deleter.id)?.is_some();
    }
    Ok(has_all)
}

pub(super) async fn mend(node: Arc<Node>) {
    let (mut done_for, mut failures, mut retry_at) = (0, 0u32, Instant::now());
    loop {
        sleep(POLL).await;
        let count = node.store.damage_count();
        let is_due = count != done_for || (failures > 0 && Instant::now() >= retry_at);
        if !is_due || !node.is_warm() {
            continue;
        }
        let began = Instant::now();
        mend_checkpoint(&node).await;
        let (mended, left) = mend_all(&node).await;
        node.damaged.store(left, Ordering::Relaxed);
        (done_for, failures) = (count, if left == 0 { 0 } else { failures + 1 });
        retry_at = Instant::now() + node.trust().policy().heartbeat * (1 << failures.min(7));
        node.board.idle(Duty::Mend, format!("the last pass mended {mended} and could not mend {left}"));
        if left == 0 {
            let _logged = node.on_disk(move |store| store.report_mended(count)).await;
        }
        // A failing disk keeps finding damage, and must still serve.
        sleep(began.elapsed()).await;
    }
}

async fn mend_checkpoint(node: &Node) {
    let series = node.core().restart_point().series;
    if node.on_disk(move |store| store.has_checkpoint(series)).await == Ok(false) {
        node.update(|core, _| core.handle_checkpoint_damaged());
    }
}

/// Returns how many versions were mended, and how many could not be.
async fn mend_all(node: &Arc<Node>) -> (u64, u64) {
    let (mut after, mut mended, mut left) = (None, 0, 0);
    loop {
        node.board.busy(Duty::Mend, format!("looking for copies that lack something; mended {mended}"));
        let shared = node.clone();
        let found = node.on_disk(move |_| find_damaged(&shared, after)).await;
        let Ok(Some((before, key))) = found else { return (mended, left + u64::from(found.is_err())) };
        match mend_one(node, before, &key).await {
            Ok(()) => {
                tracing::info!(file = %key.name, "mended a copy");
                mended += 1;
            }
            Err(cause) => {
                tracing::error!(file = %key.name, %cause, "cannot mend a copy");
                left += 1;
            }
        }
        after = Some(key);
    }
}

/// The next key that lacks something, after the key before it.
fn find_damaged(
    node: &Node,
    mut after: Option<VersionKey>,
) -> std::io::Result<Option<(Option<VersionKey>, VersionKey)>> {
    while let Some((entry, is_kept)) = next_entry(node, after.as_ref()) {
        let needs_chunks = is_kept && entry.facts.is_some();
        if !has_statements(&node.store, &entry)? || (needs_chunks && !node.store.has_version(entry.key.id)?) {
            return Ok(Some((after, entry.key)));
        }
        after = Some(entry.key);
    }
    Ok(None)
}

async fn mend_one(node: &Arc<Node>, before: Option<VersionKey>, key: &VersionKey) -> Result<(), Refusal> {
    let peers: Vec<_> = node.core().membership().alive().map(|(name, _)| name.clone()).collect();
    let request = SnapshotRequest { opening: false, after: before };
    for peer in peers {
        let Some(entry) = node.core().view().entry(key) else { return Ok(()) };
        if node.on_disk(move |store| has_statements(store, &entry)).await? {
            break;
        }
        let _or_the_next = snapshot::fetch_statements(node, request.clone(), peer).await;
    }
    let manifest = copy::own_manifest(node, key).await?;
    if node.core().view().is_kept_by(key, node.me()) {
        let transfer = Arc::new(node.services.activity.begin(Kind::Repair, &key.name, None));
        copy::fetch_lacking(
            node,
            &manifest,
            Arc::new(node.store.writer()),
            Purpose::Repair(transfer.clone()),
        )
        .await?;
        transfer.succeed();
    }
    node.on_disk(Store::sync).await
}
