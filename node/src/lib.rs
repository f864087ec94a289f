//! A Hydra storage node.
//!
//! [`run`] is the whole program. What the node decides is in [`decide`], with no I/O; what it keeps
//! is in [`store`]. The rest is the shell between them and the network: `link` drives the
//! forwarder, `serve` answers Interests, and `tasks` carries out the decisions. `http` and `stock`
//! serve clients that do not speak Hydra, by `reading` files for them, and `websocket` joins web
//! pages to the forwarder.
//!
//! [`rescue`] works on a stopped node's folder, or on one that a [`Hold`] keeps closed.
//! The NOC, which certifies nodes and users, is in the [`hydra_noc`] crate.

mod activity;
pub mod config;
mod credentials;
pub mod decide;
mod deprecated;
mod enrolment;
mod error;
mod fitness;
mod health;
mod hold;
mod http;
mod jobs;
mod link;
mod node;
mod reading;
pub mod rescue;
mod run;
mod saved;
mod serve;
mod status;
mod stock;
pub mod store;
mod tasks;
mod uplinks;
mod vector;
mod websocket;
mod whereabouts;

pub use config::read_invitation;
#[doc(hidden)]
#[allow(deprecated)]
pub use deprecated::*;
pub use error::StartError;
pub use hold::Hold;
pub use run::{run, run_with};
