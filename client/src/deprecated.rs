//! Earlier public paths, kept so that programs written against them still compile.

use std::sync::Arc;

use hydra_protocol::manifest::Manifest;
use hydra_protocol::trust::Verified;

use crate::{ChunkSource, Error, OpenOptions, Opened};

#[doc(hidden)]
#[deprecated(note = "renamed to `ChunkSource`")]
pub use crate::read::ChunkSource as Supply;

impl Opened {
    #[doc(hidden)]
    #[deprecated(note = "renamed to `from_source`")]
    pub async fn from_supply(
        manifest: Verified<Manifest>,
        supply: Arc<dyn ChunkSource>,
        options: &OpenOptions,
    ) -> Result<Self, Error> {
        Self::from_source(manifest, supply, options).await
    }
}

#[doc(hidden)]
#[deprecated(note = "use the `hydra-transport` crate")]
pub mod network {
    pub use hydra_transport::{
        Answer, CallError, DownloadError, Network, Peer, Serve, Sink, Sources, Unavailable, download,
    };
}
