//! Downloading the files of a tree into sinks, with the pieces of many files in flight at once.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};

use hydra_protocol::chunk::ChunkRef;
use hydra_protocol::manifest::FileDigest;
use hydra_protocol::tree::{Cursor, Item, Kind, Member};
use hydra_transport::{Sink, Window};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::read::{Opened, Pending, Reader};
use crate::{Error, Progress};

/// The window on a short path. It keeps pieces arriving while the disk is busy.
const MIN_WINDOW_BYTES: usize = 32 << 20;
/// The least that a piece or a file counts against the window, so that their number is limited too.
const MIN_WEIGHT: usize = 8 << 10;
/// How much an open file descriptor counts against the window, which limits how many are open.
const DESCRIPTOR_WEIGHT: usize = 256 << 10;

/// Downloads files in the order in which they are added, and keeps a window of their pieces in flight.
pub(super) struct TreeDownloader<S> {
    pub opened: Opened,
    pub progress: Progress,
    runtime: Handle,
    stop: CancellationToken,
    /// The unfinished files, oldest first. More pieces may still be added to the last one.
    files: VecDeque<FileDownload<S>>,
    window: Window,
    last_chunk: Option<ChunkRef>,
}

struct FileDownload<S> {
    sink: S,
    label: PathBuf,
    weight: usize,
    pieces: VecDeque<Piece>,
}

struct Piece {
    offset: u64,
    member: Member,
    pending: Pending,
    weight: usize,
}

impl<S: Sink> TreeDownloader<S> {
    /// Runs `work` on a thread that may block. Dropping the future stops it.
    pub async fn run<T: Send + 'static>(
        opened: &Opened,
        progress: &Progress,
        work: impl FnOnce(Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (opened, progress, stop) = (opened.clone(), progress.clone(), CancellationToken::new());
        let _stop_on_drop = stop.clone().drop_guard();
        let (runtime, files, window) = (Handle::current(), VecDeque::new(), opened.version.reader.window());
        let downloader = Self { opened, progress, runtime, stop, files, window, last_chunk: None };
        tokio::task::spawn_blocking(|| work(downloader)).await.map_err(|_| stopped())?
    }

    pub fn wait<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        self.runtime.block_on(self.stop.run_until_cancelled(work)).ok_or_else(stopped)?
    }

    /// Starts to download a file. `descriptors` is how many file descriptors its sink keeps open until it is
    /// finished.
    pub fn add(&mut self, file: &Member, sink: S, label: PathBuf, descriptors: usize) -> Result<(), Error> {
        let weight = MIN_WEIGHT + descriptors * DESCRIPTOR_WEIGHT;
        self.window.hold(weight);
        self.files.push_back(FileDownload { sink, label, weight, pieces: VecDeque::new() });
        let (version, mut pieces) = (self.opened.version.clone(), Cursor::pieces(file, 0));
        let mut end = 0;
        loop {
            self.window.follow_paths(MIN_WINDOW_BYTES, usize::MAX);
            self.drain_until(Window::has_room)?;
            let next = match version.manifest.layout {
                Some(_) => self.wait(pieces.next(&version.reader))?,
                None => self.wait(chunk_as_piece(&version.reader, end, file.item.size))?,
            };
            let Some(member) = next else { return Ok(()) };
            let (offset, last) = (end, self.files.len() - 1);
            end += member.item.size;
            let FileDownload { sink, label, .. } = &mut self.files[last];
            if sink.has(offset, member.plain()).map_err(Error::io("write", label))? {
                self.progress.advance(member.item.size);
                continue;
            }
            let pending = self.wait(version.reader.start(member.body()))?;
            let new = pending.chunks().filter(|chunk| self.last_chunk.replace(*chunk) != Some(*chunk));
            let weight = MIN_WEIGHT.max(new.map(|chunk| chunk.len as usize).sum());
            self.window.hold(weight);
            self.files[last].pieces.push_back(Piece { offset, member, pending, weight });
        }
    }

    /// Finishes every file, and returns the last one's sink.
    pub fn finish(mut self) -> Result<Option<S>, Error> {
        self.drain_until(|_| false)?;
        self.finish_first()
    }

    /// Writes the oldest pieces until `is_enough`, or until none is left.
    fn drain_until(&mut self, is_enough: impl Fn(&Window) -> bool) -> Result<(), Error> {
        while !is_enough(&self.window) {
            match self.files.front_mut().and_then(|first| first.pieces.pop_front()) {
                Some(Piece { offset, member, pending, weight }) => {
                    let plain = self.wait(pending.piece(&member))?;
                    let FileDownload { sink, label, .. } = &mut self.files[0];
                    sink.put(offset, &plain).map_err(Error::io("write", label))?;
                    self.progress.advance(member.item.size);
                    self.window.release(weight);
                }
                None if self.files.len() > 1 => drop(self.finish_first()?),
                None => break,
            }
        }
        Ok(())
    }

    fn finish_first(&mut self) -> Result<Option<S>, Error> {
        let Some(FileDownload { mut sink, label, weight, .. }) = self.files.pop_front() else {
            return Ok(None);
        };
        self.window.release(weight);
        sink.finish().map_err(Error::io("write", &label))?;
        if self.opened.item().kind == Kind::Directory {
            self.progress.finish_file();
        }
        Ok(Some(sink))
    }
}

/// An ordinary file has no pieces, so this describes the chunk that starts at `offset` as one.
async fn chunk_as_piece(reader: &Reader, offset: u64, size: u64) -> Result<Option<Member>, Error> {
    let chunk = reader.start(offset..size.min(offset + 1)).await?.chunks().next();
    Ok(chunk.map(|ChunkRef { id, len }| {
        let (size, digest) = (len.into(), FileDigest(id.0));
        let item = Item { size, body_len: size, digest, ..Item::empty(Kind::File) };
        Member { item, body_start: offset, table_start: 0 }
    }))
}

fn stopped() -> Error {
    Error::io("finish", Path::new("the fetch"))(io::ErrorKind::Interrupted.into())
}
