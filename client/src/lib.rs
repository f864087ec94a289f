//! Insert, fetch, query and delete files in a Hydra federation.
//!
//! ```no_run
//! use std::path::Path;
//!
//! use hydra_client::{Client, FetchOptions, InsertOptions, Settings};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect(&Settings::find(None)?).await?;
//! let name = "/lab/reads.bam".parse()?;
//!
//! let inserted = client.insert(Path::new("reads.bam"), &name, InsertOptions::default()).await?;
//! println!("held by {:?}", inserted.file.holders);
//!
//! client.fetch(&name, Path::new("copy.bam"), FetchOptions::default()).await?;
//! # Ok(())
//! # }
//! ```
//!
//! [`Client::open`] gives parts of a version: a directory's entries, or a range of a file. A
//! [`Mirror`] keeps a local folder in step with a prefix. [`Client::copy`], [`Client::rename`] and
//! [`Client::undelete`] give stored content a name without sending it. [`Client::verify`] has each holder prove
//! that it can supply its copy.
//!
//! Every answer is checked against the federation's trust anchor, and no byte is returned before it matches
//! its publisher's signed manifest. Dropping a transfer's future stops the transfer. Starting it again
//! resumes from where it stopped.

mod admin;
mod attempt;
mod browse;
mod client;
pub mod config;
mod connect;
mod delete;
mod deprecated;
pub mod discovery;
mod error;
mod features;
mod fetch;
mod folder;
mod history;
mod insert;
pub mod media_type;
mod mirror;
mod missing;
pub mod noc;
mod offer_server;
mod place;
mod progress;
mod query;
mod read;
mod root;
mod tidy;
mod trash;
mod usage;
mod verify;

pub use attempt::Attempt;
pub use browse::{Branch, BranchPages};
pub use client::Client;
pub use config::{DataPath, Settings};
pub use delete::{DeleteOptions, Deleted};
#[doc(hidden)]
pub use deprecated::*;
pub use error::{DestinationError, Error, SourceError};
pub use features::Releases;
pub use fetch::{FetchOptions, FetchPlan, Fetched, OutputStream, PlannedAction, PlannedChange};
pub use history::History;
pub use hydra_protocol as protocol;
pub use hydra_transport as transport;
pub use insert::{InsertOptions, InsertPlan, Inserted, Links, Omissions, is_index, name_under};
pub use mirror::{Mirror, MirrorEvent, MirrorOptions};
pub use progress::{Progress, Unfinished};
pub use query::FileDetails;
pub use read::{Cache, Change, Changes, ChunkSource, Entries, OpenOptions, Opened};
pub use tidy::{Copied, CopyOptions, UndeleteOptions, Undeleted};
pub use verify::{HolderProof, Verdict, Verification, VerifyOptions};
