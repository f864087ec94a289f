//! Downloading one file into a sink.

use std::io::{self, Write};
use std::path::Path;

use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_transport::{Sink, download};

use super::options::Fetched;
use super::pieces::TreeDownloader;
use crate::{Error, Opened, Progress};

/// Passes the file `opened` to `sink`. `label` names the sink in error messages.
pub(super) async fn into_sink<S: Sink>(
    opened: &Opened,
    sink: S,
    label: &Path,
    progress: &Progress,
) -> Result<Fetched, Error> {
    let version = &opened.version;
    if let Some(holders) = version.holders.as_ref().filter(|_| version.manifest.layout.is_none()) {
        let counted = ProgressSink { sink, progress: progress.clone(), received_bytes: 0 };
        let done = tokio::select! {
            done = download(holders.sources.clone(), &version.manifest, counted) => done,
            never = holders.follow() => match never {},
        };
        let received_bytes = done.map_err(Error::of_download(label))?.received_bytes;
        return Ok(Fetched::new(opened, received_bytes + version.reader.take_received_bytes()));
    }
    let (file, label) = (opened.member.clone(), label.into());
    let work = move |mut downloader: TreeDownloader<S>| {
        downloader.add(&file, sink, label, 0).and_then(|()| downloader.finish())
    };
    TreeDownloader::run(opened, progress, work).await?;
    Ok(Fetched::new(opened, version.reader.take_received_bytes()))
}

/// Writes the file `opened` to `writer`, in order.
pub(super) async fn into_writer(
    opened: &Opened,
    writer: impl Write + Send + 'static,
    label: &Path,
    progress: &Progress,
) -> Result<Fetched, Error> {
    opened.expect_file()?;
    progress.start(Some(opened.item().size));
    into_sink(opened, WriterSink(writer), label, progress).await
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
