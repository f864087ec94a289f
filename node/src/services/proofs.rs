//! This node's side of `hydra verify`: reading chunks for a challenge, and listing the copies that failed one.
//!
//! Anyone may say that a copy failed, so the node believes only its own disk. A false report costs it one path through
//! the copy's index. A true one puts the copy on a list, where it stays until it is whole, so that reporting it again
//! starts no more work. No report ever makes the node drop anything.

use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::index::Visit;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::proof::Recheck;
use hydra_protocol::{FileName, Refusal, Status};
use lru::LruCache;
use parking_lot::Mutex;

use super::activity::Activity;
use super::decisions::Decisions;
use super::disk::Disk;
use super::not_found;
use crate::decide::view::{CopyState, View};

const MAX_UNSUPPLIED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const MAX_FAILED_COPIES: usize = 16_384;

pub(crate) struct Proofs {
    decisions: Arc<Decisions>,
    disk: Disk,
    activity: Activity,
    /// The chunks that were lacking in the latest challenges. One may have been mended by the time that the asker
    /// reports it, while the rest of its copy is still unread.
    unsupplied: Mutex<LruCache<ChunkId, ()>>,
    failed_copies: Mutex<BTreeSet<VersionKey>>,
}

/// A copy that this node holds, and a place in it.
struct Suspect {
    key: VersionKey,
    /// It counts from the beginning of the copy, which may be an extent.
    offset: u64,
}

impl Proofs {
    pub fn new(decisions: Arc<Decisions>, disk: Disk, activity: Activity) -> Self {
        let unsupplied = Mutex::new(LruCache::sparse(MAX_UNSUPPLIED));
        Self { decisions, disk, activity, unsupplied, failed_copies: Mutex::default() }
    }

    /// Reads a chunk for a challenge. It blocks.
    pub fn read(&self, id: ChunkId) -> io::Result<Option<Bytes>> {
        self.disk.store().close_packs();
        let read = self.disk.store().hashed_chunk(id);
        match &read {
            Ok(Some(bytes)) => self.activity.events().verified_bytes.inc_by(bytes.len() as u64),
            _ => _ = self.unsupplied.lock().put(id, ()),
        }
        read
    }

    /// Answers a report that this node did not supply the byte at `offset` of a version, or a page above it.
    pub async fn recheck(
        self: &Arc<Self>,
        name: &FileName,
        version: Option<u64>,
        offset: u64,
    ) -> Result<Recheck, Refusal> {
        let mut answer = Recheck::default();
        for suspect in self.copies_with(name, version, offset)? {
            let (proofs, key) = (self.clone(), suspect.key.clone());
            let is_listed = self.failed_copies.lock().contains(&key);
            if is_listed || self.disk.run(move |_| proofs.is_damaged(&suspect)).await? {
                self.add_failed_copy(key)?;
                answer.is_mending = true;
            }
        }
        Ok(answer)
    }

    /// The copies that have failed and are not known to be whole again.
    pub fn failed_copies(&self) -> Vec<VersionKey> {
        self.failed_copies.lock().iter().cloned().collect()
    }

    /// Takes a copy off that list.
    pub fn remove_failed_copy(&self, key: &VersionKey) {
        self.failed_copies.lock().remove(key);
    }

    fn add_failed_copy(&self, key: VersionKey) -> Result<(), Refusal> {
        let mut failed = self.failed_copies.lock();
        if failed.len() == MAX_FAILED_COPIES && !failed.contains(&key) {
            return Err(Status::ResourceLimit.because("too many copies here are waiting to be mended"));
        }
        if failed.insert(key.clone()) {
            tracing::error!(file = %key.file(), "a copy failed to verify");
            self.activity.events().verify_failures.inc();
        }
        Ok(())
    }

    /// What this node holds of the version itself, and of its extent at `offset`.
    fn copies_with(&self, name: &FileName, label: Option<u64>, offset: u64) -> Result<Vec<Suspect>, Refusal> {
        let (view, me) = (self.decisions.catalogue(), self.decisions.me());
        let versions = view.versions(name)?;
        let version =
            versions.iter().find(|version| label.is_none_or(|label| version.facts().version == label));
        let version = version.ok_or_else(|| not_found::explain(view, name, label))?;
        let mut held = Vec::new();
        if version.as_version().state_at(me) == Some(CopyState::Stored) {
            held.push(Suspect { key: version.key().clone(), offset });
        }
        if let Some(extents) = version.extents()
            && let Some(extent) = extents.read(view, offset).next().transpose()?
            && extent.range.contains(&offset)
            && extent.holders().any(|holder| holder == me)
        {
            held.push(Suspect { key: extent.key().clone(), offset: offset - extent.range.start });
        }
        Ok(held)
    }

    /// Reads the pages above one byte and the chunk that has it. It blocks.
    fn is_damaged(&self, Suspect { key, offset }: &Suspect) -> io::Result<bool> {
        let store = self.disk.store();
        let Some(manifest) = store.manifest(key.id)? else { return Ok(true) };
        let intact = |id| if self.unsupplied.lock().pop(&id).is_some() { Ok(None) } else { store.chunk(id) };
        let mut walk = manifest.stored_walk();
        while let Some(visit) = walk.next() {
            // The root of an empty file covers no byte.
            if !walk.visited().contains(offset) && !walk.visited().is_empty() {
                continue;
            }
            match visit {
                Visit::Content(chunk) => return Ok(intact(chunk.id)?.is_none()),
                Visit::Page(entry) => match intact(entry.chunk.id)? {
                    Some(page) => walk.enter(entry, &page).map_err(io::Error::other)?,
                    None => return Ok(true),
                },
            }
        }
        Ok(false)
    }
}
