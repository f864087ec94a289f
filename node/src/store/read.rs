//! Reading records. One that is damaged is set aside, and is then absent.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::security::{Certificate, sha256};
use hydra_ndn::tlv::Value;
use hydra_ndn::{Data, Name};
use hydra_protocol::catalogue::DeletionId;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::command::Deletion;
use hydra_protocol::group::{GroupMessage, Holder};
use hydra_protocol::index::{Visit, Walk};
use hydra_protocol::manifest::{Manifest, VersionId};
use hydra_protocol::signed::{Signed, Statement};
use rustix::fs::{Advice, fadvise};

use super::pack::{self, Location};
use super::{Store, keys};

const MAX_OPEN_PACKS: usize = 64;

impl Store {
    /// Whether a chunk is here, synced or not. Only a [`Writer`](super::Writer) can count on its staying.
    pub fn has_chunk(&self, id: ChunkId) -> io::Result<bool> {
        Ok(self.locate(&keys::chunk(id))?.is_some())
    }

    /// A chunk's bytes.
    pub fn chunk(&self, id: ChunkId) -> io::Result<Option<Bytes>> {
        self.get(&keys::chunk(id))
    }

    /// Like [`Self::chunk`], and also checks the hash. A chunk that went bad in memory was written with a right CRC.
    pub(crate) fn hashed_chunk(&self, id: ChunkId) -> io::Result<Option<Bytes>> {
        let key = keys::chunk(id);
        match (self.locate(&key)?, self.get(&key)?) {
            (Some(location), Some(bytes)) if sha256(&bytes) != id.0 => {
                self.set_aside(&key, location).map(|()| None)
            }
            (_, read) => Ok(read),
        }
    }

    /// Makes later reads open their packs again. A pack that was removed stays readable for as long as it is open.
    pub(crate) fn close_packs(&self) {
        self.readers.lock().clear();
    }

    /// Has the disk start on a chunk that will be read soon. A failure shows when it is read.
    pub fn prefetch(&self, id: ChunkId) {
        if let Ok(Some(Location { start, len })) = self.locate(&keys::chunk(id))
            && let Ok(file) = self.reader(start.pack)
        {
            let _ = fadvise(&*file, start.offset.into(), NonZeroU64::new(len.into()), Advice::WillNeed);
        }
    }

    /// A manifest that came in a group message or a snapshot.
    pub fn manifest(&self, id: VersionId) -> io::Result<Option<Signed<Manifest>>> {
        self.get(&keys::manifest(id))?.map(decode).transpose()
    }

    /// A deletion that came in a group message or a snapshot.
    pub fn deletion(&self, id: DeletionId) -> io::Result<Option<Signed<Deletion>>> {
        self.get(&keys::deletion(id))?.map(decode).transpose()
    }

    /// One message of one log.
    pub fn message(&self, author: &Holder, sequence: u64) -> io::Result<Option<Signed<GroupMessage>>> {
        self.get(&keys::message(author, sequence))?.map(decode).transpose()
    }

    /// Like [`Self::message`], but does not decode the records, which a node that only passes them on does not need.
    pub(crate) fn message_packet(&self, author: &Holder, sequence: u64) -> io::Result<Option<Data>> {
        let wire = self.get(&keys::message(author, sequence))?;
        wire.map(|wire| Data::decode(wire).map_err(io::Error::other)).transpose()
    }

    /// The newest certificate that a manifest was signed with, under `name`: an identity or anything below its `KEY`.
    pub fn publisher_certificate(&self, name: &Name) -> io::Result<Option<Certificate>> {
        let marker = (0..name.len()).rfind(|at| name.get(*at).is_some_and(|component| component.is("KEY")));
        let first = keys::certificates_of(&name.prefix(marker.unwrap_or(name.len())));
        let mut newest: Option<Certificate> = None;
        for entry in self.index.range(first.clone()..=[&first[..], &[0xff; 16]].concat()) {
            let found = self.get(&entry?.0)?.and_then(|value| Certificate::decode_value(value).ok());
            let candidates = newest.into_iter().chain(found.filter(|found| found.name().starts_with(name)));
            newest = candidates.max_by_key(|certificate| certificate.validity().not_before);
        }
        Ok(newest)
    }

