//! Laying out files and directories as one stream, in chunks that the next version can share.
//!
//! Each piece of a large file is a chunk of its own. Small files are grouped into batches, one chunk each.
//! The files' digests decide where a batch ends, so a changed file changes only its own batch.

use std::io::{self, Read, Seek, Write};

use bytes::Bytes;
use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use ring::digest;
use tempfile::SpooledTempFile;

use super::item::{ItemAdditions, Listed, Page};
use super::{FORMAT, Item, Key, Kind, Layout, Member, Secret};
use crate::chunker::{ChunkReader, Chunker};
use crate::manifest::FileDigest;

/// The index allows no more than one chunk for every 256 bytes.
const MIN_CHUNK_LEN: usize = 256;
/// A file of at least this size gets a chunk of its own. It is also the average size of a batch.
const BATCH_LEN: u32 = 32 << 10;
const MAX_BATCH_LEN: usize = 128 << 10;
const TABLE_CHUNK_LEN: u32 = 16 << 10;
/// A table that grows beyond this size is kept in a temporary file.
const TABLE_BYTES_IN_MEMORY: usize = 16 << 20;
const MIN_PAGE_ITEMS: usize = 16;
const FULL_PAGE_LEN: usize = 64 << 10;

/// Builds the stream of a tree. Add files and directories in depth-first order, with each directory after its
/// contents. The builder passes the stream's chunks to `emit`.
pub struct Builder<E> {
    chunker: Chunker,
    secret: Option<Secret>,
    emit: E,
    batch: Vec<u8>,
    table: SpooledTempFile,
}

/// A directory whose entries are being added.
pub struct Folder {
    list: PageStack,
    digest: digest::Context,
}

/// The items of one directory or one file, as one unfinished page for each level.
#[derive(Default)]
struct PageStack(Vec<OpenPage>);

#[derive(Default)]
struct OpenPage {
    items: Vec<Listed>,
    /// An estimate of the page's encoded size in bytes.
    len: usize,
}

/// The description of a finished stream.
#[derive(Clone, Debug)]
pub struct Packed {
    /// The layout to put in the manifest.
    pub layout: Layout,
    /// The length of the stream in bytes.
    pub len: u64,
    /// The digest of the top file or directory. If the tree is encrypted, it is an HMAC under the secret.
    pub digest: FileDigest,
    /// The top file or directory.
    pub top: Member,
}

impl Default for Folder {
    fn default() -> Self {
        Self { list: PageStack::default(), digest: digest::Context::new(&digest::SHA256) }
    }
}

impl<E: FnMut(Bytes) -> io::Result<()>> Builder<E> {
    /// If `secret` is given, every piece and page is encrypted.
    pub fn new(chunker: Chunker, secret: Option<Secret>, emit: E) -> Self {
        let chunker = chunker.for_pieces(secret.as_ref().map(Secret::cut_seed));
        Self { chunker, secret, emit, batch: Vec::new(), table: SpooledTempFile::new(TABLE_BYTES_IN_MEMORY) }
    }

    /// Adds a file's content. Pass the returned item to [`Self::add`] or [`Self::finish`] before you add
    /// anything else.
    pub fn file(&mut self, content: impl Read, size_hint: Option<u64>) -> io::Result<Item> {
        let mut chunks = ChunkReader::new(self.chunker, content, size_hint);
        let Some(first) = chunks.next().transpose()? else { return Ok(Item::empty(Kind::File)) };
        let Some(second) = chunks.next().transpose()? else {
            return self.piece(&first, first.len() >= BATCH_LEN as usize);
        };
        let (mut list, mut whole) = (PageStack::default(), digest::Context::new(&digest::SHA256));
        for piece in [Ok(first), Ok(second)].into_iter().chain(chunks) {
            let piece = piece?;
            whole.update(&piece);
            let item = self.piece(&piece, true)?;
            self.push(&mut list, 0, undated(item), Kind::File)?;
        }
        let cut_seed = self.secret.as_ref().map(Secret::cut_seed);
        Ok(Item { digest: whole.into(), cut_seed, ..self.close_list(list, Kind::File)? })
    }

    /// Adds an item to a directory. Names must be added in increasing byte order.
    pub fn add(&mut self, folder: &mut Folder, name: Bytes, item: Item) -> io::Result<()> {
        self.add_dated(folder, name, item, None)
    }

    /// Like [`Self::add`], and records when the item was modified. The time changes no directory's digest.
    pub fn add_dated(
        &mut self,
        folder: &mut Folder,
        name: Bytes,
        item: Item,
        modified: Option<UnixTime>,
    ) -> io::Result<()> {
        // The digest covers only the owner's execute bit, so that a copy has the same digest under any umask.
        for part in [&[item.kind as u8, item.run_bits & 0o100][..], &item.digest.0, &name, b"\0"] {
            folder.digest.update(part);
        }
        let listed = Listed { base: Item { name, ..item }, added: ItemAdditions { modified } };
        self.push(&mut folder.list, 0, listed, Kind::Run)
    }

    /// Finishes a directory. Pass the returned item to [`Self::add`] or [`Self::finish`] before you add
    /// anything else.
    pub fn directory(&mut self, Folder { list, digest }: Folder) -> io::Result<Item> {
        let pages = self.close_list(list, Kind::Run)?;
        Ok(Item { kind: Kind::Directory, name: Bytes::new(), digest: digest.into(), ..pages })
    }

