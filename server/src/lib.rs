//! The parts that Hydra's servers have in common: how they log, and how they accept HTTP connections.

pub mod http;
pub mod logging;
