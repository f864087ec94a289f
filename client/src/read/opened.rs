//! A file or directory of one version, open for reading.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::time::UnixTime;
use hydra_protocol::chunker::Chunker;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::long;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::{self, Capability, Cursor, Dated, Item, Kind, Member, Times, TreeError};
use hydra_protocol::trust::Verified;

use super::{ChunkSource, Holders, OpenOptions, Pending, Reader};
use crate::Error;

/// A file, directory or link in one version. It keeps reading that version even if a newer one is published.
/// Only the chunks that are read are fetched, and each is verified. Cheap to clone.
#[derive(Clone)]
pub struct Opened {
    pub(crate) version: Arc<Version>,
    pub(crate) member: Member,
    pub(super) path: Vec<Bytes>,
    pub(super) modified: UnixTime,
    /// The latest time that is recorded for a link on the path. Nothing below here counts as older.
    pub(super) links_recorded: Option<UnixTime>,
}

pub(crate) struct Version {
    pub manifest: Verified<Manifest>,
    pub file: FileInfo,
    pub times: Times,
    /// The version's top, or what a capability opened. No link leads above it.
    pub top: Member,
    pub reader: Reader,
    /// This is `None` if the chunks come from a source other than a federation.
    pub holders: Option<Arc<Holders>>,
}

/// A part of a read whose chunks are being fetched.
enum PendingPart {
    /// Exactly the bytes that were asked for.
    Plain(Pending),
    /// A whole encrypted piece, and the range of its plain text that was asked for.
    Encrypted { piece: Box<Member>, wanted: Range<usize>, pending: Pending },
}

impl Opened {
    /// Opens a version whose chunks come from `source`, without connecting to a federation.
    pub async fn from_source(
        manifest: Verified<Manifest>,
        source: Arc<dyn ChunkSource>,
        options: &OpenOptions,
    ) -> Result<Self, Error> {
        let file = FileInfo::new(manifest.signed(), Vec::new());
        Self::top(manifest, file, source, None, options).await
    }

    /// Opens the whole version, or the part of it that the capability in `options` is for.
    pub(super) async fn top(
        manifest: Verified<Manifest>,
        file: FileInfo,
        source: Arc<dyn ChunkSource>,
        holders: Option<Arc<Holders>>,
        options: &OpenOptions,
    ) -> Result<Self, Error> {
        let reader = Reader::new(manifest.root_entry(), source, options.cache.clone().unwrap_or_default());
        let member = match options.capability_for(&manifest) {
            Some(Capability { member, .. }) => {
                member.check(manifest.size).map_err(|_| TreeError::WrongKey)?;
                member.clone()
            }
            None => tree::top(&reader, &manifest, options.secret.as_ref()).await?,
        };
        let times = manifest.signed().times();
        let version = Arc::new(Version { manifest, file, times, top: member.clone(), reader, holders });
        Ok(Self { version, member, path: Vec::new(), modified: times.modified, links_recorded: None })
    }

    /// The version that this is part of.
    pub fn file(&self) -> &FileInfo {
        &self.version.file
    }

    /// The manifest of that version, whose signature has been checked.
    pub fn manifest(&self) -> &Manifest {
        &self.version.manifest
    }

    /// The kind, size, digest and other metadata of this file, directory or link.
    pub fn item(&self) -> &Item {
        &self.member.item
    }

    /// When this file, directory or link last changed. It stays the same in later versions until the content changes,
    /// and then moves to another whole second. What a capability opens has the time of its whole version.
    pub fn modified(&self) -> UnixTime {
        self.modified
    }

    /// The names that lead here from the version's top, or from what a capability opened.
    pub fn path(&self) -> &[Bytes] {
        &self.path
    }

    /// The default name for a local copy: the item's own name, or else the last part of the published name.
    pub fn base(&self) -> &[u8] {
        if self.item().name.is_empty() { self.manifest().name.base().as_bytes() } else { &self.item().name }
    }

