//! Inserting a file or a stream.

mod input;
mod offered;
mod upload;

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, TryStreamExt, stream};
use hydra_ndn::time::UnixTime;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::chunker::Chunker;
use hydra_protocol::command::{Insert, MAX_OFFER_BYTES, MAX_OFFER_CHUNKS, MAX_OPEN_OFFERS, UploadId};
use hydra_protocol::index::TreeBuilder;
use hydra_protocol::manifest::{MAX_COPIES, MAX_MEDIA_TYPE_BYTES, MAX_SUBJECT_BYTES, Manifest};
use hydra_protocol::query::{FileInfo, FileReport};
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, Status};
use input::{Input, Reading, Summary};
pub(crate) use offered::Offered;
use serde::Serialize;
use tokio::time::Instant;
use upload::Upload;

use crate::client::TRANSFER_PATIENCE;
use crate::{Client, Error, Progress};

/// How to insert.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct InsertOptions {
    /// How many copies to keep; the policy's number unless given.
    pub copies: Option<u8>,
    /// Whether to wait for every copy rather than for the policy's minimum.
    pub wait_all: bool,
    /// Whether to add a version if the name exists.
    pub new_version: bool,
    /// What kind of content it is.
    pub media_type: Option<String>,
    /// A line about it.
    pub subject: Option<String>,
    /// The file that it was derived from.
    pub parent: Option<FileName>,
    /// How to cut it.
    pub chunker: Chunker,
    /// Where to report progress.
    pub progress: Progress,
}

/// What an insert published.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Inserted {
    /// The version, with the nodes that had synced it when the insert returned.
    #[serde(flatten)]
    pub file: FileInfo,
    /// The bytes that were sent. Chunks that the holders already had are not.
    pub sent_bytes: u64,
    /// Whether the name already held these very bytes.
    pub unchanged: bool,
}

impl Client {
    /// Publishes the file at `path` as `name`, and returns once enough nodes have synced it.
    ///
    /// A name that holds other bytes is [`Error::Exists`] unless a new version is asked for; the
    /// same bytes again are a success. After an interruption, calling it again sends only the rest.
    pub async fn insert(
        &self,
        path: &Path,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        self.insert_input(Input::open(path)?, name, options).await
    }

    /// Like [`Self::insert`], for everything that `reader` yields.
    pub async fn insert_from(
        &self,
        reader: impl Read + Send + 'static,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        self.insert_input(Input::stream(reader), name, options).await
    }

    async fn insert_input(
        &self,
        input: Input,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        self.identity()?;
        options.check()?;
        options.progress.start(input.size());
        let previous = match self.current(name).await? {
            Some(report) if !options.new_version => {
                if input.size().is_some_and(|size| size != report.manifest.body().size) {
                    return Err(Error::Exists);
                }
                return self
                    .confirm_same(report, input.read(options.chunker).finish().await?, &options)
                    .await;
            }
            previous => previous,
        };
        let insert = Insert {
            upload: UploadId([0; 16]),
            name: name.clone(),
            generation: previous
                .as_ref()
                .map_or(1, |report| report.manifest.body().generation.saturating_add(1)),
            size: input.size(),
            copies: options.copies.unwrap_or(self.trust().policy().copies),
            wait_all: options.wait_all,
            source: self.routable_prefix().cloned(),
            hint: None,
        };
        let upload = Upload::open(self, insert.clone()).await?;
        let seen = previous.iter().flat_map(|report| &report.versions).map(|version| version.version).max();
        let result = self.publish(&upload, input.read(options.chunker), insert, seen, options).await;
        if result.is_err() {
            upload.cancel().await;
        }
        result
    }

    async fn publish(
        &self,
        upload: &Upload<'_>,
        mut reading: Reading,
        insert: Insert,
        latest_seen: Option<u64>,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        let root = send_chunks(upload, &mut reading, &options.progress).await?;
        let summary = reading.finish().await?;
        let (publisher, created) = (self.identity()?, UnixTime::now());
        let manifest = Manifest {
            name: insert.name.clone(),
            version: created.0.max(latest_seen.map_or(0, |seen| seen.saturating_add(1))),
            generation: insert.generation,
            created,
            size: summary.size,
            root,
            sha256: summary.sha256,
            average_chunk_len: options.chunker.average_len(),
            copies: insert.copies,
            media_type: options.media_type.clone(),
            subject: options.subject.clone(),
            parent: options.parent.clone(),
        }
        .sign(self.names(), &publisher);
        let file = |holders| FileInfo::new(&manifest, holders);
        match upload.commit(&manifest).await {
            Ok(done) => {
                Ok(Inserted { file: file(done.holders), sent_bytes: upload.sent_bytes(), unchanged: false })
            }
            // Someone took the name meanwhile. It may have been this insert, through a coordinator since lost.
            Err(taken) if taken.status() == Some(Status::BadName) => {
                match self.current(&insert.name).await? {
                    Some(report) if !options.new_version || report.manifest.key() == manifest.key() => {
                        let unchanged = report.manifest.key() != manifest.key();
                        let same = self.confirm_same(report, summary, &options).await?;
                        Ok(Inserted { sent_bytes: upload.sent_bytes(), unchanged, ..same })
                    }
                    _ => Err(taken),
                }
            }
            Err(failure) => Err(failure),
        }
    }

