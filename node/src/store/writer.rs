//! Writing to the store while space is being reclaimed.
//!
//! What a transfer writes, or finds to be here already, belongs to no version until the transfer
//! ends. So it pins the packs that those records are in, and nothing in a pinned pack is swept.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::tlv::Value;
use hydra_protocol::catalogue::{DeletionSummary, Page};
use hydra_protocol::chunk::{Chunk, ChunkId};
use hydra_protocol::command::Deletion;
use hydra_protocol::group::{GroupMessage, Record, Trashing};
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::signed::Signed;

use super::Store;
use super::keys::{self, Key};
use crate::saved::PageKey;

#[derive(Debug, Default)]
pub(super) struct Pins {
    last_id: u64,
    open: HashMap<u64, HashSet<u32>>,
    /// The packs pinned by writers that have ended since the last mark began. The mark may have missed their
    /// versions.
    pub lately: HashSet<u32>,
}

impl Pins {
    pub fn covers(&self, pack: u32) -> bool {
        self.lately.contains(&pack) || self.open.values().any(|packs| packs.contains(&pack))
    }

    /// Pins the packs `to` for every writer that has pinned `from`, whose records have moved there.
    pub fn follow(&mut self, from: u32, to: &HashSet<u32>) {
        self.open.values_mut().filter(|packs| packs.contains(&from)).for_each(|packs| packs.extend(to));
    }
}

/// Writes for one transfer. Keep it until the view refers to what it has written. Everything that it puts survives
/// a crash after the next [`Store::sync`].
#[derive(Debug)]
pub struct Writer {
    store: Arc<Store>,
    id: u64,
}

impl Store {
    /// Begins a transfer.
    pub fn writer(self: &Arc<Self>) -> Writer {
        let mut pins = self.pins.lock();
        pins.last_id += 1;
        Writer { store: self.clone(), id: pins.last_id }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let mut pins = self.store.pins.lock();
        let packs = pins.open.remove(&self.id);
        pins.lately.extend(packs.into_iter().flatten());
    }
}

impl Writer {
    /// Whether a chunk is here. If so, it stays.
    pub fn has_chunk(&self, id: ChunkId) -> io::Result<bool> {
        self.keep(&keys::chunk(id))
    }

    /// A chunk's bytes, if it is here. If so, it stays.
    pub fn chunk(&self, id: ChunkId) -> io::Result<Option<Bytes>> {
        if self.has_chunk(id)? { self.store.chunk(id) } else { Ok(None) }
    }

    /// Adds a chunk unless it is here.
    pub fn put_chunk(&self, chunk: &Chunk) -> io::Result<()> {
        self.put_new(keys::chunk(chunk.reference().id), chunk.bytes())
    }

    /// Adds a manifest, and its certificate, unless they are here.
    pub fn put_manifest(&self, signed: &Signed<Manifest>) -> io::Result<()> {
        if signed.role() != Role::Whole {
            // The first release would take it for a whole version.
            self.store.raise_format()?;
        }
        let certificate = signed.certificate();
        self.put_new(
            keys::certificate(&certificate.identity(), certificate.name()),
            &certificate.to_value(),
        )?;
        self.put_new(keys::manifest(signed.key().id), signed.data().wire())
    }

    /// Adds a deletion unless it is here.
    pub fn put_deletion(&self, signed: &Signed<Deletion>) -> io::Result<()> {
        self.put_new(keys::deletion(DeletionSummary::of(signed).id), signed.data().wire())
    }

    /// Adds a group message. The manifests and deletions in it are also stored as records of their own, because
    /// they are kept after the message is compacted.
    pub fn put_message(&self, signed: &Signed<GroupMessage>) -> io::Result<()> {
        let message = signed.body();
        for record in &message.records {
            match record {
                Record::Insert(insertion) => self.put_manifest(&insertion.manifest)?,
                Record::Delete(deletion) => self.put_deletion(deletion)?,
                _ => Trashing::in_record(record)
                    .map_or(Ok(()), |trashing| self.put_deletion(&trashing.deletion))?,
            }
        }
        self.put(keys::message(&message.author, message.sequence), signed.data().wire())
    }

    /// Adds a page of a checkpoint or of a snapshot.
    pub fn put_page(&self, key: PageKey, page: &Page) -> io::Result<()> {
        self.put(keys::page(key), &page.to_value())
    }

    fn keep(&self, key: &[u8]) -> io::Result<bool> {
        let _no_sweep = self.store.sweep_gate.read();
        Ok(self.store.locate(key)?.inspect(|location| self.pin(location.start.pack)).is_some())
    }

    fn put_new(&self, key: Key, value: &[u8]) -> io::Result<()> {
        if self.keep(&key)? { Ok(()) } else { self.put(key, value) }
    }

    fn put(&self, key: Key, value: &[u8]) -> io::Result<()> {
        let _no_sweep = self.store.sweep_gate.read();
        self.store.append(key, value).map(|location| self.pin(location.start.pack))
    }

    fn pin(&self, pack: u32) {
        self.store.pins.lock().open.entry(self.id).or_default().insert(pack);
    }
}
