//! Bringing an input's chunks to the nodes, whole or in extents.

use futures_util::{StreamExt, stream};
use hydra_protocol::Status;
use hydra_protocol::chunk::ChunkRef;
use hydra_protocol::command::Insert;
use hydra_protocol::copy::InsertAdditions;
use hydra_protocol::extent::ExtentLen;
use hydra_protocol::query::FileReport;

use super::cutting::Cutting;
use super::input::{Input, Reading};
use super::options::InsertOptions;
use super::send::{hashed, sample_of, send_chunks};
use super::send_extents::{ExtentSender, Sent};
use super::spread::NewSpread;
use super::summary::Summary;
use super::upload::Upload;
use crate::{Client, Error};

pub(super) enum Transferred<'a> {
    /// The upload lacks only its commit.
    Offered { upload: Box<Upload<'a>>, root: ChunkRef, summary: Summary },
    /// Another insert has published the name meanwhile, perhaps with the same content.
    NameTaken(Box<FileReport>, Summary),
}

impl Client {
    /// Reads `input`, and offers all of it.
    pub(super) async fn transfer<'a>(
        &'a self,
        insert: Insert,
        input: Input,
        cutting: Cutting,
        options: &'a InsertOptions,
    ) -> Result<Transferred<'a>, Error> {
        let extent_len = self.plan_extents(&insert, input.reopened()?, cutting, options).await?;
        let read = || input.read(cutting, options.secret.clone());
        let Some(extent_len) = extent_len else {
            let (upload, mut reading) = (Upload::open(self, insert).await?, read());
            let root = send_chunks(&upload, hashed(&mut reading), &options.progress).await;
            return finish_whole(upload, root, reading).await;
        };
        match options.whole || insert.size.is_some_and(|size| size <= extent_len.threshold()) {
            true => self.transfer_whole_by_sample(insert, read(), options).await,
            false => self.transfer_extents(insert, read(), extent_len, options).await,
        }
    }

    /// Sends a whole version to the nodes that have its first chunks, if any have.
    async fn transfer_whole_by_sample(
        &self,
        insert: Insert,
        mut reading: Reading,
        options: &InsertOptions,
    ) -> Result<Transferred<'_>, Error> {
        let (mut blocks, mut added) = (hashed(&mut reading), InsertAdditions::default());
        let first = blocks.next().await;
        added.sample = first.as_deref().map(sample_of);
        let upload = Upload::open_with(self, insert, added).await?;
        let root = send_chunks(&upload, stream::iter(first).chain(blocks), &options.progress).await;
        finish_whole(upload, root, reading).await
    }

    async fn transfer_extents<'a>(
        &'a self,
        insert: Insert,
        mut reading: Reading,
        extent_len: ExtentLen,
        options: &'a InsertOptions,
    ) -> Result<Transferred<'a>, Error> {
        let sender =
            ExtentSender { version: NewSpread::new(self, insert), extent_len, progress: &options.progress };
        let sent = sender.version.keep_during(sender.send(hashed(&mut reading))).await;
        let is_taken = |failure: &Error| failure.status() == Some(Status::BadName) && !options.new_version;
        let (opened, summary) = match sent {
            Ok(Sent::Whole(upload, root)) => return finish_whole(*upload, Ok(root), reading).await,
            Ok(sent) => {
                // The stream also ends if it cannot be read, and nothing may be published then.
                let summary = reading.finish().await?;
                (sender.open_version(sent).await, summary)
            }
            Err(failure) if is_taken(&failure) => (Err(failure), reading.finish().await?),
            Err(failure) => return Err(failure),
        };
        match opened {
            Ok((upload, root)) => Ok(Transferred::Offered { upload: upload.into(), root, summary }),
            Err(failure) if is_taken(&failure) => {
                let report = self.current(&sender.version.insert.name).await?.ok_or(failure)?;
                Ok(Transferred::NameTaken(report.into(), summary))
            }
            Err(failure) => Err(failure),
        }
    }
}

/// Cancels the upload unless all of the input has been read and sent.
async fn finish_whole(
    upload: Upload<'_>,
    root: Result<ChunkRef, Error>,
    reading: Reading,
) -> Result<Transferred<'_>, Error> {
    match async { Ok((root?, reading.finish().await?)) }.await {
        Ok((root, summary)) => Ok(Transferred::Offered { upload: upload.into(), root, summary }),
        Err(failure) => upload.cancel(failure).await,
    }
}
