//! The node's decisions, driven by hand with no socket, clock or disk.

mod cast;
mod compaction;
mod doubt;
mod expiry;
mod extent_placement;
mod late_extents;
mod liveness;
mod name_locks;
mod placement;
mod repair;
mod restart;
mod view;
