//! The NOC (Network Operation Center) of a Hydra federation. It holds the key of the trust anchor, issues
//! certificates, and signs the policy. No file passes through it, so reads and writes go on while it is down.
//!
//! [`found`] creates a federation, [`Server`] runs its NOC, and [`backup()`] and [`restore()`] work on its folder.
//!
//! Inside, `server` owns the sockets and passes each Interest to `handler`. The `registry` is everything that the NOC
//! knows, and `storage` keeps it on disk. It is changed by `enrolment`, by the admins' commands in `admin`, and by
//! the policy file in `enforce`. From the nodes' reports, `support` decides when a feature is turned on, and
//! `departures` decides when a node comes off the roster.

mod admin;
mod archive;
mod backup;
mod config;
mod declared;
mod departures;
mod deprecated;
mod enforce;
mod enrolment;
mod folder;
mod handler;
mod init;
mod limit;
mod mail;
mod merge;
mod options;
mod peers;
mod registry;
mod restore;
mod server;
mod state;
mod storage;
mod support;

pub use backup::{BackedUp, backup};
pub use config::{Config, Lifetimes, Listen, Smtp, Tls};
pub use declared::PolicyFile;
#[doc(hidden)]
#[allow(deprecated)]
pub use deprecated::Declared;
pub use init::{Founding, found};
pub use options::Options;
pub use restore::{Restored, restore};
pub use server::Server;