    /// Appends the table of pages, which ends the stream.
    pub fn finish(mut self, top: Item) -> io::Result<Packed> {
        let page = Page { items: vec![undated(top.clone())] }.to_value();
        let digest = self.secret.as_ref().map_or(top.digest, |secret| secret.fingerprint(&page));
        let top_len = self.write_page(&page, self.secret.as_ref().map(|secret| secret.top_key(digest)))?;
        // A small last batch shares a chunk with the table, so that a small tree is a single chunk.
        if self.batch.len() >= BATCH_LEN as usize {
            self.end_batch()?;
        }
        self.table.rewind()?;
        let len = top.body_len + top.table_len + u64::from(top_len);
        let chunker = Chunker::with_average(TABLE_CHUNK_LEN).expect("the size is allowed");
        for chunk in ChunkReader::new(chunker, self.batch.as_slice().chain(self.table), Some(len)) {
            (self.emit)(chunk?)?;
        }
        let (is_directory, is_sealed) = (top.kind == Kind::Directory, self.secret.is_some());
        let Item { size, body_len, .. } = top;
        let layout = Layout { format: FORMAT, is_directory, is_sealed, size, body_len, top_len };
        Ok(Packed { layout, len, digest, top: Member { item: top, body_start: 0, table_start: body_len } })
    }

    fn piece(&mut self, plain: &Bytes, stands_alone: bool) -> io::Result<Item> {
        let digest = FileDigest(sha256(plain));
        let key = self.secret.as_ref().map(|secret| secret.key_for(digest));
        if stands_alone {
            self.end_batch()?;
        }
        let (size, start) = (plain.len() as u64, self.batch.len());
        let mut item = Item { size, body_len: size, digest, key, ..Item::empty(Kind::File) };
        match key {
            None if stands_alone && start == 0 && plain.len() >= MIN_CHUNK_LEN => {
                return (self.emit)(plain.clone()).map(|()| item);
            }
            None => self.batch.extend_from_slice(plain),
            Some(key) => key.seal(plain, &mut self.batch),
        }
        item.body_len = (self.batch.len() - start) as u64;
        if stands_alone
            || u64::from(boundary_hash(&item) % BATCH_LEN) < size
            || self.batch.len() >= MAX_BATCH_LEN
        {
            self.end_batch()?;
        }
        Ok(item)
    }

    fn end_batch(&mut self) -> io::Result<()> {
        if self.batch.len() < MIN_CHUNK_LEN {
            return Ok(());
        }
        (self.emit)(std::mem::take(&mut self.batch).into())
    }

    fn push(&mut self, list: &mut PageStack, level: usize, listed: Listed, above: Kind) -> io::Result<()> {
        if level == list.0.len() {
            list.0.push(Default::default());
        }
        let (OpenPage { items, len }, item) = (&mut list.0[level], &listed.base);
        *len += 128 + item.name.len() + item.target.as_ref().map_or(0, Bytes::len);
        let is_last =
            *len >= FULL_PAGE_LEN || (items.len() >= MIN_PAGE_ITEMS && boundary_hash(item) >> 25 == 0);
        items.push(listed);
        if is_last {
            let page = self.close_page(std::mem::take(&mut list.0[level]).items, above)?;
            self.push(list, level + 1, undated(page), above)?;
        }
        Ok(())
    }

    /// Writes the list's unfinished pages, and returns the item for its top page.
    fn close_list(&mut self, mut list: PageStack, kind: Kind) -> io::Result<Item> {
        for level in 0.. {
            let Some(OpenPage { items, .. }) = list.0.get_mut(level) else { break };
            match std::mem::take(items) {
                items if items.is_empty() => {}
                mut only if level + 1 == list.0.len() && level > 0 && only.len() == 1 => {
                    return Ok(only.remove(0).base);
                }
                items => {
                    let page = self.close_page(items, kind)?;
                    self.push(&mut list, level + 1, undated(page), kind)?;
                }
            }
        }
        Ok(Item::empty(kind))
    }

    fn close_page(&mut self, items: Vec<Listed>, kind: Kind) -> io::Result<Item> {
        let sum = |field: fn(&Item) -> u64| items.iter().map(|listed| field(&listed.base)).sum::<u64>();
        let (size, body_len) = (sum(|item| item.size), sum(|item| item.body_len));
        let (below, name) = (sum(|item| item.table_len), items[0].base.name.clone());
        let page = Page { items }.to_value();
        let digest = FileDigest(sha256(&page));
        let key = self.secret.as_ref().map(|secret| secret.key_for(digest));
        let page_len = self.write_page(&page, key)?;
        let table_len = below + u64::from(page_len);
        Ok(Item { name, size, body_len, table_len, page_len, digest, key, ..Item::empty(kind) })
    }

    fn write_page(&mut self, page: &[u8], key: Option<Key>) -> io::Result<u32> {
        let mut sealed = Vec::new();
        key.inspect(|key| key.seal(page, &mut sealed));
        let stored = if key.is_some() { &sealed } else { page };
        self.table.write_all(stored).map(|()| stored.len() as u32)
    }
}

fn undated(item: Item) -> Listed {
    Listed { base: item, added: ItemAdditions::default() }
}

/// The number that decides whether a batch or a page ends at this item. It depends only on the item's
/// content. For an encrypted item it comes from the key, so the boundaries reveal nothing about the content.
fn boundary_hash(item: &Item) -> u32 {
    u32::from_be_bytes(
        *item.key.map_or(item.digest.0, |key| key.0).first_chunk().expect("there are 32 bytes"),
    )
}
