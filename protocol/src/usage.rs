//! How much is stored under each name.

use std::ops::AddAssign;

use serde::Serialize;

use crate::FileName;

hydra_ndn::tlv_struct! {
    /// Counts and sizes. A size is what one holder stores, with no allowance for chunks that versions share.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
    #[non_exhaustive]
    pub struct Usage {
        /// The names that have a version outside the trash.
        128 => pub names: u64,
        /// The versions outside the trash.
        129 => pub versions: u64,
        /// The size of those versions. This is what a quota counts.
        130 => pub bytes: u64,
        /// The size of the current versions alone.
        131 => pub current_bytes: u64,
        /// The versions in the trash.
        132 => pub trash_versions: u64,
        /// The size of the versions in the trash.
        133 => pub trash_bytes: u64,
    }

    /// What is stored under one name.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct NameUsage {
        /// A name that has a version, which may be in the trash.
        128 => pub name: FileName,
        /// The sum over its versions.
        129 => pub usage: Usage,
        /// The greatest label among its versions.
        130 => pub newest: u64,
    }

    /// One page of names, in their order.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct UsagePage {
        /// There may be none even if another page follows.
        128 => pub names: Vec<NameUsage>,
        /// The name after which the next page begins, unless this is the last page.
        129 => pub next: Option<FileName>,
    }

    /// The answer to a query for [`Report::Usage`](crate::query::Report::Usage).
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct UsageAnswer {
        /// It is `None` from a node of the first release, which answers with a listing.
        200 => pub page: Option<UsagePage>,
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.names += other.names;
        self.versions += other.versions;
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.current_bytes = self.current_bytes.saturating_add(other.current_bytes);
        self.trash_versions += other.trash_versions;
        self.trash_bytes = self.trash_bytes.saturating_add(other.trash_bytes);
    }
}
