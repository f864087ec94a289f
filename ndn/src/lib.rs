//! Named Data Networking for Rust, compatible with NFD, ndn-cxx, ndnd and python-ndn.
//!
//! From the wire upwards: [`tlv`] encoding, [`Name`]s, [`packet`]s, keys and certificates in
//! [`security`], [`face`]s that carry packets, congestion-controlled [`fetch`]ing, NFD's
//! management protocol in [`mgmt`], State Vector [`sync`], [`ndncert`], and a [`forwarder`].

mod crypto;
mod deprecated;
pub mod face;
pub mod fetch;
pub mod forwarder;
pub mod mgmt;
pub mod name;
pub mod ndncert;
pub mod packet;
pub mod security;
pub mod sync;
#[doc(hidden)]
pub mod text;
pub mod time;
pub mod tlv;

pub use face::{Face, FaceUri};
pub use name::{Component, Name};
pub use packet::{Data, Interest};
