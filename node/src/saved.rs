//! What a restart reads back. The store writes these and the decisions restore from them, so neither owns them.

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

/// What a restart needs. Everything earlier is garbage.
#[derive(Clone, Debug, Default)]
pub struct RestartPoint {
    /// The last checkpoint that was synced.
    pub series: u64,
    /// The messages that it stands for.
    pub floor: Vector,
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
