//! Fetching a file or a directory to a path, or a file into a writer.

mod directory;
mod older;
mod partial;
mod pieces;
mod staging;
mod unpack;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use hydra_protocol::FileName;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::names::long;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::{Kind, Secret};
use hydra_transport::{Sink, download};
use older::{OlderCopy, ReusingSink};
use partial::PartialFile;
use pieces::TreeDownloader;
use serde::Serialize;

use crate::{Client, Error, OpenOptions, Opened, Progress};

/// How to fetch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FetchOptions {
    /// The label of the version to fetch. `None` means the current version.
    pub version: Option<u64>,
    /// The secret with which the version was encrypted, if it is encrypted.
    pub secret: Option<Secret>,
    /// Whether to replace what is at the destination. Chunks that the destination already has are reused.
    pub force: bool,
    /// Where to report progress.
    pub progress: Progress,
    /// Whether the caller has made sure that the destination may be replaced, whatever it holds.
    pub(crate) is_known_copy: bool,
}

/// The result of a fetch.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Fetched {
    /// The version. The size and the digest describe only the part that was fetched.
    #[serde(flatten)]
    pub file: FileInfo,
    /// The path within the version that was fetched, or `None` if the whole version was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inside: Option<String>,
    /// The local path of the result, or `None` if it went into a writer.
    #[serde(skip)]
    pub path: Option<PathBuf>,
    /// The bytes that came over the network. This is less than the size if an earlier fetch or an older copy
    /// supplied some chunks.
    pub received_bytes: u64,
}

impl Client {
    /// Opens `name` as [`Self::open`] does, and saves it as [`Opened::save`] does.
    pub async fn fetch(&self, name: &FileName, path: &Path, options: FetchOptions) -> Result<Fetched, Error> {
        self.open_to_fetch(name, &options).await?.save(path, &options).await
    }

    /// Opens `name` as [`Self::open`] does, and writes it as [`Opened::write_to`] does.
    pub async fn fetch_into(
        &self,
        name: &FileName,
        writer: impl Write + Send + 'static,
        options: FetchOptions,
    ) -> Result<Fetched, Error> {
        self.open_to_fetch(name, &options).await?.write_to(writer, &options.progress).await
    }

    async fn open_to_fetch(&self, name: &FileName, options: &FetchOptions) -> Result<Opened, Error> {
        let FetchOptions { version, secret, .. } = options.clone();
        self.open(&name.into(), &OpenOptions { version, secret, ..OpenOptions::default() }).await
    }
}

impl Opened {
    /// Fetches this file or directory to `path`. If `path` ends in a slash or a dot, the result goes inside
    /// that folder under its own name. If `path` is an existing folder, a file goes inside it, but a
    /// directory replaces it.
    ///
    /// The result appears only when it is complete, verified and synced. Until then it has a hidden name
    /// beside `path`, and a later call resumes from there. If `path` is a device or a pipe, it is written to
    /// directly.
    pub async fn save(&self, path: &Path, options: &FetchOptions) -> Result<Fetched, Error> {
        let last_part = path.as_os_str().as_bytes().rsplit(|byte| *byte == b'/').next();
        let names_folder = matches!(last_part, Some(b"" | b"." | b".."))
            || (self.item().kind != Kind::Directory && path.is_dir());
        if names_folder {
            // A device inside the folder is never written to, because an earlier fetch may have put a link to
            // one there.
            return self.save_as(&path.join(OsStr::from_bytes(self.base())), options).await;
        }
        if !fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir()) {
            return self.save_as(path, options).await;
        }
        self.expect_file()?;
        let device = File::options().write(true).open(path).map_err(Error::io("write", path))?;
        let (_, fetched) = self.download_into(WriterSink(device), path, &options.progress).await?;
        Ok(Fetched { path: Some(path.into()), ..fetched })
    }

    /// Fetches a file into `writer`, in order. Each piece is verified before it is written, so after a
    /// failure the writer has received a correct beginning of the file.
    pub async fn write_to(
        &self,
        writer: impl Write + Send + 'static,
        progress: &Progress,
    ) -> Result<Fetched, Error> {
        Ok(self.download_into(WriterSink(writer), Path::new("the output"), progress).await?.1)
    }

    /// Like [`Self::save`], but `path` is always the result itself, and never a folder to put it in.
    pub(crate) async fn save_as(&self, path: &Path, options: &FetchOptions) -> Result<Fetched, Error> {
        let fetched = if self.item().kind == Kind::Directory {
            options.progress.start(Some(self.item().size));
            directory::save(self, path, options).await?;
            self.fetched(self.version.reader.take_received_bytes())
        } else if path.is_dir() {
            return Err(Error::io("write", path)(io::ErrorKind::IsADirectory.into()));
        } else {
            self.save_file(path, options).await?
        };
        Ok(Fetched { path: Some(path.into()), ..fetched })
    }

    async fn save_file(&self, path: &Path, options: &FetchOptions) -> Result<Fetched, Error> {
        self.expect_file()?;
        if !options.force && path.symlink_metadata().is_ok() {
            return Err(Error::DestinationExists(path.into()));
        }
        let older = older::open_regular(rustix::fs::CWD, path);
        let permitted = older.as_ref().map_or(rustix::fs::Mode::all(), older::permitted);
        let older = older.and_then(|file| OlderCopy::new(file, self.chunker(self.item())));
        let sink = ReusingSink {
            sink: PartialFile::open(path, self.item().size, permitted)?,
            older: Vec::from_iter(older),
        };
        let (ReusingSink { sink: partial, .. }, fetched) =
            self.download_into(sink, path, &options.progress).await?;
        partial.publish(path, self.item().run_bits, options.force).map(|()| fetched)
    }

    async fn download_into<S: Sink>(
        &self,
        sink: S,
        label: &Path,
        progress: &Progress,
    ) -> Result<(S, Fetched), Error> {
        self.expect_file()?;
        progress.start(Some(self.item().size));
        let version = &self.version;
        if version.manifest.layout.is_none() {
            let counted = ProgressSink { sink, progress: progress.clone(), received_bytes: 0 };
            let holders =
                version.holders.as_ref().ok_or(Error::NotAFile("an ordinary file with no holders".into()))?;
            return tokio::select! {
                done = download(holders.sources.clone(), &version.manifest, counted) => {
                    done.map(|done| (done.sink, self.fetched(done.received_bytes))).map_err(Error::of_download(label))
                }
                never = holders.follow() => match never {},
            };
        }
        let (file, label) = (self.member.clone(), label.into());
        let work = move |mut downloader: TreeDownloader<S>| {
            downloader.add(&file, sink, label, 0).and_then(|()| downloader.finish())
        };
        let sink = TreeDownloader::run(self, progress, work).await?.expect("one file was added");
        Ok((sink, self.fetched(version.reader.take_received_bytes())))
    }

    fn fetched(&self, received_bytes: u64) -> Fetched {
        let (item, inside) = (self.item(), (!self.path().is_empty()).then(|| long::display(self.path())));
        let directory = item.kind == Kind::Directory;
        let file = FileInfo { size: item.size, sha256: item.digest, directory, ..self.file().clone() };
        Fetched { file, inside, path: None, received_bytes }
    }
}

/// A sink that writes the chunks to a stream, in order.
struct WriterSink<W>(W);

impl<W: Write + Send + 'static> Sink for WriterSink<W> {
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
struct ProgressSink<S> {
    sink: S,
    progress: Progress,
    received_bytes: u64,
}

impl<S: Sink> Sink for ProgressSink<S> {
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
