//! What can be wrong with the local files that an insert reads.

use std::path::{Path, PathBuf};

use hydra_protocol::FileName;
use hydra_protocol::names::BadName;

/// Why local files cannot be published.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SourceError {
    /// Several things in a directory cannot be published. If there is only one, the insert fails with its own error.
    #[error(
        "{count} things in {} cannot be published, so nothing was sent:\n  {}{}",
        shown(path),
        problems.join("\n  "),
        if *count > problems.len() as u64 { format!("\n  and {} more", *count - problems.len() as u64) } else { String::new() }
    )]
    #[non_exhaustive]
    Several {
        /// The directory.
        path: PathBuf,
        /// How many things cannot be published.
        count: u64,
        /// What is wrong with each of the first hundred.
        problems: Vec<String>,
    },
    /// Links are followed, and nothing is at the target of this one.
    #[error("{} is a link to {}, which leads to nothing", shown(path), shown(target))]
    #[non_exhaustive]
    DanglingLink {
        /// The local path of the link.
        path: PathBuf,
        /// Where it points.
        target: PathBuf,
    },
    /// Links are followed, and this one leads back to itself or to a folder above it.
    #[error("{} is part of a cycle of links, which has no end", shown(.0))]
    LinkCycle(PathBuf),
    /// Two sources would get the same name under a prefix.
    #[error(
        "{} and {} would both be {name}, so nothing was sent; insert them separately",
        shown(first),
        shown(second)
    )]
    #[non_exhaustive]
    SameName {
        /// The name that both would get.
        name: FileName,
        /// The source that was given first.
        first: PathBuf,
        /// The other source.
        second: PathBuf,
    },
    /// A source that is to keep its name under a prefix has none, as standard input does.
    #[error("it has no name of its own to keep under a prefix; insert it by itself, and give its whole name")]
    Nameless,
    /// The name of a source is not allowed as a published name.
    #[error("{0}; insert it by itself under another name, or insert the folder that holds it")]
    BadName(BadName),
    /// An index was not published, because it would not match the data under this name.
    #[error("it is the index of {0}, which was not published")]
    DataFailed(FileName),
    /// Some of several sources were not published. Each failure has been reported by itself.
    #[error(
        "{failed} of {total} failed{}",
        if *untried > 0 { format!(", and {untried} were not tried because no node answers") } else { String::new() }
    )]
    #[non_exhaustive]
    Incomplete {
        /// How many sources failed.
        failed: usize,
        /// How many were not tried, because the federation could no longer be reached.
        untried: usize,
        /// How many there are in all.
        total: usize,
    },
}

/// A local path that is safe to print on a terminal.
fn shown(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "\u{fffd}")
}
