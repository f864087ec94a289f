//! What can be wrong with the local files that an insert reads.

/// Why local files cannot be published.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SourceError {}
