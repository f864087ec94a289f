//! The Kubernetes operator that runs Hydra federations.
//!
//! One pass over a federation is five steps: `resolve` reads the cluster, [`validate`] checks the manifest,
//! [`plan`] and [`build`] decide what should be, `apply` writes it, and [`report`] says where things stand.
//! Only `resolve` and `apply` hold a client; the rest is pure.

mod apply;
pub mod build;
mod cluster;
pub mod controller;
mod credentials;
mod faces;
mod failure;
mod leader;
mod metrics;
pub mod names;
mod node_status;
pub mod plan;
mod quantity;
mod reconcile;
mod releases;
pub mod render;
pub mod report;
mod resolve;
pub mod resource;
mod revision;
pub mod site;
mod situation;
pub mod validate;

#[cfg(test)]
mod tests;
