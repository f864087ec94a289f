//! Reading what is to be inserted, on a thread of its own.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use hydra_protocol::chunker::{ChunkReader, Chunker};
use hydra_protocol::command::{MAX_OFFER_BYTES, MAX_OFFER_CHUNKS};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::tree::{Builder, Secret};
use tokio::sync::{mpsc, oneshot};

use super::change_check::ChangeCheck;
use super::cutting::Cutting;
use super::earlier::{EarlierFolder, EarlierVersion};
use super::head::{Head, PIPE_WAIT, read_head};
use super::options::InsertOptions;
use super::selection::Selection;
use super::summary::Summary;
use super::survey::{Omissions, Survey};
use super::walk::SourceFolder;
use crate::{Error, Progress};

/// A file, a stream or a directory to insert.
pub(super) struct Input {
    content: Content,
    pub label: PathBuf,
    /// The total size of the files in bytes, if it is known before they are read.
    pub size: Option<u64>,
}

enum Content {
    /// A reader, and a check for changes if it reads a regular file.
    Stream(Box<dyn Read + Send>, Option<ChangeCheck>),
    Directory(Box<Directory>),
}

struct Directory {
    folder: File,
    selection: Selection,
    survey: Survey,
    /// The version to compare it with.
    earlier: Option<EarlierVersion>,
    /// Counts the files as they are read.
    counter: Progress,
}

/// Reads a file without moving the position that it shares with its clones.
struct FromStart {
    file: File,
    offset: u64,
}

impl Read for FromStart {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|len| self.offset += *len as u64)
    }
}

/// See [`Input::load_if_at_most`].
pub(super) enum Loaded {
    Small(SmallInput),
    Large(Input),
}

/// A file or a stream that has been read into memory.
pub(super) struct SmallInput {
    bytes: Bytes,
    pub label: PathBuf,
}

/// An input that is being read.
pub(super) struct Reading {
    /// The chunks, not yet hashed. Each block is small enough to start about one offer at most.
    pub blocks: mpsc::Receiver<Vec<Bytes>>,
    summary: oneshot::Receiver<Result<Summary, Error>>,
}

impl Input {
    pub async fn open_as_asked(path: &Path, options: &InsertOptions) -> Result<Self, Error> {
        Self::open_with(
            path,
            Selection::new(&options.exclude, options.follow_links)?,
            None,
            options.progress.clone(),
        )
        .await
    }

    /// A directory is surveyed now, unless its `survey` is given.
    pub async fn open_with(
        path: &Path,
        selection: Selection,
        survey: Option<Survey>,
        counter: Progress,
    ) -> Result<Self, Error> {
        let (failed, label) = (Error::io("read", path), PathBuf::from(path));
        // Opening a named pipe waits for a writer, and must not hold up other inserts or Ctrl-C meanwhile.
        let file = match path.metadata().is_ok_and(|found| found.file_type().is_fifo()) {
            true => tokio::fs::File::open(path).await.map_err(&failed)?.into_std().await,
            false => File::open(path).map_err(&failed)?,
        };
        if file.metadata().map_err(&failed)?.is_dir() {
            let measure = move || {
                let survey =
                    survey.map_or_else(|| Survey::of(&SourceFolder::top(&file, &label, &selection)), Ok)?;
                let size = Some(survey.size);
                let directory = Directory { folder: file, selection, survey, earlier: None, counter };
                Ok(Self { content: Content::Directory(directory.into()), label, size })
            };
            return tokio::task::spawn_blocking(measure).await.map_err(|cause| failed(cause.into()))?;
        }
        let changes = ChangeCheck::new(file.try_clone().map_err(&failed)?, path)?;
        // Files under `/proc` report a size of 0 although they have content, so that size counts as unknown.
        let size = changes.as_ref().map(|changes| changes.opened.len()).filter(|len| *len > 0);
        Ok(Self { content: Content::Stream(Box::new(file), changes), label, size })
    }

