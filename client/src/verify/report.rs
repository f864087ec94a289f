//! What verifying a version finds.

use std::ops::Range;

use hydra_protocol::manifest::Manifest;
use hydra_protocol::{FileName, NodeName};
use serde::Serialize;

const MAX_LISTED_FAILURES: usize = 8;

/// How a check came out. The later variants are the worse ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// Everything that was asked for was supplied.
    #[default]
    Proved,
    /// A holder did not answer, so nothing is known about its copy.
    Down,
    /// A holder answered without a chunk, or with the wrong bytes.
    Failed,
}

/// What the holders of one version proved.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Verification {
    /// The published name.
    pub name: FileName,
    /// The version's label.
    pub version: u64,
    /// The worst outcome of any holder. It is also [`Verdict::Failed`] if some bytes have no holder, and no holder that
    /// is down might have them.
    pub outcome: Verdict,
    /// The number of copies that the publisher asked for.
    pub copies: u8,
    /// How many holders proved the version's weakest part.
    pub proved_copies: usize,
    /// How many extents were checked. It is 0 unless the version is spread.
    pub extents: u64,
    /// The bytes that were asked for and that no holder supplied, with those below an index page that none supplied.
    pub unavailable_bytes: u64,
    /// Every node that holds any part of the version, in the order of their names.
    pub holders: Vec<HolderProof>,
}

/// What one node proved of one version.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct HolderProof {
    /// The node's name, `<node>.<site>`.
    pub node: NodeName,
    /// The worst outcome of any part that the node holds.
    pub outcome: Verdict,
    /// Why the outcome is not [`Verdict::Proved`], in words for a person.
    pub problem: Option<String>,
    /// How many chunks and index pages the node supplied.
    pub chunks: u64,
    /// Their total size.
    pub bytes: u64,
    /// How many it answered without, or with the wrong bytes.
    pub failed_chunks: u64,
    /// The bytes of the stored version that the first few of those cover.
    pub failed_ranges: Vec<Range<u64>>,
    /// Whether the node has confirmed that it is making a failed copy again.
    pub mending: bool,
}

impl Verification {
    pub(super) fn new(manifest: &Manifest) -> Self {
        Self {
            name: manifest.name.clone(),
            version: manifest.version,
            outcome: Verdict::Proved,
            copies: manifest.copies,
            proved_copies: usize::MAX,
            extents: 0,
            unavailable_bytes: 0,
            holders: Vec::new(),
        }
    }

    /// Adds the result for a whole version, for the top of a spread one, or for an extent.
    pub(super) fn add_part(&mut self, holders: Vec<HolderProof>, unavailable_bytes: u64) {
        let proved = holders.iter().filter(|holder| holder.outcome == Verdict::Proved).count();
        self.proved_copies = self.proved_copies.min(proved);
        self.unavailable_bytes += unavailable_bytes;
        holders.into_iter().for_each(|holder| self.add_holder(holder));
    }

    pub(super) fn add_holder(&mut self, holder: HolderProof) {
        self.outcome = self.outcome.max(holder.outcome);
        match self.holders.binary_search_by(|known| known.node.cmp(&holder.node)) {
            Ok(place) => self.holders[place].add(holder),
            Err(place) => self.holders.insert(place, holder),
        }
    }

    pub(super) fn finish(mut self) -> Self {
        if self.outcome == Verdict::Proved && self.proved_copies == 0 {
            self.outcome = Verdict::Failed;
        }
        self
    }
}

impl HolderProof {
    pub(super) fn new(node: NodeName) -> Self {
        Self {
            node,
            outcome: Verdict::Proved,
            problem: None,
            chunks: 0,
            bytes: 0,
            failed_chunks: 0,
            failed_ranges: Vec::new(),
            mending: false,
        }
    }

    /// Records `outcome`, unless one that is as bad is known.
    pub(super) fn worsen(&mut self, outcome: Verdict, problem: &str) {
        if outcome > self.outcome {
            (self.outcome, self.problem) = (outcome, Some(problem.into()));
        }
    }

    pub(super) fn list_failure(&mut self, range: Range<u64>) {
        let (ranges, mut joined) = (&mut self.failed_ranges, range);
        while let Some(place) = ranges.iter().position(|r| r.start <= joined.end && joined.start <= r.end) {
            let touching = ranges.remove(place);
            joined = joined.start.min(touching.start)..joined.end.max(touching.end);
        }
        ranges.insert(ranges.partition_point(|earlier| earlier.start < joined.start), joined);
        ranges.truncate(MAX_LISTED_FAILURES);
    }

    fn add(&mut self, other: Self) {
        self.worsen(other.outcome, &other.problem.unwrap_or_default());
        self.chunks += other.chunks;
        self.bytes += other.bytes;
        self.failed_chunks += other.failed_chunks;
        self.mending |= other.mending;
        other.failed_ranges.into_iter().for_each(|range| self.list_failure(range));
    }
}
