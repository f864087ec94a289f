//! A Hydra storage node.
//!
//! [`run`] is the whole program. What the node decides is in [`decide`], with no I/O; what it keeps
//! is in [`store`]. The rest is the shell between them and the network: `link` drives the
//! forwarder, `serve` answers Interests, and `tasks` carries out the decisions.
//!
//! The [`noc`], which certifies nodes and users, is a program of its own.

pub mod config;
mod credentials;
pub mod decide;
mod enrolment;
mod http;
mod link;
pub mod logging;
pub mod noc;
mod node;
mod run;
mod serve;
mod status;
pub mod store;
mod tasks;

pub use run::{StartError, run};
