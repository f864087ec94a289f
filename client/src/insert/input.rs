//! Reading what is to be inserted, on a thread of its own.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::{Bytes, BytesMut};
use hydra_protocol::chunker::Chunker;
use hydra_protocol::manifest::FileDigest;
use tokio::sync::{mpsc, oneshot};

use crate::Error;

/// Less than an offer holds, so that a block opens about one offer at most.
const BLOCK_BYTES: usize = 3 << 20;

/// Bytes to insert.
pub(super) struct Input {
    reader: Box<dyn Read + Send>,
    label: PathBuf,
    /// For a regular file, a second handle and how it looked when it was opened.
    watched: Option<(File, Metadata)>,
}

/// What the whole input came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Summary {
    pub size: u64,
    pub sha256: FileDigest,
}

/// An input that is being read.
pub(super) struct Reading {
    /// The pieces of each block, not yet hashed.
    pub blocks: mpsc::Receiver<Vec<Bytes>>,
    summary: oneshot::Receiver<Result<Summary, Error>>,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let failed = Error::io("read", path);
        let file = File::open(path).map_err(&failed)?;
        let opened = file.metadata().map_err(&failed)?;
        if opened.is_dir() {
            return Err(failed(io::Error::other(
                "it is a directory; insert its files one by one, or as a tar",
            )));
        }
        let watched =
            if opened.is_file() { Some((file.try_clone().map_err(&failed)?, opened)) } else { None };
        Ok(Self { reader: Box::new(file), label: path.into(), watched })
    }

    pub fn stream(reader: impl Read + Send + 'static) -> Self {
        Self { reader: Box::new(reader), label: "the input".into(), watched: None }
    }

    /// The size, if it is known ahead. The files of `/proc` claim to be empty, so that is not believed.
    pub fn size(&self) -> Option<u64> {
        self.watched.as_ref().map(|(_, opened)| opened.len()).filter(|len| *len > 0)
    }

    /// Starts reading. It is a plain thread, so that one stuck on a silent pipe holds up no shutdown.
    pub fn read(self, chunker: Chunker) -> Reading {
        let (sender, blocks) = mpsc::channel(1);
        let (done, summary) = oneshot::channel();
        std::thread::spawn(move || done.send(self.cut_all(chunker, &sender)));
        Reading { blocks, summary }
    }

    fn cut_all(mut self, chunker: Chunker, blocks: &mpsc::Sender<Vec<Bytes>>) -> Result<Summary, Error> {
        let mut digest = ring::digest::Context::new(&ring::digest::SHA256);
        let (mut size, mut left_over) = (0, BytesMut::new());
        let expected = self.size().map_or(BLOCK_BYTES, |size| size.min(BLOCK_BYTES as u64) as usize);
        loop {
            let mut block = Vec::with_capacity(left_over.len() + expected);
            block.extend_from_slice(&left_over);
            let read = self.reader.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut block);
            let count = read.map_err(Error::io("read", &self.label))?;
            self.check_unchanged()?;
            digest.update(&block[left_over.len()..]);
            size += count as u64;
            left_over = Bytes::from(block).into();
            let at_end = count < BLOCK_BYTES;
            if blocks.blocking_send(chunker.cut(&mut left_over, at_end)).is_err() {
                return Err(Error::io("read", &self.label)(io::ErrorKind::Interrupted.into()));
            }
            if at_end {
                let sha256 = FileDigest(digest.finish().as_ref().try_into().expect("SHA-256 has 32 bytes"));
                return Ok(Summary { size, sha256 });
            }
        }
    }

    fn check_unchanged(&self) -> Result<(), Error> {
        let Some((file, opened)) = &self.watched else { return Ok(()) };
        let now = file.metadata().map_err(Error::io("read", &self.label))?;
        // The change time also catches a writer that puts the modification time back.
        let stamp = |m: &Metadata| (m.len(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec());
        if stamp(&now) == stamp(opened) { Ok(()) } else { Err(Error::Changed(self.label.clone())) }
    }
}

impl Reading {
    /// Reads what is left, and says what it all came to.
    pub async fn finish(mut self) -> Result<Summary, Error> {
        while self.blocks.recv().await.is_some() {}
        self.summary.await.expect("the reading thread always reports")
    }
}
