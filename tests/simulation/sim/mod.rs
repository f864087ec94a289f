//! A federation in one process. Every decision is the node's own code; the clock, network and disks are made here.
//!
//! | Module | Job |
//! |---|---|
//! | `world`, `network`, `disk` | The virtual clock, machines, packets and disks |
//! | `node` | The I/O that a real node does in its services and workers. It decides nothing |
//! | `users`, `spread_client`, `statements` | Users' commands, and the manifests and deletions that they send |
//! | `faults` | One run: what goes wrong, and when |
//! | `truth`, `checks`, `extent_checks`, `convergence` | What really happened, and what must hold during and after the faults |

mod checks;
mod convergence;
mod disk;
mod extent_checks;
mod faults;
mod network;
mod node;
mod spread_client;
mod statements;
mod truth;
mod users;
mod world;

pub use faults::{may_have_trash, run, run_with};
pub use spread_client::Mishap;
pub use world::{Counts, World};
