//! The names that the first release gave to what has been renamed since.

#![allow(deprecated, missing_docs)]

use std::time::Instant;

use hydra_protocol::Refusal;
use hydra_protocol::group::Holder;

use super::commit::{Commit, Step};
use super::history::RestartPoint;
use super::members::{MemberInfo, MemberList};
use super::{Core, LocalInfo};

#[doc(hidden)]
#[deprecated(note = "use `decide::members`")]
pub mod roll {
    pub use crate::decide::members::{MemberInfo as Seat, MemberList as Roll};
}

#[doc(hidden)]
#[deprecated(note = "use `decide::assignment`")]
pub mod turn {
    pub use crate::decide::assignment::Task;
}

#[doc(hidden)]
#[deprecated(note = "use `LocalInfo`")]
pub type Own = LocalInfo;

impl Core {
    #[doc(hidden)]
    #[deprecated(note = "use `member_list`")]
    pub fn roll(&self, now: Instant) -> MemberList {
        self.member_list(now)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `local_info`")]
    pub fn own(&self) -> &LocalInfo {
        self.local_info()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `handle_local_info`")]
    pub fn handle_own(&mut self, now: Instant, own: LocalInfo) {
        self.handle_local_info(now, own)
    }

    #[doc(hidden)]
    #[deprecated(note = "use `restart_point`")]
    pub fn kept(&self) -> &RestartPoint {
        self.restart_point()
    }
}

impl MemberList {
    #[doc(hidden)]
    #[deprecated(note = "use `holder`")]
    pub fn seat(&self, holder: &Holder) -> Option<&MemberInfo> {
        self.holder(holder)
    }
}

impl Commit {
    #[doc(hidden)]
    #[deprecated(note = "use `handle_locked`")]
    pub fn handle_sealed(&mut self, answer: Result<(), Refusal>) -> Step {
        self.handle_locked(answer)
    }
}
