//! What an upload asks of a holder's disk and of the quotas.

use hydra_protocol::command::Insert;
use hydra_protocol::copy::InsertAdditions;
use hydra_protocol::extent::SpreadId;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// The bytes that must fit the quotas when the upload begins. An extent's own size is not known yet, so it counts
    /// what came before it.
    pub quota_bytes: u64,
    /// The most bytes of content that will be offered, as far as that is known.
    pub offered_bytes: u64,
    /// How many of those the holder is expected to lack.
    pub new_bytes: u64,
    /// Set for an extent: its version, and its offset in that version.
    pub extent: Option<(SpreadId, u64)>,
}

impl Demand {
    /// For a holder that has `known_chunks` of the upload's sample.
    pub fn of(insert: &Insert, added: &InsertAdditions, known_chunks: u32) -> Self {
        let size = insert.size.unwrap_or(0);
        let offered_bytes = if added.spread.is_some() { 0 } else { size };
        let sample = added.sample.as_ref().filter(|_| !added.needs_full_room);
        let extent = added.extent.as_ref().map(|extent| (extent.spread, extent.start));
        Self {
            quota_bytes: extent.map_or(size, |(_, start)| start),
            offered_bytes,
            new_bytes: sample.map_or(offered_bytes, |sample| sample.lacking(offered_bytes, known_chunks)),
            extent,
        }
    }

    /// For an Insert with no additions.
    pub fn whole(insert: &Insert) -> Self {
        Self::of(insert, &InsertAdditions::default(), 0)
    }

    /// The bytes that other uploads must leave free under a quota. Several extents of one version are uploaded at
    /// once, and each counts the same bytes, so only the version itself keeps others out.
    pub fn promised_quota_bytes(&self) -> u64 {
        if self.extent.is_some() { 0 } else { self.quota_bytes }
    }

    /// Whether the two are for different extents of one version, and so belong to the same run of an insert.
    pub fn is_beside(&self, other: &Self) -> bool {
        self.extent.zip(other.extent).is_some_and(|(ours, theirs)| ours.0 == theirs.0 && ours.1 != theirs.1)
    }
}