    /// A capability that opens this item and everything below it. Returns `None` unless the version is
    /// encrypted.
    pub fn capability(&self) -> Option<Capability> {
        let Manifest { name, version, .. } = self.manifest();
        let capability = || Capability { name: name.clone(), version: *version, member: self.member.clone() };
        self.manifest().is_sealed().then(capability)
    }

    /// Looks up `path` below this directory. Returns `None` if nothing is there. Links are not followed.
    pub async fn find(&self, path: &[Bytes]) -> Result<Option<Self>, Error> {
        let mut found = self.clone();
        for name in path {
            let Some(entry) = found.member.entry(&self.version.reader, name).await? else { return Ok(None) };
            found = found.child(entry);
        }
        Ok(Some(found))
    }

    pub(super) fn child(&self, Dated { member, recorded, .. }: Dated) -> Self {
        Self {
            version: self.version.clone(),
            path: self.path.iter().chain([&member.item.name]).cloned().collect(),
            member,
            modified: self.version.times.of_entry(recorded.max(self.links_recorded)),
            links_recorded: self.links_recorded,
        }
    }

    /// Reads a range of a file into memory. A range that goes past the end of the file is cut short.
    pub async fn read(&self, range: Range<u64>) -> Result<Bytes, Error> {
        let mut parts = Vec::new();
        for part in self.start(range).await? {
            parts.push(match part {
                PendingPart::Plain(pending) => pending.bytes().await?,
                PendingPart::Encrypted { piece, wanted, pending } => {
                    pending.piece(&piece).await?.bytes().slice(wanted)
                }
            });
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// Starts fetching a range of a file into the cache, without waiting for the content. Keep at most 32 MiB
    /// ahead, or the cache evicts it before it is read.
    pub async fn read_ahead(&self, range: Range<u64>) -> Result<(), Error> {
        self.start(range).await.map(drop)
    }

    /// The chunker that `file` was cut with. An older local copy must be cut the same way to find shared
    /// chunks.
    pub(crate) fn chunker(&self, file: &Item) -> Chunker {
        let chunker = Chunker::with_average(self.manifest().average_chunk_len).unwrap_or_default();
        if self.manifest().layout.is_some() { chunker.for_pieces(file.cut_seed) } else { chunker }
    }

    pub(crate) fn expect_file(&self) -> Result<(), Error> {
        match (self.item().kind, &self.item().target) {
            (Kind::File, _) => Ok(()),
            (Kind::Symlink, Some(target)) => Err(Error::NotAFile(format!(
                "a symbolic link to {}",
                long::display(std::slice::from_ref(target))
            ))),
            _ => Err(Error::NotAFile("a directory".into())),
        }
    }

    /// Starts fetching a range of the file. An encrypted file is fetched in whole pieces, because only a
    /// whole piece can be decrypted.
    async fn start(&self, range: Range<u64>) -> Result<Vec<PendingPart>, Error> {
        self.expect_file()?;
        let (reader, end) = (&self.version.reader, range.end.min(self.item().size));
        if range.start >= end {
            return Ok(Vec::new());
        }
        if self.item().key.is_none() {
            let base = self.member.body_start;
            return Ok(vec![PendingPart::Plain(reader.start(base + range.start..base + end).await?)]);
        }
        let (mut pieces, mut started) = (Cursor::pieces(&self.member, range.start), Vec::new());
        while pieces.offset() < end
            && let Some(piece) = pieces.next(reader).await?
        {
            let offset = pieces.offset() - piece.item.size;
            let wanted =
                range.start.saturating_sub(offset) as usize..(end.min(pieces.offset()) - offset) as usize;
            let pending = reader.start(piece.body()).await?;
            started.push(PendingPart::Encrypted { piece: Box::new(piece), wanted, pending });
        }
        Ok(started)
    }
}

impl std::fmt::Debug for Opened {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{} in version {}", self.file().name, long::display(&self.path), self.file().version)
    }
}
