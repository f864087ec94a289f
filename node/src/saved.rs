//! What a restart reads back. The store writes these and the decisions restore from them, so neither owns them.

use hydra_protocol::NodeName;
use hydra_protocol::catalogue::Page;
use hydra_protocol::group::{GroupMessage, Holder};
use hydra_protocol::peer::Position;

use crate::vector::Vector;

/// Where on disk a page is kept. Later pages compare greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageKey {
    /// Each checkpoint and each snapshot has the next number.
    pub series: u64,
    /// A checkpoint stands alone, and a snapshot adds to what came before it.
    pub is_checkpoint: bool,
    /// The page's place in its series, from 0.
    pub number: u32,
}

/// The checkpoint that a restart begins from. Older pages, and the messages that it replaces, are garbage.
#[derive(Clone, Debug, Default)]
pub struct RestartPoint {
    /// The last checkpoint that was synced.
    pub series: u64,
    /// The messages that it stands for.
    pub floor: Vector,
}

hydra_ndn::tlv_struct! {
    /// What a saved view was made from, and the counters that reading those messages again would give.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct ResumePoint {
        /// The node and the folder's incarnation.
        128 => pub holder: Holder,
        /// The checkpoint that the view began from, or 0 for none.
        129 => pub series: u64,
        /// The messages that the checkpoint stands for.
        130 => pub floor: Vec<Position>,
        /// How far each log has been applied.
        131 => pub applied: Vec<Position>,
        /// The number of records that have been applied since the last compaction.
        132 => pub records: u64,
        133 => pub cited: Vec<Citation>,
    }

    /// The newest policy that a node's messages have cited.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Citation {
        128 => pub node: NodeName,
        129 => pub policy_version: u64,
    }
}

/// What a node has saved. Anything damaged is absent.
pub trait Saved {
    /// Why it cannot be read.
    type Error;

    /// The key of every page, in order.
    fn page_keys(&self) -> Result<Vec<PageKey>, Self::Error>;

    /// One page.
    fn page(&self, key: PageKey) -> Result<Option<Page>, Self::Error>;

    /// The last message that was saved of each log, even if it is now damaged.
    fn log_ends(&self) -> Result<Vec<Position>, Self::Error>;

    /// The messages of one log after `after`, in order.
    fn messages(
        &self,
        author: &Holder,
        after: u64,
    ) -> impl Iterator<Item = Result<GroupMessage, Self::Error>>;
}
