//! What every insert does once its content is known: sign the manifest, and make sense of the commit's answer.

use std::path::Path;
use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_protocol::chunk::ChunkRef;
use hydra_protocol::command::{Committed, Insert, UploadId};
use hydra_protocol::extent::Hold;
use hydra_protocol::index::IndexEntry;
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::names::AddedVerb;
use hydra_protocol::query::{FileInfo, FileReport};
use hydra_protocol::signed::Signed;
use hydra_protocol::tree::Capability;
use hydra_protocol::{FileName, NodeName, Status};
use tokio::time::Instant;

use super::cutting::Cutting;
use super::options::{InsertOptions, Inserted};
use super::summary::Summary;
use crate::client::TRANSFER_TIMEOUT;
use crate::{Client, Error, media_type};

/// What is decided about a version before its content is read.
pub(super) struct Description {
    media_type: Option<String>,
    pub cutting: Cutting,
}

impl Description {
    /// `local_name` is the path that the content is read from.
    pub fn new(
        name: &FileName,
        local_name: &Path,
        is_directory: bool,
        previous: Option<&FileReport>,
        options: &InsertOptions,
    ) -> Self {
        // The local name of an encrypted file is not used for the guess, because the media type is public.
        let names = [Some(Path::new(name.base())), options.secret.is_none().then_some(local_name)];
        let guess = match is_directory {
            true => Some(media_type::DIRECTORY),
            false => names.into_iter().flatten().find_map(media_type::guess),
        };
        let media_type = options.media_type.clone().or(guess.map(String::from));
        Self { cutting: Cutting::new(previous, media_type.as_deref(), options), media_type }
    }

    /// The fields of the manifest that describe the content. [`Client::sign_version`] adds the others.
    pub fn manifest(
        self,
        name: &FileName,
        root: ChunkRef,
        summary: &Summary,
        options: &InsertOptions,
    ) -> Manifest {
        let root = IndexEntry { chunk: root, span: summary.size };
        Manifest {
            average_chunk_len: summary.chunker.average_len(),
            media_type: self.media_type,
            subject: options.subject.clone(),
            parent: options.parent.clone(),
            layout: summary.tree.as_ref().map(|(layout, _)| *layout),
            ..Manifest::new(name.clone(), UnixTime::now(), root, summary.sha256)
        }
    }
}

impl Client {
    /// The command that opens an upload of the version after `previous`. Its id is chosen when it is sent.
    pub(super) fn insert_command(
        &self,
        name: &FileName,
        previous: Option<&FileReport>,
        size: Option<u64>,
        options: &InsertOptions,
    ) -> Insert {
        Insert {
            upload: UploadId([0; 16]),
            name: name.clone(),
            generation: previous.map_or(1, |report| report.manifest.body().generation.saturating_add(1)),
            size,
            copies: options.copies.unwrap_or(self.trust().policy().copies),
            wait_all: options.wait_all,
            source: self.routable_prefix().cloned(),
            hint: None,
        }
    }

    /// Signs `content` as the version after `previous`. `summary` is `None` if no input was read.
    pub(super) async fn sign_version(
        &self,
        insert: &Insert,
        role: Role,
        content: Manifest,
        previous: Option<&FileReport>,
        summary: Option<&Summary>,
        options: &InsertOptions,
    ) -> Result<Signed<Manifest>, Error> {
        let (earlier, created) = (previous.map_or(&[][..], |report| &report.versions), UnixTime::now());
        let times = self
            .times_for(&content, previous.map(|report| &report.manifest), summary, options, created)
            .await;
        let manifest = Manifest {
            version: earlier.iter().map(|seen| seen.version.saturating_add(1)).fold(created.0, u64::max),
            generation: insert.generation,
            created,
            copies: insert.copies,
            keep: options.keep.or(previous.and_then(|report| report.manifest.body().keep)),
            ..content
        };
        Ok(manifest.sign_as(role, times, self.names(), &self.identity()?))
    }

