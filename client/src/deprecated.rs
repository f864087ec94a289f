//! Earlier public paths, kept so that programs written against them still compile.

#[doc(hidden)]
#[deprecated(note = "use the `hydra-transport` crate")]
pub mod network {
    pub use hydra_transport::{
        Answer, CallError, DownloadError, Network, Peer, Serve, Sink, Sources, Unavailable, download,
    };
}
