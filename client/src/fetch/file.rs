//! Fetching a file to a path, in place of an older copy if there is one.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{CWD, Mode};

use super::older::{OlderCopy, ReusingSink, open_regular};
use super::options::{FetchOptions, Fetched};
use super::partial::PartialFile;
use super::rename::Replace;
use super::{attributes, download, space};
use crate::{Error, Opened};

/// Decides what a fetch of the file `opened` may replace at `path`. It writes nothing.
pub(super) fn check(opened: &Opened, path: &Path, force: bool) -> Result<Replace, Error> {
    opened.expect_file()?;
    match path.symlink_metadata() {
        _ if path.is_dir() => Err(Error::io("write", path)(io::ErrorKind::IsADirectory.into())),
        _ if force => Ok(Replace::Anything),
        Ok(_) => Err(Error::DestinationExists(path.into())),
        Err(_) => Ok(Replace::Nothing),
    }
}

pub(super) async fn save(
    opened: &Opened,
    path: &Path,
    replace: Replace,
    options: &FetchOptions,
) -> Result<Fetched, Error> {
    let progress = &options.progress;
    progress.start(Some(opened.item().size));
    let replaced = open_regular(CWD, path);
    let mode = attributes::mode_of(opened) & replaced.as_ref().map_or(Mode::all(), attributes::permitted);
    let mut partial = PartialFile::open(opened, path, mode).map_err(Error::io("write", path))?;
    partial.is_kept = !options.discard_on_failure;
    space::check(opened, partial.found.len().min(partial.found.blocks() * 512), path).await?;
    progress.begin_hidden(partial.hidden_path(), partial.found.len().min(opened.item().size));

    let older = partial.other_attempts().into_iter().chain(replaced);
    let older = older.filter_map(|file| OlderCopy::new(file, opened.chunker(opened.item()))).collect();
    let fetched =
        download::into_sink(opened, ReusingSink { sink: partial.writer.clone(), older }, path, progress)
            .await?;
    partial.publish(path, &replace).map(|()| fetched)
}
