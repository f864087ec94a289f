//! Inserting a small file with one command that carries its bytes.

use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::security::random;
use hydra_ndn::tlv::Value;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::{Committed, Insert, UploadId};
use hydra_protocol::features::SMALL_INSERTS;
use hydra_protocol::index::TreeBuilder;
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::names::AddedVerb;
use hydra_protocol::put::{MAX_PUT_BYTES, Put};
use hydra_protocol::query::FileReport;
use hydra_protocol::signed::Signed;
use hydra_protocol::{FileName, Status};

use super::input::SmallInput;
use super::options::{InsertOptions, Inserted};
use super::publish::Description;
use super::upload::Upload;
use crate::{Client, Error};

/// The largest file that is sent in one command. The rest of the packet is for the manifest and the index page.
pub(super) const MAX_SMALL_BYTES: usize = 5 << 10;

impl Client {
    pub(super) fn may_put(&self) -> bool {
        self.trust().features().iter().any(|feature| feature == SMALL_INSERTS)
    }

    pub(super) async fn insert_small(
        &self,
        input: &SmallInput,
        name: &FileName,
        options: &InsertOptions,
    ) -> Result<Inserted, Error> {
        // Most names are new, so the name is looked up only once it has turned out to be taken.
        if !options.new_version {
            match self.put_after(None, input, name, options).await {
                Err(taken) if taken.status() == Some(Status::BadName) => {}
                outcome => return outcome,
            }
        }
        let previous = self.current(name).await?;
        self.put_after(previous.as_ref(), input, name, options).await
    }

    /// Publishes `input` as the version after `previous`.
    async fn put_after(
        &self,
        previous: Option<&FileReport>,
        input: &SmallInput,
        name: &FileName,
        options: &InsertOptions,
    ) -> Result<Inserted, Error> {
        let description = Description::new(name, &input.label, false, previous, options);
        let (pieces, summary) = input.cut(description.cutting, options.secret.clone())?;
        match previous {
            Some(report) if !options.new_version => {
                return self.confirm_same(report.clone(), &summary, options).await;
            }
            Some(report) => self.check_stays_sealed(report.manifest.body(), options).await?,
            None => {}
        }
        let (mut tree, mut chunks) = (TreeBuilder::default(), Vec::new());
        for chunk in pieces.into_iter().map(Chunk::new) {
            tree.push(chunk.reference(), &mut chunks);
            chunks.push(chunk);
        }
        let root = tree.finish(&mut chunks).chunk;

        let insert = self.insert_command(name, previous, Some(summary.size), options);
        let content = description.manifest(name, root, &summary, options);
        let manifest =
            self.sign_version(&insert, Role::Whole, content, previous, Some(&summary), options).await?;
        let chunk_bytes = chunks.iter().map(|chunk| chunk.bytes().len() as u64).sum();
        let committed = self.put(insert, &manifest, chunks).await;
        let inserted = self.outcome_of_commit(committed, &manifest, Some(&summary), options).await?;
        options.progress.advance(chunk_bytes);
        // A node passes nothing on to the holders if it refuses the name.
        let sent_bytes = if inserted.unchanged { 0 } else { chunk_bytes };
        Ok(self.prune_after(inserted, sent_bytes, manifest.body(), previous).await)
    }

    /// Sends one Put. If that gets no final answer, the same version is uploaded in the usual steps, which try other
    /// nodes and wait for longer. The manifest stays the same, so it cannot be published twice.
    async fn put(
        &self,
        insert: Insert,
        manifest: &Signed<Manifest>,
        chunks: Vec<Chunk>,
    ) -> Result<Committed, Error> {
        let put = Put::new(UploadId(random()), manifest.clone(), &chunks, insert.wait_all).to_value();
        if put.len() <= MAX_PUT_BYTES {
            match self.command(None, AddedVerb::Put, &put, Duration::ZERO).await {
                Err(failure) if self.may_succeed_in_steps(&failure) => {}
                answer => return Ok(answer?.body),
            }
            // A lookup moves on to the next forwarder if this one's node lacks part of the view.
            self.current(&insert.name).await?;
        }
        let upload = Upload::open(self, insert).await?;
        let committed = async {
            upload.offer(Arc::from(chunks)).await?;
            upload.commit(manifest).await
        };
        match committed.await {
            Err(failure) => upload.cancel(failure).await,
            committed => committed,
        }
    }

    fn may_succeed_in_steps(&self, failure: &Error) -> bool {
        match failure {
            Error::Unreachable(_) | Error::NoForwarder(_) => true,
            Error::Refused(refusal) => match refusal.status {
                Status::NoCommand | Status::TrafficOverload => true,
                Status::NodeDisconnect => self.network().forwarder().uris().len() > 1,
                _ => refusal.is_unsupported(),
            },
            _ => false,
        }
    }
}
