//! Working on nodes' folders with no node and no federation: checking one, and getting files out of several.
//!
//! Both make a new index and a new catalogue from the packs, so neither depends on a folder's own.

mod archive;
mod export;
mod folders;
mod fsck;
mod gaps;
mod held;
mod offline;
mod scratch;

use anyhow::Result;
pub use archive::{export_archive, export_archive_of_folders};
pub use export::{export, export_folders, export_with_secret};
pub use fsck::{Findings, Mending, fsck};
pub use gaps::{Gap, Incomplete};
pub use held::Exported;
use hydra_protocol::FileName;
use tokio::runtime::Runtime;

/// Gives `work` a runtime on a thread of its own, since the caller may be inside a runtime or not.
fn on_own_runtime<T: Send>(work: impl FnOnce(&Runtime) -> Result<T> + Send) -> Result<T> {
    let run = || work(&tokio::runtime::Builder::new_current_thread().build()?);
    std::thread::scope(|scope| scope.spawn(run).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A version that could not be read whole.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Casualty {
    /// The file.
    pub name: FileName,
    /// What is wrong.
    pub problem: String,
}
