//! Reading any part of any file on behalf of a client that does not speak Hydra.
//!
//! Such a client cannot check chunks, so each is checked against the manifest here, those on this
//! node's own disk included. What the disk lacks is relayed from the holders, and is not kept.

mod blocks;
mod file;
mod version;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
pub(crate) use file::OpenFile;
use hydra_ndn::security::sha256;
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, LongName, Refusal};
use parking_lot::Mutex;
use version::OpenVersion;

use crate::node::Node;
use crate::whereabouts;

const MAX_OPEN_FILES: usize = 64;
/// What nobody has read for this long is dropped from memory.
const IDLE_LIMIT: Duration = Duration::from_secs(10);

/// Each entry with the time of its last use.
type Table<K, V> = Mutex<HashMap<K, (Instant, Arc<V>)>>;

/// What is kept between the requests of one reader.
#[derive(Default)]
pub(crate) struct Reading {
    versions: Table<VersionId, OpenVersion>,
    files: Table<file::FileId, OpenFile>,
    pub blocks: blocks::Blocks,
}

impl Reading {
    pub fn expire(&self, now: Instant) {
        self.versions.lock().retain(|_, (used, _)| now < *used + IDLE_LIMIT);
        self.files.lock().retain(|_, (used, _)| now < *used + IDLE_LIMIT);
        self.blocks.expire(now);
    }
}

/// Opens a published name, or else what the longest published directory before it holds there, in
/// one version or the current one. The view is asked each time, so a deleted file is gone at once.
pub(crate) async fn open(
    node: &Arc<Node>,
    name: &LongName,
    version: Option<u64>,
) -> Result<Arc<OpenFile>, Refusal> {
    let unknown = match name.whole().map_err(Refusal::from).and_then(|whole| find(node, whole, version)) {
        Ok(key) => return open_inside(node, key, &[]).await,
        Err(unknown) => unknown,
    };
    for (above, inside) in name.readings().into_iter().rev().filter(|(_, inside)| !inside.is_empty()) {
        if let Ok(key) = find(node, above, version)
            && open_version(node, &key).await?.manifest.is_directory()
        {
            return open_inside(node, key, inside).await;
        }
    }
    Err(unknown)
}

fn find(node: &Node, name: FileName, wanted: Option<u64>) -> Result<VersionKey, Refusal> {
    let id = whereabouts::pick(&node.core().view().versions(&name), wanted)?.id;
    Ok(VersionKey { name, id })
}

async fn open_inside(node: &Arc<Node>, key: VersionKey, inside: &[Bytes]) -> Result<Arc<OpenFile>, Refusal> {
    node.count_read(&key);
    let id = (key.id, if inside.is_empty() { [0; 32] } else { sha256(&inside.join(&b'/')) });
    let open = async { OpenFile::find(node, id, open_version(node, &key).await?, inside).await };
    kept_or(&node.services.reading.files, id, open).await
}

async fn open_version(node: &Node, key: &VersionKey) -> Result<Arc<OpenVersion>, Refusal> {
    let open = async {
        let manifest = node.trust().manifest(node.stored_manifest(key.id).await?, When::Ever)?;
        Ok(OpenVersion::new(node, key.clone(), manifest))
    };
    kept_or(&node.services.reading.versions, key.id, open).await
}

async fn kept_or<K: Copy + Eq + std::hash::Hash, V>(
    table: &Table<K, V>,
    key: K,
    open: impl Future<Output = Result<V, Refusal>>,
) -> Result<Arc<V>, Refusal> {
    if let Some((used, kept)) = table.lock().get_mut(&key) {
        *used = Instant::now();
        return Ok(kept.clone());
    }
    let opened = Arc::new(open.await?);
    let mut table = table.lock();
    make_room(&mut table, MAX_OPEN_FILES);
    Ok(table.entry(key).or_insert((Instant::now(), opened)).1.clone())
}

/// Drops the entry that was used longest ago, if the table is full.
fn make_room<K: Copy + Eq + std::hash::Hash, V>(table: &mut HashMap<K, (Instant, V)>, limit: usize) {
    if table.len() >= limit
        && let Some(oldest) = table.iter().min_by_key(|(_, (used, _))| *used).map(|(key, _)| *key)
    {
        table.remove(&oldest);
    }
}
