//! A set of records, kept as one range of bytes for each pack.

use std::collections::BTreeMap;
use std::ops::Range;

use super::pack::{Location, Place};

/// It also covers whatever lies between two of its records in one pack, so its size depends only on the number of
/// packs. Each range begins and ends between two records.
#[derive(Debug, Default)]
pub(super) struct Spans(BTreeMap<u32, Range<u32>>);

impl Spans {
    pub fn add(&mut self, Location { start, len }: Location) {
        self.add_range(start.pack, start.offset..start.offset.saturating_add(len));
    }

    pub fn add_range(&mut self, pack: u32, bytes: Range<u32>) {
        let span = self.0.entry(pack).or_insert(bytes.clone());
        *span = span.start.min(bytes.start)..span.end.max(bytes.end);
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(pack, bytes)| self.add_range(pack, bytes));
    }

    /// The offset at which the range that covers `place` ends, if one does.
    pub fn end_of(&self, place: Place) -> Option<u32> {
        self.0.get(&place.pack).filter(|span| span.contains(&place.offset)).map(|span| span.end)
    }

    /// Each range of the packs from `first_pack` on, with its pack.
    pub fn ranges_from(&self, first_pack: u32) -> Vec<(u32, Range<u32>)> {
        self.0.range(first_pack..).map(|(pack, bytes)| (*pack, bytes.clone())).collect()
    }

    pub fn remove(&mut self, pack: u32) {
        self.0.remove(&pack);
    }
}
