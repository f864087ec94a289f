//! Index pages: the Merkle tree that lists a file's chunks.
//!
//! A page is itself a chunk. It holds a format byte, a level, and entries of 44 bytes each. At level 0 an
//! entry is a chunk of the file. At a higher level it is a page of the level below. The entries' hashes
//! decide where a page ends, so an edit changes only the pages above the chunks that it touches.

use std::ops::Range;

use bytes::{Buf, Bytes};
use hydra_ndn::tlv::{DecodeError, Value, Writer};

use crate::chunk::{Chunk, ChunkRef};

const FORMAT: u8 = 1;
const ENTRY_LEN: usize = ChunkRef::ENCODED_LEN + 8;
const MIN_ENTRIES: usize = 16;
pub(crate) const MAX_ENTRIES: usize = 1024;
/// The fewest bytes that a page's entries may cover on average. A page can list the same lower page many
/// times, so without this limit a few pages could take almost for ever to walk.
const MIN_MEAN_SPAN: u64 = 256;
/// With at least 16 entries a page, this is deeper than any file needs.
const MAX_LEVEL: u8 = 12;
/// In a spread version, each page of this level is the root of one extent.
pub(crate) const EXTENT_LEVEL: u8 = 1;

/// One entry of an index page: a chunk of the file, or a page of the level below.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexEntry {
    /// The hash and length of that chunk or page.
    pub chunk: ChunkRef,
    /// How many bytes of the file the entry covers.
    pub span: u64,
}

/// One index page.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    /// 0 if the entries are the file's own chunks.
    pub level: u8,
    /// The entries, in the file's order.
    pub entries: Vec<IndexEntry>,
}

impl Page {
    /// Encodes the page as a chunk.
    pub fn encode(&self) -> Chunk {
        let mut out = Writer::with_capacity(2 + self.entries.len() * ENTRY_LEN);
        out.raw(&[FORMAT, self.level]);
        for entry in &self.entries {
            entry.chunk.encode_value(&mut out);
            out.raw(&entry.span.to_be_bytes());
        }
        Chunk::new(out.finish())
    }

    /// Appends the encoded page to `pages`, and returns the entry by which the page above lists it.
    pub(crate) fn close(self, pages: &mut Vec<Chunk>) -> IndexEntry {
        let chunk = self.encode();
        let entry =
            IndexEntry { chunk: chunk.reference(), span: self.entries.iter().map(|entry| entry.span).sum() };
        pages.push(chunk);
        entry
    }

    /// Decodes a page, and checks that its entries cover exactly `span` bytes.
    pub fn decode(bytes: &[u8], span: u64) -> Result<Self, DecodeError> {
        let [FORMAT, level @ 0..=MAX_LEVEL, body @ ..] = bytes else {
            return Err(DecodeError::Invalid("an index page has an unknown format"));
        };
        if body.len() % ENTRY_LEN != 0 || body.len() / ENTRY_LEN > MAX_ENTRIES {
            return Err(DecodeError::Invalid("an index page has the wrong length"));
        }
        if (body.len() / ENTRY_LEN) as u64 > 1 + span / MIN_MEAN_SPAN {
            return Err(DecodeError::Invalid("an index page cuts its bytes too finely"));
        }
        let mut total = Some(0u64);
        let mut entries = Vec::with_capacity(body.len() / ENTRY_LEN);
        for encoded in body.chunks_exact(ENTRY_LEN) {
            let (chunk, mut span) = encoded.split_at(ChunkRef::ENCODED_LEN);
            let entry = IndexEntry { chunk: ChunkRef::read(chunk)?, span: span.get_u64() };
            let plausible = entry.span > 0 && (*level > 0 || entry.span == u64::from(entry.chunk.len));
            total = total.filter(|_| plausible).and_then(|total| total.checked_add(entry.span));
            entries.push(entry);
        }
        if total != Some(span) {
            return Err(DecodeError::Invalid("an index page does not add up to its size"));
        }
        Ok(Self { level: *level, entries })
    }
}

/// Whether a page ends after the last of these entries.
pub(crate) fn ends_page(entries: &[IndexEntry]) -> bool {
    let has_mark = entries.last().is_some_and(|entry| entry.chunk.id.0[0] == 0);
    entries.len() == MAX_ENTRIES || (entries.len() >= MIN_ENTRIES && has_mark)
}

/// Builds a file's tree from its chunks, holding one unfinished page for each level.
#[derive(Debug, Default)]
pub struct TreeBuilder {
    levels: Vec<Vec<IndexEntry>>,
    /// The level of the pages in `levels[0]`.
    lowest_level: u8,
}

impl TreeBuilder {
    /// Builds the top of a spread version's tree, which lists the roots of its extents. Returns the root.
    pub fn top_of(extents: impl IntoIterator<Item = IndexEntry>, pages: &mut Vec<Chunk>) -> IndexEntry {
        let mut top = Self { levels: Vec::new(), lowest_level: EXTENT_LEVEL + 1 };
        extents.into_iter().for_each(|root| top.add(0, root, pages));
        top.finish(pages)
    }

    /// Adds the file's next chunk. Any index pages that this completes are appended to `pages`.
    pub fn push(&mut self, chunk: ChunkRef, pages: &mut Vec<Chunk>) {
        self.add(0, IndexEntry { chunk, span: chunk.len.into() }, pages);
    }

