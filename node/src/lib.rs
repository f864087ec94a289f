//! A Hydra storage node.
//!
//! [`run()`] is the whole program. It is built in layers, and each imports only those below it:
//!
//! | Layer | Job |
//! |---|---|
//! | `frontends` | Parse the requests that come by NDN, HTTP and WebSocket, and answer them |
//! | `status` | Report on the node and on the federation's data |
//! | `workers` | Do the background work, such as repair, scrub and reclaim |
//! | `services` | Do one job each, such as an upload or a delete, and own the state that it needs |
//! | `link` | Keep the forwarder's faces and routes |
//! | `catalogue` | Keep the global view in a table on the disk, and let anyone read it |
//! | [`decide`] | Take every decision, with no I/O |
//! | [`store`] | Keep chunks and logs on the disk |
//!
//! [`rescue`] works on a stopped node's folder, or on one that a [`Hold`] keeps closed.
//! The NOC, which certifies nodes and users, is in the [`hydra_noc`] crate.

mod catalogue;
pub mod config;
pub mod decide;
mod deprecated;
mod enrolment;
mod error;
mod frontends;
mod hold;
mod link;
mod page_file;
pub mod rescue;
mod run;
mod saved;
mod services;
#[cfg(test)]
#[path = "../../tests/simulation/mod.rs"]
mod simulation;
mod status;
pub mod store;
mod vector;
mod workers;

// The benchmark includes the simulator too, so the simulator names this crate as an outsider would.
#[cfg(test)]
extern crate self as hydra_node;

pub use config::read_invitation;
#[doc(hidden)]
#[allow(deprecated)]
pub use deprecated::*;
pub use error::StartError;
pub use hold::Hold;
pub use run::{run, run_with};
