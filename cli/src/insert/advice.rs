//! What to type instead, when an insert does or meets something that its user may not expect.

use std::path::Path;

use anyhow::anyhow;
use hydra_client::{Client, Error, SourceError, name_under};
use hydra_protocol::FileName;

/// `cp` would put `path` inside a folder of this name, but an insert gives it the name itself.
pub(super) async fn about_name_that_is_a_prefix(
    client: &Client,
    path: &Path,
    name: &FileName,
) -> Option<String> {
    client.is_prefix(name).await.ok().filter(|is_prefix| *is_prefix)?;
    let instead = match name_under(&name.into(), path) {
        Ok(below) if path.is_dir() => below.to_string(),
        Ok(_) if path.is_file() => format!("{name}/"),
        _ => format!("{name}/NAME"),
    };
    Some(format!(
        "{name} is also a prefix of other names, and this insert takes that very name; to put it under the prefix \
         instead, insert it as {instead}"
    ))
}

/// A single directory takes the name itself, even if the name was typed as a prefix.
pub(super) fn about_directory_and_slash(path: &Path, name: &FileName) -> Option<String> {
    let below = name_under(&name.into(), path).ok()?;
    Some(format!(
        "a single directory takes the name {name} itself; to put it under that name, insert it as {below}"
    ))
}

/// Names under a prefix do not become part of what is published under the prefix's own name.
pub(super) async fn about_published_prefix(client: &Client, prefix: &FileName) -> Option<String> {
    Some(match client.file(prefix, None).await.ok()?.file.directory {
        true => format!(
            "{prefix} is a published directory, and names under it do not become part of it; list them with \
             \"hydra ls {prefix}/\", or insert the whole directory with --new-version"
        ),
        false => format!(
            "{prefix} is itself a published file; list the names under it with \"hydra ls {prefix}/\""
        ),
    })
}

/// Adds the option that gets past something in the directory `path` that cannot be published.
pub(super) fn with_remedy(cause: Error, path: &Path) -> anyhow::Error {
    match &cause {
        Error::Source(SourceError::Several { .. }) => {
            anyhow!("{cause}\nmend them, or leave them out with --exclude")
        }
        Error::SpecialFile { .. } => anyhow!("{cause}, or leave it out with --exclude"),
        Error::Source(SourceError::DanglingLink { .. } | SourceError::LinkCycle(_)) => {
            anyhow!("{cause}; mend it, or leave it out with --exclude")
        }
        Error::Io { path: inner, .. } if inner != path && inner.starts_with(path) => {
            anyhow!("{cause}; mend it, or leave it out with --exclude")
        }
        _ => cause.into(),
    }
}
