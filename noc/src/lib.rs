//! The NOC: it holds the anchor key, issues certificates, and signs the policy.
//!
//! It is on no data path. `office` answers each Interest, with `desk` for enrolment and `orders` for
//! the admins; they change the `registry`, which `ledger` keeps on disk. `support` decides when a feature
//! may be turned on, and `departures` when a node comes off the roster. `server` is the I/O.

mod archive;
mod backup;
mod config;
mod declared;
mod departures;
mod desk;
mod folder;
mod init;
mod ledger;
mod limit;
mod mail;
mod merge;
mod office;
mod options;
mod orders;
mod peers;
mod registry;
mod restore;
mod server;
mod support;

pub use backup::{BackedUp, backup};
pub use config::{Config, Lifetimes, Listen, Smtp, Tls};
pub use declared::Declared;
pub use init::{Founding, found};
pub use options::Options;
pub use restore::{Restored, restore};
pub use server::Server;