    /// Appends the remaining pages to `pages` and returns the root, which is always a page.
    pub fn finish(mut self, pages: &mut Vec<Chunk>) -> IndexEntry {
        if self.levels.is_empty() {
            self.levels.push(Vec::new());
        }
        let mut level = 0;
        while level + 1 < self.levels.len() {
            if !self.levels[level].is_empty() {
                let entry = self.close(level, pages);
                self.add(level + 1, entry, pages);
            }
            level += 1;
        }
        match self.levels[level][..] {
            [only] if level > 0 => only,
            _ => self.close(level, pages),
        }
    }

    fn add(&mut self, level: usize, entry: IndexEntry, pages: &mut Vec<Chunk>) {
        if level == self.levels.len() {
            self.levels.push(Vec::new());
        }
        let page = &mut self.levels[level];
        page.push(entry);
        if ends_page(page) {
            let entry = self.close(level, pages);
            self.add(level + 1, entry, pages);
        }
    }

    fn close(&mut self, level: usize, pages: &mut Vec<Chunk>) -> IndexEntry {
        Page { level: self.lowest_level + level as u8, entries: std::mem::take(&mut self.levels[level]) }
            .close(pages)
    }
}

/// What a [`Walk`] needs or yields next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visit {
    /// Load this page and give it to [`Walk::enter`].
    Page(IndexEntry),
    /// The file's next chunk.
    Content(ChunkRef),
}

/// Goes through a file's tree in order, holding one page for each level.
#[derive(Debug)]
pub struct Walk {
    root: Option<IndexEntry>,
    path: Vec<OpenPage>,
    /// Entries that end at or before this offset are skipped. It becomes 0 once the first chunk has been
    /// yielded.
    start: u64,
    skipped: u64,
    visited: Range<u64>,
    /// Whether the walk leaves out the extents, and so visits only the pages above them.
    is_top_only: bool,
}

/// What is left of a page that a [`Walk`] has entered.
#[derive(Debug)]
struct OpenPage {
    level: u8,
    entries: std::vec::IntoIter<IndexEntry>,
    /// Where in the file the next entry begins.
    offset: u64,
}

impl Walk {
    /// Starts at the beginning of the file. The first visit asks for the `root` page.
    pub fn new(root: IndexEntry) -> Self {
        Self::starting_at(root, 0)
    }

    /// Starts at the chunk that holds the byte at `offset`, and asks for no page that lies before it.
    pub fn starting_at(root: IndexEntry, offset: u64) -> Self {
        Self {
            root: Some(root),
            path: Vec::new(),
            start: offset,
            skipped: 0,
            visited: 0..root.span,
            is_top_only: false,
        }
    }

    /// Visits only the top of a spread version's tree, and nothing that belongs to an extent.
    pub fn top_only(root: IndexEntry) -> Self {
        Self { is_top_only: true, ..Self::new(root) }
    }

    /// The bytes of the file that the latest visit covers.
    pub fn visited(&self) -> Range<u64> {
        self.visited.clone()
    }

    /// The number of bytes that were skipped. Once the first chunk has been yielded, this is that chunk's
    /// offset.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// The pages that are known to come next, in order, so that they can be fetched ahead.
    pub fn pages_ahead(&self) -> impl Iterator<Item = ChunkRef> {
        self.pages_ahead_with_ranges().map(|(page, _)| page)
    }

    /// Like [`Self::pages_ahead`], with the bytes of the file that each page covers.
    pub fn pages_ahead_with_ranges(&self) -> impl Iterator<Item = (ChunkRef, Range<u64>)> {
        self.path.iter().rev().filter(|page| page.level > 0).flat_map(|page| {
            page.entries.as_slice().iter().scan(page.offset, |offset, entry| {
                *offset += entry.span;
                Some((entry.chunk, *offset - entry.span..*offset))
            })
        })
    }

    /// Descends into the page that [`Visit::Page`] asked for.
    pub fn enter(&mut self, entry: IndexEntry, bytes: &Bytes) -> Result<(), DecodeError> {
        let Page { level, mut entries } = Page::decode(bytes, entry.span)?;
        if self.path.last().is_some_and(|above| above.level != level + 1) {
            return Err(DecodeError::Invalid("an index page is at the wrong level"));
        }
        if self.is_top_only && level <= EXTENT_LEVEL + 1 {
            entries.clear();
        }
        self.path.push(OpenPage { level, entries: entries.into_iter(), offset: self.visited.start });
        Ok(())
    }
}

impl Iterator for Walk {
    type Item = Visit;

    fn next(&mut self) -> Option<Visit> {
        if let Some(root) = self.root.take() {
            return Some(Visit::Page(root));
        }
        loop {
            let page = self.path.last_mut()?;
            let Some(entry) = page.entries.next() else {
                self.path.pop();
                continue;
            };
            self.visited = page.offset..page.offset + entry.span;
            page.offset = self.visited.end;
            if self.skipped + entry.span <= self.start {
                self.skipped += entry.span;
            } else if page.level == 0 {
                self.start = 0;
                return Some(Visit::Content(entry.chunk));
            } else {
                return Some(Visit::Page(entry));
            }
        }
    }
}

#[doc(hidden)]
#[deprecated(note = "renamed to `IndexEntry`")]
pub type Entry = IndexEntry;
