//! The items that a tree's pages list, and the checks that every page must pass before it is used.

use std::ops::Range;

use bytes::Bytes;
use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use serde::ser::SerializeStruct;

use super::seal::{Key, TAG_LEN};
use super::{TreeError, malformed};
use crate::Extended;
use crate::chunk::{Chunk, ChunkId, ChunkRef, MAX_CHUNK_LEN};
use crate::manifest::FileDigest;

/// Linux's own limit is 255; a few file systems allow more.
const MAX_NAME_LEN: usize = 1024;
const MAX_TARGET_LEN: usize = 4095;
const MAX_PAGE_LEN: u32 = 128 << 10;

hydra_ndn::tlv_enum! {
    /// What an item is.
    #[derive(serde::Serialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Kind {
        /// A file. An item of this kind with no name may be a part of a file.
        File = 0,
        /// A directory.
        Directory = 1,
        /// A symbolic link.
        Symlink = 2,
        /// A range of a large directory's entries, named after the first of them. A [`Cursor`](super::Cursor)
        /// never yields one.
        Run = 3,
    }
}

hydra_ndn::tlv_struct! {
    /// A file, a directory or a link. A file that has no page is a single piece.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Item {
        /// Whether the item is a file, a directory or a link.
        128 => pub kind: Kind,
        /// The item's name in its directory, as the file system's own bytes. It need not be UTF-8.
        129 => pub name: Bytes,
        /// The size of the file in bytes, or the total size of the files in the directory.
        130 => pub size: u64,
        /// How many bytes of the stream's body belong to the item.
        131 => pub body_len: u64,
        /// How many bytes of the stream's table belong to the item. Its own page is the last of them.
        132 => pub table_len: u64,
        /// The length of the item's own page in bytes, or 0 if it has none.
        133 => pub page_len: u32,
        /// A file's SHA-256. A directory's digest covers the name, kind, owner's execute bit and digest of
        /// each entry.
        134 => pub digest: FileDigest,
        /// In an encrypted tree, the key of the item's page. If the item has no page, it is the key of its
        /// only piece.
        135 => pub key: Option<Key>,
        /// A file's execute permissions: the bits `0o111` of its mode.
        136 => pub run_bits: u8,
        /// Where a link points.
        137 => pub target: Option<Bytes>,
        /// The chunker's seed, for an encrypted file that has several pieces.
        138 => pub cut_seed: Option<u64>,
    }

    /// An item together with its location in the stream.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Member {
        /// The item as its page lists it, with lengths but no offsets.
        128 => pub item: Item,
        /// The offset in the stream at which the item's part of the body begins.
        129 => pub body_start: u64,
        /// The offset in the stream at which the item's part of the table begins.
        130 => pub table_start: u64,
    }

    pub(super) struct Page {
        128 => pub items: Vec<Listed>,
    }

    /// The fields that follow an item's own in a page. Release 0.1.0 ignores them.
    #[derive(Clone, Default)]
    pub(super) struct ItemAdditions {
        139 => pub modified: Option<UnixTime>,
    }
}

/// An item as a page lists it.
pub(super) type Listed = Extended<Item, ItemAdditions>;

/// An entry of a directory, with the time that its page records.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dated {
    /// The entry and its location.
    pub member: Member,
    /// Pass it to [`Times::of_entry`](super::Times::of_entry) to get the entry's time.
    pub recorded: Option<UnixTime>,
}

impl Item {
    /// An empty item of this kind, with no name.
    pub fn empty(kind: Kind) -> Self {
        Self {
            kind,
            name: Bytes::new(),
            size: 0,
            body_len: 0,
            table_len: 0,
            page_len: 0,
            digest: FileDigest(sha256(&[])),
            key: None,
            run_bits: 0,
            target: None,
            cut_seed: None,
        }
    }

    /// A symbolic link.
    pub fn symlink(target: Bytes) -> Self {
        Self { digest: FileDigest(sha256(&target)), target: Some(target), ..Self::empty(Kind::Symlink) }
    }

    fn check(&self) -> Result<(), TreeError> {
        let overhead = if self.key.is_some() { TAG_LEN } else { 0 };
        let is_target = |bytes: &Bytes| (1..=MAX_TARGET_LEN).contains(&bytes.len()) && !bytes.contains(&0);
        let is_consistent = match (self.kind, self.page_len) {
            (Kind::File, 0) => self.size <= MAX_CHUNK_LEN as u64 && self.body_len == self.size + overhead,
            (Kind::Directory, 0) => self.size == 0 && self.body_len == 0,
            (Kind::Symlink, 0) => {
                self.size == 0 && self.body_len == 0 && self.target.as_ref().is_some_and(is_target)
            }
            (Kind::Symlink, _) | (Kind::Run, 0) => false,
            (Kind::File, _) if self.key.is_none() => self.body_len == self.size,
            _ => self.size <= self.body_len,
        };
        let has_room = match self.page_len {
            0 => self.table_len == 0,
            len => len <= MAX_PAGE_LEN && u64::from(len) <= self.table_len,
        };
        let is_valid = is_consistent && has_room && self.run_bits & !0o111 == 0;
        if is_valid { Ok(()) } else { Err(malformed("an item contradicts itself")) }
    }
}

