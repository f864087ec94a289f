//! The global view: what every node's group messages add up to.
//!
//! Each fact is a set that only grows, or a value that only its author's later messages replace. So
//! the same messages give the same view in any order and with any repeats, and no clock is read.
//!
//! A running node keeps the view in its catalogue on disk. [`GlobalView`] keeps it in memory, and is the
//! model that the catalogue is tested against. Both only store entries: the rules for reading and changing
//! them are in `read`, `change`, `merge` and `extents`.

mod change;
mod extents;
mod merge;
mod model;
mod read;
mod summary;
mod version;

pub(crate) use change::{Change, Changes, ViewMut};
pub(crate) use extents::{Extents, Owners, last_key_ending_at};
pub use hydra_protocol::catalogue::CopyState;
pub use model::GlobalView;
pub(crate) use read::{Selection, Start, View, ViewError};
pub(crate) use summary::Summary;
pub use summary::{Group, Sum};
pub use version::Version;
pub(crate) use version::{EntryState, OwnedVersion};

#[doc(hidden)]
#[allow(deprecated)]
pub use hydra_protocol::catalogue::Facts;
