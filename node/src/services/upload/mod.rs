//! Taking an upload.
//!
//! The node that the client reached is the upload's `coordinator`. It chooses the holders, and asks them through
//! `participants` to set room aside. Each `holder` then fetches the offered chunks from the coordinator, whose
//! `relay` pulls them from the client. At the `commit`, one node gives the name a `name_lock`, and the holders
//! store the version. A `small` file takes a shorter way to the same commit.
//!
//! A `spread` version takes one such upload for each extent, and a last one for itself. Until that is committed,
//! `holds` keep the extents, and `promises` keep room for the rest.

mod commit;
mod coordinator;
mod holder;
mod holds;
mod name_lock;
mod participants;
mod placement;
mod promises;
mod relay;
mod small;
mod spread;

pub(crate) use commit::Committer;
pub(crate) use coordinator::Coordinator;
pub(crate) use holder::UploadHolder;
pub(crate) use name_lock::NameLocks;
pub(crate) use participants::Participants;
pub(crate) use relay::Relays;
pub(crate) use small::SmallInserts;
pub(crate) use spread::SpreadCommands;
