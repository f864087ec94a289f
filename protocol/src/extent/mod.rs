//! Extents: the parts into which a large version is divided, so that it need not fit on one node.
//!
//! An extent is a run of whole chunks under an index page of its own. The publisher uploads it like a version, and
//! signs a manifest for it with the [role](crate::manifest::Role) of an extent. Nodes then claim, store, repair and
//! trim it like a version, but no user finds it by name.
//!
//! The *spread version* itself is uploaded last. Its index lists the roots of the extents, so a reader verifies it
//! like any other version. Until it is published, and again once it is deleted, its extents are *loose*: nobody
//! repairs them, and their holders give them up.

mod cut;
mod location;
mod upload;

pub use cut::{ExtentBuilder, ExtentLen, FinishedExtent};
pub use location::{ExtentHolders, ExtentPage, NodeShare, ReportAdditions, Spread};
pub use upload::{
    Capacity, ExtentList, ExtentListRequest, Hold, KEEP_PERIOD, Plan, PlanRequest, Promise, Room,
    RoomRequest, StoreAdditions,
};

pub use crate::names::{ExtentName, ExtentSet, SpreadId};
