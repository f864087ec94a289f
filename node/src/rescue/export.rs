//! Writing a folder's files out as ordinary files.

use std::io::BufWriter;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use hydra_client::{DestinationError, Error, FetchOptions, OpenOptions, Opened, OutputStream};
use hydra_protocol::Namespace;
use hydra_protocol::atomic_file::make_folder;
use hydra_protocol::tree::Secret;
use tempfile::TempDir;

use super::archive::export_archive;
use super::held::{Exported, HeldVersion, each_held_version};
use super::{OfflineFolder, lock, on_own_runtime, scratch};

/// Writes each version under `prefix` that the folder holds into `into`, at its name. One that is
/// not current, or whose name is also a folder, gets `.v<version>` after it. Nothing is overwritten.
///
/// If `into` is an [`OutputStream`], it gets a tar archive, as from [`export_archive`].
pub fn export(dir: &Path, prefix: &Namespace, into: &Path) -> Result<Exported> {
    export_with_secret(dir, prefix, into, None)
}

/// Like [`export`], and also writes what was encrypted with `secret`.
pub fn export_with_secret(
    dir: &Path,
    prefix: &Namespace,
    into: &Path,
    secret: Option<&Secret>,
) -> Result<Exported> {
    if let Some(stream) = OutputStream::at(into) {
        let stream = stream.open().with_context(|| format!("cannot write {}", into.display()))?;
        return export_archive(dir, prefix, BufWriter::new(stream), secret, |warning| {
            tracing::warn!("{warning}")
        });
    }
    let _lock = lock(dir, false)?;
    if into.exists() && !into.is_dir() {
        return Err(DestinationError::NotAFolder(into.into()).into());
    }
    make_folder(into).with_context(|| format!("cannot make {}", into.display()))?;
    let (_scratch, offline) = read_folder(dir, into)?;
    let (offline, mut how, mut options) =
        (Arc::new(offline), OpenOptions::default(), FetchOptions::default());
    how.secret = secret.cloned();
    options.discard_on_failure = true;
    on_own_runtime(|runtime| {
        let write = async |HeldVersion { key, path, .. }| {
            let opened = Opened::from_source(offline.manifest(&key)?, offline.clone(), &how).await?;
            let saved = opened.save_below(into, &path, &options).await;
            saved.map(|_| opened.manifest().content_size()).map_err(explain)
        };
        each_held_version(&offline, prefix, |held| Ok(runtime.block_on(write(held))))
    })
}

/// Reads the folder `dir`, with its temporary index in `into`. The index needs locks, so if that file system has
/// none, the index goes to another place, or else into memory.
fn read_folder(dir: &Path, into: &Path) -> Result<(Option<TempDir>, OfflineFolder)> {
    let read_in =
        |scratch: TempDir| OfflineFolder::read(dir, Some(scratch.path())).map(|read| (Some(scratch), read));
    read_in(tempfile::Builder::new().prefix(".hydra-index-").tempdir_in(into)?)
        .or_else(|_| read_in(scratch::for_index(dir)?))
        .or_else(|_| Ok((None, OfflineFolder::read(dir, None)?)))
}

/// Takes out the advice that is meant for `hydra fetch`.
fn explain(cause: Error) -> anyhow::Error {
    match cause {
        Error::DestinationExists(path) | Error::FolderExists(path) => anyhow!("{} exists", path.display()),
        Error::Unavailable(cause) => cause.into(),
        other => other.into(),
    }
}
