//! Fetching a file to a path or into a writer.

mod partial;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use hydra_protocol::FileName;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::{FileInfo, FileReport};
use hydra_protocol::trust::Verified;
use partial::PartialFile;
use serde::Serialize;

use crate::client::TRANSFER_PATIENCE;
use crate::network::{Sink, Sources, download};
use crate::{Client, Error, Progress};

const HOLDER_CHECK_PERIOD: Duration = Duration::from_secs(1);

/// How to fetch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FetchOptions {
    /// The version to fetch in place of the current one.
    pub version: Option<u64>,
    /// Whether to replace a file that is at the destination.
    pub force: bool,
    /// Where to report progress.
    pub progress: Progress,
}

/// What a fetch brought.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Fetched {
    /// The version that was fetched.
    #[serde(flatten)]
    pub file: FileInfo,
    /// Where it is now, unless it went into a writer.
    #[serde(skip)]
    pub path: Option<PathBuf>,
    /// The bytes that were fetched; fewer than the size if an earlier fetch was resumed.
    pub received_bytes: u64,
}

impl Client {
    /// Fetches a file to `path`, or into it under the file's last part if it is a folder.
    ///
    /// The file appears only when it is whole, verified and synced. Until then it is a hidden file
    /// beside `path`, from which a later call resumes. A device or a pipe is written to directly.
    pub async fn fetch(&self, name: &FileName, path: &Path, options: FetchOptions) -> Result<Fetched, Error> {
        let names_folder = path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/");
        let path = if names_folder { path.join(name.base()) } else { path.into() };
        if fs::metadata(&path).is_ok_and(|found| !found.is_file() && !found.is_dir()) {
            let device = File::options().write(true).open(&path).map_err(Error::io("write", &path))?;
            let fetched = self.stream(name, device, &path, options).await?;
            return Ok(Fetched { path: Some(path), ..fetched });
        }
        if path.is_dir() {
            return Err(Error::io("write", &path)(io::ErrorKind::IsADirectory.into()));
        }
        if !options.force && path.symlink_metadata().is_ok() {
            return Err(Error::DestinationExists(path));
        }
        let (report, manifest) = self.look_up(name, options.version).await?;
        let partial = PartialFile::open(&path, manifest.size)?;
        let (partial, received_bytes) =
            self.pour(&report, &manifest, partial, &path, options.progress).await?;
        partial.publish(&path, options.force)?;
        Ok(Fetched { file: report.info(), path: Some(path), received_bytes })
    }

    /// Fetches a file into `writer`, in order. Each piece is verified before it is written, so on
    /// failure the writer has had a true beginning of the file.
    pub async fn fetch_into(
        &self,
        name: &FileName,
        writer: impl Write + Send + 'static,
        options: FetchOptions,
    ) -> Result<Fetched, Error> {
        self.stream(name, writer, Path::new("the output"), options).await
    }

    async fn stream(
        &self,
        name: &FileName,
        writer: impl Write + Send + 'static,
        label: &Path,
        options: FetchOptions,
    ) -> Result<Fetched, Error> {
        let (report, manifest) = self.look_up(name, options.version).await?;
        let (_, received_bytes) =
            self.pour(&report, &manifest, Streamed(writer), label, options.progress).await?;
        Ok(Fetched { file: report.info(), path: None, received_bytes })
    }

    async fn pour<S: Sink>(
        &self,
        report: &FileReport,
        manifest: &Verified<Manifest>,
        sink: S,
        label: &Path,
        progress: Progress,
    ) -> Result<(S, u64), Error> {
        progress.start(Some(manifest.size));
        let sources = Sources::new(self.network().clone(), &report.holders, TRANSFER_PATIENCE);
        let counted = Counted { sink, progress, received_bytes: 0 };
        tokio::select! {
            done = download(sources.clone(), manifest, counted) => {
                done.map(|counted| (counted.sink, counted.received_bytes)).map_err(Error::of_download(label))
            }
            never = self.follow_holders(&sources, manifest) => match never {},
        }
    }

    /// While no holder answers, asks where the file is now: it may have been copied elsewhere.
    async fn follow_holders(&self, sources: &Sources, manifest: &Manifest) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(HOLDER_CHECK_PERIOD).await;
            if sources.all_down()
                && let Ok((report, _)) = self.look_up(&manifest.name, Some(manifest.version)).await
            {
                sources.add(&report.holders);
            }
        }
    }
}

struct Streamed<W>(W);

impl<W: Write + Send + 'static> Sink for Streamed<W> {
    fn has(&mut self, _: u64, _: ChunkRef) -> io::Result<bool> {
        Ok(false)
    }

    fn put(&mut self, _: u64, chunk: &Chunk) -> io::Result<()> {
        self.0.write_all(chunk.bytes())
    }

    fn finish(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Reports the progress of another sink.
struct Counted<S> {
    sink: S,
    progress: Progress,
    received_bytes: u64,
}

impl<S: Sink> Sink for Counted<S> {
    fn has(&mut self, offset: u64, chunk: ChunkRef) -> io::Result<bool> {
        let has = self.sink.has(offset, chunk)?;
        self.progress.advance(if has { chunk.len.into() } else { 0 });
        Ok(has)
    }

    fn put(&mut self, offset: u64, chunk: &Chunk) -> io::Result<()> {
        self.received_bytes += chunk.bytes().len() as u64;
        self.progress.advance(chunk.bytes().len() as u64);
        self.sink.put(offset, chunk)
    }

    fn finish(&mut self) -> io::Result<()> {
        self.sink.finish()
    }
}
