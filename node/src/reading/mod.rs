//! Reading any part of any file on behalf of a client that does not speak Hydra.
//!
//! Such a client cannot check chunks, so each is checked against the manifest here, those on this
//! node's own disk included. What the disk lacks is relayed from the holders, and is not kept.

mod blocks;
mod file;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use file::OpenFile;
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, Refusal, Status};
use parking_lot::Mutex;

use crate::node::Node;

const MAX_OPEN_FILES: usize = 64;
/// What nobody has read for this long is dropped from memory.
const IDLE_LIMIT: Duration = Duration::from_secs(10);

/// What is kept between the requests of one reader.
#[derive(Default)]
pub(crate) struct Reading {
    open: Mutex<HashMap<VersionId, (Instant, Arc<OpenFile>)>>,
    pub blocks: blocks::Blocks,
}

impl Reading {
    pub fn expire(&self, now: Instant) {
        self.open.lock().retain(|_, (used, _)| now < *used + IDLE_LIMIT);
        self.blocks.expire(now);
    }
}

/// Opens a version of a file, or the current one. The view is asked each time, so a deleted file is gone at once.
pub(crate) async fn open(
    node: &Arc<Node>,
    name: &FileName,
    version: Option<u64>,
) -> Result<Arc<OpenFile>, Refusal> {
    let id = find(node, name, version)?;
    node.count_read(&VersionKey { name: name.clone(), id });
    let open = &node.services.reading.open;
    if let Some((used, file)) = open.lock().get_mut(&id) {
        *used = Instant::now();
        return Ok(file.clone());
    }
    let signed = node.on_disk(move |store| store.manifest(id)).await?;
    let signed =
        signed.ok_or_else(|| Status::UnknownError.because("this node's copy of the manifest is damaged"))?;
    let manifest = node.trust().manifest(signed, When::Ever)?;
    let file = Arc::new(OpenFile::new(node, VersionKey { name: name.clone(), id }, manifest));
    let mut open = open.lock();
    make_room(&mut open, MAX_OPEN_FILES);
    Ok(open.entry(id).or_insert((Instant::now(), file)).1.clone())
}

fn find(node: &Node, name: &FileName, wanted: Option<u64>) -> Result<VersionId, Refusal> {
    let core = node.core();
    let versions = core.view().versions(name);
    let found = versions.iter().find(|version| wanted.is_none_or(|wanted| version.facts.version == wanted));
    found.map(|version| version.id).ok_or_else(|| match wanted.filter(|_| !versions.is_empty()) {
        Some(wanted) => Status::NotFound.because(format_args!("the file has no version {wanted}")),
        None => Status::NotFound.because("no file has that name"),
    })
}

/// Drops the entry that was used longest ago, if the table is full.
fn make_room<K: Copy + Eq + std::hash::Hash, V>(table: &mut HashMap<K, (Instant, V)>, limit: usize) {
    if table.len() >= limit
        && let Some(oldest) = table.iter().min_by_key(|(_, (used, _))| *used).map(|(key, _)| *key)
    {
        table.remove(&oldest);
    }
}
