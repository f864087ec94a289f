//! The Kubernetes operator that runs Hydra federations.
//!
//! A pass is one reconciliation of one federation. It has five steps: `resolve` reads the cluster, [`validate`]
//! checks the manifest, [`plan`] and [`build`] decide which objects should exist, `apply` writes them, and [`report`]
//! makes the status. Of these, only `resolve` and `apply` do I/O.
//!
//! In this crate a "node" is a Hydra storage node, and a "host" is what Kubernetes calls a node. A "claim" is a
//! PersistentVolumeClaim.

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
