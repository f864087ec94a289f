//! Finding the bytes of a version that cannot be read, and the nodes that should have them.

use std::ops::Range;

use anyhow::Result;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::group::Holder;
use hydra_protocol::index::{Visit, Walk};
use hydra_protocol::{FileName, NodeName};
use serde::Serialize;

/// A version lists no more gaps than this. Its `bytes` counts them all.
const MAX_GAPS: usize = 4096;
const GAPS_IN_WORDS: usize = 8;

/// A version of which some bytes are missing or damaged.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Incomplete {
    /// The published name.
    pub name: FileName,
    /// The version's label.
    pub version: u64,
    /// The size of the stored version. For a directory or an encrypted file, that is more than the size of its files.
    pub size: u64,
    /// How many of those bytes cannot be read.
    pub bytes: u64,
    /// Which bytes those are, in order.
    pub gaps: Vec<Gap>,
}

/// Consecutive bytes that cannot be read, and that have the same holders.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Gap {
    /// The offset of the first byte in the stored version.
    pub start: u64,
    /// The offset after the last byte.
    pub end: u64,
    /// The nodes that held these bytes, according to the logs.
    pub holders: Vec<NodeName>,
}

impl Incomplete {
    pub(super) fn new(name: FileName, version: u64, size: u64) -> Self {
        Self { name, version, size, bytes: 0, gaps: Vec::new() }
    }

    /// Adds a range that lies after all earlier ones.
    pub(super) fn add<'a>(&mut self, range: Range<u64>, holders: impl Iterator<Item = &'a Holder>) {
        let mut holders: Vec<_> = holders.map(|holder| holder.node.clone()).collect();
        holders.dedup();
        self.bytes += range.end - range.start;
        match self.gaps.last_mut().filter(|last| last.end == range.start && last.holders == holders) {
            Some(last) => last.end = range.end,
            None => self.gaps.push(Gap { start: range.start, end: range.end, holders }),
        }
        self.gaps.truncate(MAX_GAPS);
    }

    /// Names the version and its first few gaps, for a person. A range is written with its first byte and its last.
    pub fn describe(&self) -> String {
        let describe = |Gap { start, end, holders }: &Gap| {
            let holders: Vec<_> = holders.iter().map(NodeName::as_str).collect();
            let held_by = if holders.is_empty() { "no known node".into() } else { holders.join(", ") };
            match start < end {
                true => format!("bytes {start}-{} (held by {held_by})", end - 1),
                false => format!("its index (held by {held_by})"),
            }
        };
        let mut gaps: Vec<_> = self.gaps.iter().take(GAPS_IN_WORDS).map(describe).collect();
        gaps.extend((self.gaps.len() > GAPS_IN_WORDS).then(|| format!("{} bytes in all", self.bytes)));
        format!("version {} lacks {}", self.version, gaps.join("; "))
    }
}

/// Gives `found` the bytes that each lacking chunk or index page of `walk` covers, in order.
pub(super) fn find(
    mut walk: Walk,
    read_page: impl Fn(ChunkRef) -> Option<Chunk>,
    has_chunk: impl Fn(ChunkRef) -> bool,
    mut found: impl FnMut(Range<u64>) -> Result<()>,
) -> Result<()> {
    while let Some(visit) = walk.next() {
        let is_there = match visit {
            Visit::Content(chunk) => has_chunk(chunk),
            Visit::Page(entry) => {
                read_page(entry.chunk).is_some_and(|page| walk.enter(entry, page.bytes()).is_ok())
            }
        };
        if !is_there {
            found(walk.visited())?;
        }
    }
    Ok(())
}