/// Writes the fields that a listing shows, and never the key. Bytes of a name that are not UTF-8 become
/// U+FFFD.
impl serde::Serialize for Item {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut fields = out.serialize_struct("Item", 6)?;
        fields.serialize_field("name", &String::from_utf8_lossy(&self.name))?;
        fields.serialize_field("kind", &self.kind)?;
        fields.serialize_field("size", &self.size)?;
        fields.serialize_field("sha256", &self.digest)?;
        fields.serialize_field("executable", &(self.run_bits != 0))?;
        fields.serialize_field("target", &self.target.as_deref().map(String::from_utf8_lossy))?;
        fields.end()
    }
}

/// Whether `name` is a valid name for a directory entry. A valid name cannot lead outside its directory.
fn is_entry_name(name: &[u8]) -> bool {
    (1..=MAX_NAME_LEN).contains(&name.len())
        && !matches!(name, b"." | b"..")
        && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

impl Member {
    /// The range of the stream that holds the item's pieces. For a file that is not encrypted, these are the
    /// file's own bytes.
    pub fn body(&self) -> Range<u64> {
        self.body_start..self.body_start + self.item.body_len
    }

    /// The range of the stream that holds the item's pages.
    pub fn table(&self) -> Range<u64> {
        self.table_start..self.table_start + self.item.table_len
    }

    /// The hash and length of a piece's plain text.
    pub fn plain(&self) -> ChunkRef {
        ChunkRef { id: ChunkId(self.item.digest.0), len: self.item.size as u32 }
    }

    /// Decrypts a piece if necessary, and checks its digest. `stored` is the bytes at [`Self::body`].
    pub fn open_piece(&self, stored: Bytes) -> Result<Chunk, TreeError> {
        let plain = self.unseal(stored)?;
        Chunk::verify(self.plain(), plain).ok_or(malformed("a piece does not match its digest"))
    }

    /// Checks that the item is consistent and lies within a stream of `stream_len` bytes. Call it for a
    /// member that did not come from a page, such as one in a capability.
    pub fn check(&self, stream_len: u64) -> Result<(), TreeError> {
        let fits = |start: u64, len| start.checked_add(len).is_some_and(|end| end <= stream_len);
        let Self { item, body_start, table_start } = self;
        let is_inside = fits(*body_start, item.body_len) && fits(*table_start, item.table_len);
        let is_named = item.name.is_empty() || is_entry_name(&item.name);
        if is_inside && is_named && item.kind != Kind::Run {
            item.check()
        } else {
            Err(malformed("an item lies outside its version"))
        }
    }

    pub(super) fn page(&self) -> Range<u64> {
        self.table().end - u64::from(self.item.page_len)..self.table().end
    }

    /// Decodes the bytes at [`Self::page`], and checks that each item may appear in this file or directory.
    pub(super) fn open_page(&self, stored: Bytes) -> Result<Vec<Dated>, TreeError> {
        let members = self.locate_items(stored)?;
        let belongs = |Self { item, .. }: &Self| match self.item.kind {
            Kind::File => item.kind == Kind::File && item.size > 0,
            _ => is_entry_name(&item.name),
        };
        if members.iter().all(|dated| belongs(&dated.member)) {
            Ok(members)
        } else {
            Err(malformed("a page lists a name that no file can have"))
        }
    }

    /// Decodes a page and computes the location of each item. Fails unless the items fill this member
    /// exactly.
    pub(super) fn locate_items(&self, stored: Bytes) -> Result<Vec<Dated>, TreeError> {
        let inconsistent = || malformed("a page does not add up");
        let (mut size, mut body_start, mut table_start) = (0u64, self.body_start, self.table_start);
        let mut members = Vec::new();
        for Listed { base: item, added } in Page::decode_value(self.unseal(stored)?)?.items {
            item.check()?;
            let member = Self { item, body_start, table_start };
            size = size.checked_add(member.item.size).ok_or_else(inconsistent)?;
            body_start = body_start.checked_add(member.item.body_len).ok_or_else(inconsistent)?;
            table_start = table_start.checked_add(member.item.table_len).ok_or_else(inconsistent)?;
            members.push(Dated { member, recorded: added.modified });
        }
        let is_exact =
            (size, body_start, table_start) == (self.item.size, self.body().end, self.page().start);
        if is_exact { Ok(members) } else { Err(inconsistent()) }
    }

    fn unseal(&self, stored: Bytes) -> Result<Bytes, TreeError> {
        self.item.key.map_or_else(|| Ok(stored.clone()), |key| key.open(&stored))
    }
}