    pub fn stream(reader: impl Read + Send + 'static) -> Self {
        Self { content: Content::Stream(Box::new(reader), None), label: "the input".into(), size: None }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.content, Content::Directory(..))
    }

    /// The same input, to be read once more beforehand. Returns `None` for a stream, which cannot be.
    pub fn reopened(&self) -> Result<Option<Self>, Error> {
        let failed = Error::io("read", &self.label);
        let content = match &self.content {
            Content::Stream(_, None) => return Ok(None),
            Content::Stream(_, Some(changes)) => {
                let file = changes.file.try_clone().map_err(failed)?;
                Content::Stream(Box::new(FromStart { file, offset: 0 }), None)
            }
            Content::Directory(directory) => Content::Directory(Box::new(Directory {
                folder: directory.folder.try_clone().map_err(failed)?,
                selection: directory.selection.clone(),
                survey: directory.survey.clone(),
                earlier: None,
                counter: Progress::default(),
            })),
        };
        Ok(Some(Self { content, label: self.label.clone(), size: self.size }))
    }

    /// Makes a directory keep the times of the entries that are the same in `earlier`.
    pub fn compared_with(mut self, earlier: Option<EarlierVersion>) -> Self {
        if let Content::Directory(directory) = &mut self.content {
            directory.earlier = earlier;
        }
        self
    }

    /// How many files the input is.
    pub fn files(&self) -> u64 {
        self.survey().map_or(1, |survey| survey.files)
    }

    pub fn omissions(&self) -> Omissions {
        self.survey().map(|survey| survey.omissions.clone()).unwrap_or_default()
    }

    fn survey(&self) -> Option<&Survey> {
        if let Content::Directory(directory) = &self.content { Some(&directory.survey) } else { None }
    }

    /// Reads the input without sending it. Fails with [`Error::Exists`] at once if its size is not that of `stored`.
    pub async fn summary_to_compare(
        self,
        stored: &Manifest,
        cutting: Cutting,
        options: &InsertOptions,
    ) -> Result<Summary, Error> {
        if self.size.is_some_and(|size| size != stored.content_size()) {
            return Err(Error::Exists);
        }
        self.read(cutting, options.secret.clone()).finish().await
    }

    /// Reads a file or a stream into memory if it has at most `limit` bytes. A directory always counts as large.
    pub async fn load_if_at_most(self, limit: usize) -> Result<Loaded, Error> {
        let (reader, changes) = match self.content {
            Content::Stream(reader, changes) if self.size.is_none_or(|size| size <= limit as u64) => {
                (reader, changes)
            }
            content => return Ok(Loaded::Large(Self { content, ..self })),
        };
        let max_wait = if changes.is_some() { Duration::MAX } else { PIPE_WAIT };
        match read_head(reader, limit, max_wait).await {
            Head::Whole(bytes) => {
                changes.iter().try_for_each(|changes| changes.check(&self.label))?;
                Ok(Loaded::Small(SmallInput { bytes: bytes.into(), label: self.label }))
            }
            Head::Unfinished(reader) => {
                Ok(Loaded::Large(Self { content: Content::Stream(reader, changes), ..self }))
            }
        }
    }

    /// Starts reading. It uses a plain thread, so that a read that is stuck on a pipe does not delay the
    /// runtime's shutdown.
    pub fn read(self, cutting: Cutting, secret: Option<Secret>) -> Reading {
        let (sender, blocks) = mpsc::channel(1);
        let (done, summary) = oneshot::channel();
        std::thread::spawn(move || {
            let send = |block| sender.blocking_send(block).map_err(|_| io::ErrorKind::Interrupted.into());
            // The insert may have been dropped, so nobody may be waiting for the result.
            let _ = done.send(self.read_blocking(cutting, secret, send));
        });
        Reading { blocks, summary }
    }

    /// Reads all of the input, and gives `send` each block of chunks.
    fn read_blocking(
        self,
        cutting: Cutting,
        secret: Option<Secret>,
        send: impl Fn(Vec<Bytes>) -> io::Result<()>,
    ) -> Result<Summary, Error> {
        let (chunker, content) = match self.content {
            Content::Stream(reader, changes) => {
                let (chunker, reader) = cutting.for_stream(reader).map_err(Error::io("read", &self.label))?;
                if secret.is_none() {
                    return cut(chunker, reader, self.size, changes.as_ref(), &self.label, send);
                }
                (chunker, Content::Stream(Box::new(reader), changes))
            }
            directory => (cutting.for_directory(), directory),
        };
        Self { content, ..self }.pack(chunker, secret, send)
    }

    fn pack(
        self,
        chunker: Chunker,
        secret: Option<Secret>,
        send: impl Fn(Vec<Bytes>) -> io::Result<()>,
    ) -> Result<Summary, Error> {
        let (failed, mut block, mut block_bytes) = (Error::io("read", &self.label), Vec::new(), 0);
        let mut builder = Builder::new(chunker, secret, |chunk: Bytes| {
            if block.len() == MAX_OFFER_CHUNKS || block_bytes + chunk.len() > MAX_OFFER_BYTES * 3 / 4 {
                block_bytes = 0;
                send(std::mem::take(&mut block))?;
            }
            block_bytes += chunk.len();
            block.push(chunk);
            Ok(())
        });
        let mut times = None;
        let top = match self.content {
            Content::Directory(directory) => {
                let Directory { folder, selection, earlier, counter, .. } = *directory;
                let before = earlier.as_ref().map_or_else(EarlierFolder::default, EarlierVersion::top);
                let top = SourceFolder::top(&folder, &self.label, &selection).pack(
                    &mut builder,
                    before,
                    &counter,
                )?;
                times = earlier.map(|earlier| earlier.times_after(&top));
                top
            }
            Content::Stream(reader, changes) => {
                let item = builder.file(reader, self.size).map_err(&failed)?;
                changes.iter().try_for_each(|changes| changes.check(&self.label)).map(|()| item)?
            }
        };
        let packed = builder.finish(top).map_err(&failed)?;
        send(block).map_err(&failed)?;
        Ok(Summary {
            size: packed.len,
            sha256: packed.digest,
            chunker,
            tree: Some((packed.layout, packed.top)),
            times,
        })
    }
}

