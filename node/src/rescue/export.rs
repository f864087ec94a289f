//! Writing the files of some folders out as ordinary files.

use std::io::BufWriter;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use hydra_client::{DestinationError, Error, FetchOptions, OpenOptions, OutputStream};
use hydra_protocol::Namespace;
use hydra_protocol::atomic_file::make_folder;
use hydra_protocol::tree::Secret;
use tempfile::TempDir;

use super::archive::export_archive_of_folders;
use super::folders::{Folders, lock_all};
use super::held::{Exported, HeldVersion, each_held_version};
use super::{on_own_runtime, scratch};

/// Writes each version under `prefix` that the folder holds into `into`, at its name. One that is
/// not current, or whose name is also a folder, gets `.v<version>` after it. Nothing is overwritten.
///
/// If `into` is an [`OutputStream`], it gets a tar archive, as from [`export_archive`](super::export_archive).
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
    export_folders(&[dir], prefix, into, secret)
}

/// Like [`export_with_secret`], from the folders of several nodes of one federation. Each chunk comes from any folder
/// that has it intact, so a version is written if the folders have all of it between them.
pub fn export_folders(
    dirs: &[&Path],
    prefix: &Namespace,
    into: &Path,
    secret: Option<&Secret>,
) -> Result<Exported> {
    if let Some(stream) = OutputStream::at(into) {
        let stream = stream.open().with_context(|| format!("cannot write {}", into.display()))?;
        return export_archive_of_folders(dirs, prefix, BufWriter::new(stream), secret, |warning| {
            tracing::warn!("{warning}")
        });
    }
    let _locks = lock_all(dirs)?;
    if into.exists() && !into.is_dir() {
        return Err(DestinationError::NotAFolder(into.into()).into());
    }
    make_folder(into).with_context(|| format!("cannot make {}", into.display()))?;
    let (_scratch, folders) = read_folders(dirs, into)?;
    let (folders, mut how, mut options) =
        (Arc::new(folders), OpenOptions::default(), FetchOptions::default());
    how.secret = secret.cloned();
    options.discard_on_failure = true;
    on_own_runtime(|runtime| {
        let write = async |held: HeldVersion| {
            let opened = held.open(&how).await?;
            let saved = opened.save_below(into, &held.path, &options).await;
            saved.map(|_| opened.manifest().content_size()).map_err(explain)
        };
        each_held_version(&folders, prefix, |held| Ok(runtime.block_on(write(held))))
    })
}

/// Reads the folders, with their temporary index in `into`. The index needs locks, so if that file system has
/// none, the index goes to another place, or else into memory.
fn read_folders(dirs: &[&Path], into: &Path) -> Result<(Option<TempDir>, Folders)> {
    let read_in =
        |scratch: TempDir| Folders::read(dirs, Some(scratch.path())).map(|read| (Some(scratch), read));
    read_in(tempfile::Builder::new().prefix(".hydra-index-").tempdir_in(into)?)
        .or_else(|_| read_in(scratch::for_index(dirs)?))
        .or_else(|_| Ok((None, Folders::read(dirs, None)?)))
}

/// Takes out the advice that is meant for `hydra fetch`.
fn explain(cause: Error) -> anyhow::Error {
    match cause {
        Error::DestinationExists(path) | Error::FolderExists(path) => anyhow!("{} exists", path.display()),
        Error::Unavailable(cause) => cause.into(),
        other => other.into(),
    }
}
