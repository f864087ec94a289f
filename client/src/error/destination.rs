//! What can be wrong with the place that a fetch or a mirror writes to.

/// Why a local path cannot take what was fetched.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DestinationError {}
