//! The services: each does one job, owns its state, and is handed only the other services that it uses.
//!
//! No service can see the node as a whole. [`Services::new`] makes them in order, from the bottom up, so it
//! also shows which uses which.

pub mod activity;
pub mod compaction;
pub mod credentials;
pub mod decisions;
pub mod delete;
pub mod disk;
mod disk_usage;
mod extent_reports;
mod fetch;
pub mod heartbeats;
pub mod integrity;
pub mod jobs;
pub mod journal;
mod locate;
pub mod logs;
pub mod nearby;
mod not_found;
pub mod peers;
pub mod policy;
pub mod proofs;
pub mod queries;
pub mod rate_limit;
pub mod read;
pub mod read_leases;
pub mod readiness;
pub mod replicas;
pub mod routes;
pub mod settings;
pub mod snapshots;
pub mod space;
pub mod sync_interests;
#[cfg(test)]
mod tests;
pub mod trash;
pub mod trim;
pub mod uplinks;
pub mod upload;
mod usage;
mod wiring;

pub(crate) use wiring::{Foundation, Services};