/// Cuts an ordinary file into chunks. Its stream is simply its own bytes.
fn cut(
    chunker: Chunker,
    reader: impl Read,
    expected_size: Option<u64>,
    changes: Option<&ChangeCheck>,
    label: &Path,
    send: impl Fn(Vec<Bytes>) -> io::Result<()>,
) -> Result<Summary, Error> {
    let mut chunks = ChunkReader::new(chunker, reader, expected_size);
    let (mut digest, mut size) = (ring::digest::Context::new(&ring::digest::SHA256), 0);
    while let Some(block) = chunks.next_block().map_err(Error::io("read", label))? {
        changes.iter().try_for_each(|changes| changes.check(label))?;
        block.iter().for_each(|chunk| digest.update(chunk));
        size += block.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
        send(block).map_err(Error::io("read", label))?;
    }
    Ok(Summary { size, sha256: digest.into(), chunker, tree: None, times: None })
}

impl SmallInput {
    /// Returns the chunks, not yet hashed. They are the same as those of a large input with these bytes.
    pub fn cut(&self, cutting: Cutting, secret: Option<Secret>) -> Result<(Vec<Bytes>, Summary), Error> {
        let content = Content::Stream(Box::new(io::Cursor::new(self.bytes.clone())), None);
        let input = Input { content, label: self.label.clone(), size: Some(self.bytes.len() as u64) };
        let chunks = RefCell::new(Vec::new());
        let summary = input.read_blocking(cutting, secret, |block| {
            chunks.borrow_mut().extend(block);
            Ok(())
        })?;
        Ok((chunks.into_inner(), summary))
    }
}

impl Reading {
    /// Reads the rest of the input, and returns its summary.
    pub async fn finish(mut self) -> Result<Summary, Error> {
        while self.blocks.recv().await.is_some() {}
        self.summary.await.expect("the reading thread always reports")
    }
}