    /// Succeeds if the name holds the same bytes, once it has as many copies as a new insert would need.
    async fn confirm_same(
        &self,
        mut report: FileReport,
        input: Summary,
        options: &InsertOptions,
    ) -> Result<Inserted, Error> {
        let (trust, stored) = (self.trust(), report.manifest.body().clone());
        let now = When::Now(UnixTime::now());
        let me = trust.principal(self.identity()?.certificate(), now).map_err(Error::Refused)?;
        trust.may_publish(&me, &stored.name, now).map_err(Error::Refused)?;
        if input != (Summary { size: stored.size, sha256: stored.sha256 }) {
            return Err(Error::Exists);
        }
        let required =
            if options.wait_all { stored.copies } else { trust.policy().min_copies.min(stored.copies) };
        let deadline = Instant::now() + TRANSFER_PATIENCE;
        while report.holders.len() < required.into() {
            let alive = self.nodes().await.map(|nodes| nodes.iter().filter(|node| node.alive).count());
            if report.holders.is_empty()
                || alive.is_ok_and(|alive| alive < required.into())
                || Instant::now() > deadline
            {
                return Err(Error::Refused(Status::NodeDisconnect.because(format_args!(
                    "these bytes are stored, but on {} live nodes, and {required} copies are required; \
                     see \"hydra query nodes\"",
                    report.holders.len()
                ))));
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
            report = self.look_up(&stored.name, Some(stored.version)).await?.0;
        }
        Ok(Inserted { file: report.info(), sent_bytes: 0, unchanged: true })
    }
}

impl InsertOptions {
    fn check(&self) -> Result<(), Error> {
        let over = |text: &Option<String>, limit| text.as_ref().is_some_and(|text| text.len() > limit);
        let problem = match () {
            () if self.copies.is_some_and(|copies| !(1..=MAX_COPIES).contains(&copies)) => {
                format!("the number of copies must be from 1 to {MAX_COPIES}")
            }
            () if over(&self.subject, MAX_SUBJECT_BYTES) => {
                format!("the subject is over {MAX_SUBJECT_BYTES} bytes")
            }
            () if over(&self.media_type, MAX_MEDIA_TYPE_BYTES) => {
                format!("the media type is over {MAX_MEDIA_TYPE_BYTES} bytes")
            }
            () => return Ok(()),
        };
        Err(Error::BadOption(problem))
    }
}

/// Hashes and offers every chunk and index page, a few offers at a time, and returns the root page.
async fn send_chunks(
    upload: &Upload<'_>,
    reading: &mut Reading,
    progress: &Progress,
) -> Result<ChunkRef, Error> {
    let hash = |pieces: Vec<_>| {
        tokio::task::spawn_blocking(|| pieces.into_iter().map(Chunk::new).collect::<Vec<_>>())
    };
    let mut blocks = stream::poll_fn(|context| reading.blocks.poll_recv(context)).map(hash).buffered(2);
    let (mut tree, mut batch, mut count) = (TreeBuilder::default(), Vec::new(), 0..);
    let mut open = FuturesUnordered::new();
    let mut offer = |chunks: Vec<Chunk>| {
        let number = count.next().unwrap_or_default();
        async move {
            let bytes = chunks.iter().map(|chunk| chunk.bytes().len() as u64).sum();
            upload.offer(number, chunks.into()).await.map(|()| progress.advance(bytes))
        }
    };
    loop {
        tokio::select! {
            Some(done) = open.next() => done?,
            block = blocks.next(), if open.len() < MAX_OPEN_OFFERS => {
                let Some(block) = block else { break };
                for chunk in block.expect("hashing does not panic") {
                    let reference = chunk.reference();
                    batch.push(chunk);
                    tree.push(reference, &mut batch);
                }
                // The last offer waits for the root page, so that a small file takes a single one.
                open.extend(std::iter::from_fn(|| take_full_offer(&mut batch)).map(&mut offer));
            }
        }
    }
    let root = tree.finish(&mut batch);
    open.extend(std::iter::from_fn(|| take_full_offer(&mut batch)).map(&mut offer));
    open.push(offer(batch));
    open.try_collect::<()>().await?;
    Ok(root.chunk)
}

/// Takes as many chunks as one offer holds, if there are more than that.
fn take_full_offer(batch: &mut Vec<Chunk>) -> Option<Vec<Chunk>> {
    let mut bytes = 0;
    let overflow = batch.iter().enumerate().position(|(index, chunk)| {
        bytes += chunk.bytes().len();
        index == MAX_OFFER_CHUNKS || bytes > MAX_OFFER_BYTES
    });
    Some(batch.drain(..overflow?).collect())
}