    /// Turns the answer to a commit into the insert's result. `summary` is `None` if no input was read.
    pub(super) async fn outcome_of_commit(
        &self,
        committed: Result<Committed, Error>,
        manifest: &Signed<Manifest>,
        summary: Option<&Summary>,
        options: &InsertOptions,
    ) -> Result<Inserted, Error> {
        let taken = match committed {
            Err(taken) if taken.status() == Some(Status::BadName) => taken,
            committed => return Ok(outcome(manifest, committed?.holders, summary, false)),
        };
        // The name is taken. This same insert may have taken it, through a coordinator that was then lost.
        match (self.current(&manifest.body().name).await?, summary) {
            (Some(report), _) if report.manifest.key() == manifest.key() => {
                Ok(outcome(manifest, self.await_copies(report, options).await?, summary, false))
            }
            (Some(report), Some(summary)) if !options.new_version => {
                self.confirm_same(report, summary, options).await
            }
            _ => Err(taken),
        }
    }

    /// Succeeds if the name holds the same bytes. It first waits until they have as many copies as a new
    /// insert would need.
    pub(super) async fn confirm_same(
        &self,
        report: FileReport,
        input: &Summary,
        options: &InsertOptions,
    ) -> Result<Inserted, Error> {
        let stored = report.manifest.clone();
        self.check_may_publish(&stored.body().name)?;
        self.check_is_same(stored.body(), input, options).await?;
        let mut same = outcome(&stored, self.await_copies(report, options).await?, Some(input), true);
        if !input.is_in(stored.body()) {
            // The stored pages record times, so they have other keys than the input's.
            same.capability = self.open_previous(stored.body(), options).await?.capability();
        }
        Ok(same)
    }

    /// Waits until a version has as many live holders as an insert needs, and returns them.
    pub(super) async fn await_copies(
        &self,
        mut report: FileReport,
        options: &InsertOptions,
    ) -> Result<Vec<NodeName>, Error> {
        let stored = report.manifest.body().clone();
        let required = if options.wait_all {
            stored.copies
        } else {
            self.trust().policy().min_copies.min(stored.copies)
        };
        let deadline = Instant::now() + TRANSFER_TIMEOUT;
        loop {
            let holders = self.lasting_holders(&report, required.into()).await?;
            if holders.len() >= required.into() {
                return Ok(holders);
            }
            let alive = self.nodes().await.map(|nodes| nodes.iter().filter(|node| node.alive).count());
            if holders.is_empty()
                || alive.is_ok_and(|alive| alive < required.into())
                || Instant::now() > deadline
            {
                return Err(Error::Refused(Status::NodeDisconnect.because(format_args!(
                    "these bytes are stored, but on {} live nodes, and {required} copies are required; \
                     see \"hydra query nodes\"",
                    holders.len()
                ))));
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
            report = self.look_up(&stored.name, Some(stored.version)).await?.0;
        }
    }

    /// The holders in a report. Those of a spread version count only once they have synced it, because they would
    /// otherwise give their extents up after a crash. They are asked to if there are `enough`.
    async fn lasting_holders(&self, report: &FileReport, enough: usize) -> Result<Vec<NodeName>, Error> {
        let Some(extents) = report.manifest.extents().filter(|_| report.holders.len() >= enough) else {
            return Ok(report.info().holders);
        };
        let hold = Hold::for_good(extents, report.manifest.key().id, None);
        Ok(self
            .command::<Committed>(None, AddedVerb::KeepExtents, &hold, TRANSFER_TIMEOUT)
            .await?
            .body
            .holders)
    }
}

/// The result of an insert, with the byte counts set as if nothing had been sent.
fn outcome(
    signed: &Signed<Manifest>,
    holders: Vec<NodeName>,
    input: Option<&Summary>,
    unchanged: bool,
) -> Inserted {
    let (manifest, file) = (signed.body(), FileInfo::new(signed, holders));
    let top = input.and_then(|input| input.tree.clone()).filter(|_| manifest.is_sealed());
    let capability =
        top.map(|(_, member)| Capability { name: file.name.clone(), version: file.version, member });
    let (saved_bytes, pruned) = (manifest.size, Vec::new());
    Inserted {
        file,
        sent_bytes: 0,
        saved_bytes,
        is_spread: signed.extents().is_some(),
        unchanged,
        capability,
        pruned,
        not_pruned: None,
        emptied: false,
        omissions: Default::default(),
    }
}
