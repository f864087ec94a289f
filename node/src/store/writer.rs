//! Writing to the store while space is being reclaimed.
//!
//! What a transfer writes, or finds to be here already, belongs to no version until the transfer
//! ends. So it pins those records, and a pinned record is not swept.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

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
use super::pack::{Location, Place};
use super::spans::Spans;
use crate::saved::PageKey;

/// Writers of different records seldom wait for each other with this many locks.
pub(super) const PUT_LOCKS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Pins {
    last_id: u64,
    open: HashMap<u64, Spans>,
    /// The pins of the writers that have ended since the last pass of reclaim began. That pass may have missed their
    /// versions.
    ended: Spans,
}

impl Pins {
    /// The offset at which a pin that covers `place` ends, if one does.
    pub fn end_of(&self, place: Place) -> Option<u32> {
        self.open.values().chain([&self.ended]).filter_map(|spans| spans.end_of(place)).max()
    }

    /// Pins `to` for every writer that has pinned the record that has moved there.
    pub fn follow(&mut self, from: Place, to: Location) {
        self.open.values_mut().filter(|spans| spans.end_of(from).is_some()).for_each(|spans| spans.add(to));
    }

    pub fn forget_ended(&mut self) {
        self.ended = Spans::default();
    }
}

/// Writes for one transfer. Keep it until the view refers to what it has written. Everything that it puts survives
/// a crash after the next [`Store::sync`].
#[derive(Debug)]
pub struct Writer {
    store: Arc<Store>,
    id: u64,
    chunk_bytes: AtomicU64,
}

impl Store {
    /// Begins a transfer.
    pub fn writer(self: &Arc<Self>) -> Writer {
        let mut pins = self.pins.lock();
        pins.last_id += 1;
        Writer { store: self.clone(), id: pins.last_id, chunk_bytes: AtomicU64::new(0) }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let mut pins = self.store.pins.lock();
        let spans = pins.open.remove(&self.id).unwrap_or_default();
        pins.ended.merge(spans);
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
        self.put_new(keys::chunk(chunk.reference().id), chunk.bytes())?;
        self.chunk_bytes.fetch_add(chunk.bytes().len() as u64, Ordering::Relaxed);
        Ok(())
    }

    /// The total size of the chunks that have been put.
    pub(crate) fn chunk_bytes(&self) -> u64 {
        self.chunk_bytes.load(Ordering::Relaxed)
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
        let location = self.store.locate(key)?;
        location.filter(|_| needs_pin(key)).inspect(|location| self.pin(*location));
        Ok(location.is_some())
    }

    fn put_new(&self, key: Key, value: &[u8]) -> io::Result<()> {
        // A second copy would replace the first in the index, and the first writer's pin would not cover it.
        let lock = key.last().map_or(0, |byte| usize::from(*byte) % PUT_LOCKS);
        let _one_at_a_time = self.store.put_locks[lock].lock();
        if self.keep(&key)? { Ok(()) } else { self.put(key, value) }
    }

    fn put(&self, key: Key, value: &[u8]) -> io::Result<()> {
        let _no_sweep = self.store.sweep_gate.read();
        let (needs_pin, location) = (needs_pin(&key), self.store.append(key, value)?);
        if needs_pin {
            self.pin(location);
        }
        Ok(())
    }

    fn pin(&self, location: Location) {
        self.store.pins.lock().open.entry(self.id).or_default().add(location);
    }
}

/// Records of other kinds are never swept for want of a version. Pinning one would only keep the garbage around it.
fn needs_pin(key: &[u8]) -> bool {
    matches!(key.first(), Some(&keys::CHUNK | &keys::MANIFEST | &keys::DELETION))
}