    /// Visits a version's index pages and chunks in order. Returns false if a page is missing, or if
    /// `visit` says that something is.
    pub fn walk(
        &self,
        manifest: &Manifest,
        visit: impl FnMut(Visit) -> io::Result<bool>,
    ) -> io::Result<bool> {
        self.follow(Walk::new(manifest.root_entry()), visit)
    }

    /// Like [`Self::walk`], for what a holder stores. Of a spread version, that is only the top of the index.
    pub(crate) fn walk_copy(
        &self,
        manifest: &Signed<Manifest>,
        visit: impl FnMut(Visit) -> io::Result<bool>,
    ) -> io::Result<bool> {
        self.follow(manifest.stored_walk(), visit)
    }

    fn follow(&self, mut walk: Walk, mut visit: impl FnMut(Visit) -> io::Result<bool>) -> io::Result<bool> {
        let mut is_whole = true;
        while let Some(next) = walk.next() {
            is_whole &= visit(next)?;
            if let Visit::Page(entry) = next {
                is_whole &= self.chunk(entry.chunk.id)?.is_some_and(|page| walk.enter(entry, &page).is_ok());
            }
        }
        Ok(is_whole)
    }

    /// Whether a version's manifest is intact and the index has all that a holder of it stores.
    pub fn has_version(&self, id: VersionId) -> io::Result<bool> {
        let Some(manifest) = self.manifest(id)? else { return Ok(false) };
        self.walk_copy(&manifest, |visit| match visit {
            Visit::Content(chunk) => self.has_chunk(chunk.id),
            Visit::Page(_) => Ok(true),
        })
    }

    pub(super) fn locate(&self, key: &[u8]) -> io::Result<Option<Location>> {
        // `unsynced` is read first, because a record enters the index before it leaves `unsynced`.
        let unsynced = self.unsynced.lock().get(key).copied();
        if unsynced.is_some() { Ok(unsynced) } else { self.index.get(key) }
    }

    pub(super) fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let (mut at, mut tried) = (self.locate(key)?, None);
        // Compaction may move the record between the two steps.
        while let Some(location) = at.filter(|_| at != tried) {
            if let Some(value) = self.read(key, location)? {
                return Ok(Some(value));
            }
            (at, tried) = (self.locate(key)?, at);
        }
        Ok(None)
    }

    pub(super) fn read(&self, key: &[u8], location: Location) -> io::Result<Option<Bytes>> {
        let value = match self.reader(location.start.pack) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => None,
            file => pack::read(&*file?, location, key)?,
        };
        // A damaged message stays in the index, so that its log does not seem shorter than it is. A record of an
        // unknown kind stays too, because this release could not fetch it again.
        let can_be_set_aside = matches!(
            key.first(),
            Some(&keys::CHUNK | &keys::MANIFEST | &keys::DELETION | &keys::CERTIFICATE | &keys::PAGE)
        );
        if value.is_none() && can_be_set_aside {
            self.set_aside(key, location)?;
        }
        Ok(value)
    }

    pub(super) fn reader(&self, number: u32) -> io::Result<Arc<File>> {
        let mut readers = self.readers.lock();
        if let Some(file) = readers.get(&number) {
            return Ok(file.clone());
        }
        if readers.len() == MAX_OPEN_PACKS {
            readers.clear();
        }
        let file = Arc::new(File::open(pack::path(&self.packs, number))?);
        readers.insert(number, file.clone());
        Ok(file)
    }
}

pub(super) fn decode<T: Statement>(wire: Bytes) -> io::Result<Signed<T>> {
    Signed::decode(wire).map_err(io::Error::other)
}
