//! The NOC: it holds the anchor key, issues certificates, and signs the policy.
//!
//! It is on no data path. `office` answers each Interest, with `desk` for enrolment and `orders` for
//! the admins; they change the `registry`, which `ledger` keeps on disk. `support` decides when a feature
//! may be turned on, and `server` is the I/O.

mod config;
mod declared;
mod desk;
mod init;
mod ledger;
mod limit;
mod mail;
mod office;
mod orders;
mod registry;
mod server;
mod support;

pub use config::{Config, Lifetimes, Listen, Smtp, Tls};
pub use declared::Declared;
pub use init::{Founding, found};
pub use server::Server;
