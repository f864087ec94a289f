//! Publishing a version: a file, a stream, a directory, or an earlier version again.

mod change_check;
mod input;
mod options;
mod send;
mod upload;
mod walk;

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_protocol::command::{Insert, UploadId};
use hydra_protocol::index::IndexEntry;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::{FileInfo, FileReport};
use hydra_protocol::signed::Signed;
use hydra_protocol::tree::{Capability, TreeError};
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, NodeName, Status};
pub(crate) use input::Input;
use input::Summary;
pub use options::{InsertOptions, Inserted};
use tokio::time::Instant;
use upload::Upload;

use crate::client::{REQUEST_TIMEOUT, TRANSFER_TIMEOUT};
use crate::{Client, Error, OpenOptions, media_type};

impl Client {
    /// Publishes the file or directory at `path` as `name`, and returns once enough nodes have synced it.
    ///
    /// If the name already holds the same bytes, the call succeeds. If it holds other bytes, the call fails
    /// with [`Error::Exists`] unless the options ask for a new version. After an interruption, calling it
    /// again sends only what is missing.
    pub async fn insert(
        &self,
        path: &Path,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        self.insert_input(Input::open(path).await?, name, options).await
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

    /// Publishes an earlier version's content as a new current version. No data is sent, and no secret is
    /// needed. Only the options `wait_all`, `keep`, `subject` and `in_the_clear` are used.
    pub async fn roll_back(
        &self,
        name: &FileName,
        version: u64,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        self.identity()?;
        options.check()?;
        let (_, earlier) = self.look_up(name, Some(version)).await?;
        let (previous, _) = self.look_up(name, None).await?;
        if previous.manifest.body().is_sealed() && !earlier.is_sealed() && !options.in_the_clear {
            let why =
                "that version is not encrypted and the current one is; add --no-encrypt to make it current";
            return Err(Error::BadOption(why.into()));
        }
        let options = InsertOptions { copies: Some(earlier.copies), new_version: true, ..options };
        let upload = self.open_upload(name, Some(&previous), Some(earlier.size), &options).await?;
        let subject = options.subject.clone().or(earlier.subject.clone());
        let manifest = Manifest { subject, ..Manifest::clone(&earlier) };
        self.publish(&upload, manifest, Some(&previous), None, &options).await
    }

    async fn insert_input(
        &self,
        input: Input,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        self.identity()?;
        options.check()?;
        options.progress.start(input.size);
        let previous = self.current(name).await?;
        // The local name of an encrypted file is not used for the guess, because the media type is public.
        let names = [Some(Path::new(name.base())), options.secret.is_none().then_some(&input.label)];
        let guess = match input.is_directory() {
            true => Some(media_type::DIRECTORY),
            false => names.into_iter().flatten().find_map(media_type::guess),
        };
        let media_type = options.media_type.clone().or(guess.map(String::from));
        let chunker = options.chunker_for(previous.as_ref(), media_type.as_deref());
        if let Some(report) = &previous {
            let current = report.manifest.body();
            if !options.new_version {
                if input.size.is_some_and(|size| size != current.content_size()) {
                    return Err(Error::Exists);
                }
                let summary = input.read(chunker, options.secret.clone()).finish().await?;
                return self.confirm_same(report.clone(), &summary, &options).await;
            }
            if current.is_sealed() {
                self.check_stays_sealed(current, &options).await?;
            }
        }
        let upload = self.open_upload(name, previous.as_ref(), input.size, &options).await?;
        let mut reading = input.read(chunker, options.secret.clone());
        let sent = async {
            let root = send::send_chunks(&upload, &mut reading, &options.progress).await?;
            Ok((root, reading.finish().await?))
        };
        let (root, summary) = match sent.await {
            Ok(sent) => sent,
            Err(failure) => return upload.cancel(failure).await,
        };
        let root = IndexEntry { chunk: root, span: summary.size };
        let manifest = Manifest {
            average_chunk_len: chunker.average_len(),
            media_type,
            subject: options.subject.clone(),
            parent: options.parent.clone(),
            layout: summary.tree.as_ref().map(|(layout, _)| *layout),
            ..Manifest::new(name.clone(), UnixTime::now(), root, summary.sha256)
        };
        self.publish(&upload, manifest, previous.as_ref(), Some(&summary), &options).await
    }

    /// Checks that a new version of an encrypted file uses the same secret, unless the options say otherwise.
    /// A forgotten flag must not publish it unencrypted, and a wrong secret must not lock its user out.
    async fn check_stays_sealed(&self, current: &Manifest, options: &InsertOptions) -> Result<(), Error> {
        if options.secret.is_none() {
            return if options.in_the_clear { Ok(()) } else { Err(Error::WasEncrypted) };
        }
        if options.new_secret {
            return Ok(());
        }
        let open = OpenOptions {
            version: Some(current.version),
            secret: options.secret.clone(),
            patience: Some(REQUEST_TIMEOUT),
            ..OpenOptions::default()
        };
        match self.open_version(&current.name, &open).await {
            Err(Error::Tree(TreeError::WrongKey)) => Err(Error::OtherSecret),
            // If the current version cannot be read at all, the new one is still allowed.
            _ => Ok(()),
        }
    }

    async fn open_upload(
        &self,
        name: &FileName,
        previous: Option<&FileReport>,
        size: Option<u64>,
        options: &InsertOptions,
    ) -> Result<Upload<'_>, Error> {
        let insert = Insert {
            upload: UploadId([0; 16]),
            name: name.clone(),
            generation: previous.map_or(1, |report| report.manifest.body().generation.saturating_add(1)),
            size,
            copies: options.copies.unwrap_or(self.trust().policy().copies),
            wait_all: options.wait_all,
            source: self.routable_prefix().cloned(),
            hint: None,
        };
        Upload::open(self, insert).await
    }

    /// Signs `content` as the version after `previous`, commits it, and prunes the oldest.
    async fn publish(
        &self,
        upload: &Upload<'_>,
        content: Manifest,
        previous: Option<&FileReport>,
        summary: Option<&Summary>,
        options: &InsertOptions,
    ) -> Result<Inserted, Error> {
        let (earlier, created) = (previous.map_or(&[][..], |report| &report.versions), UnixTime::now());
        let manifest = Manifest {
            version: earlier.iter().map(|seen| seen.version.saturating_add(1)).fold(created.0, u64::max),
            generation: upload.insert.generation,
            created,
            copies: upload.insert.copies,
            keep: options.keep.or(previous.and_then(|report| report.manifest.body().keep)),
            ..content
        }
        .sign(self.names(), &self.identity()?);
        let committed = async {
            let taken = match upload.commit(&manifest).await {
                Err(taken) if taken.status() == Some(Status::BadName) => taken,
                committed => return Ok(outcome(&manifest, committed?.holders, summary, false)),
            };
            // The name was taken in the meantime. This same insert may have taken it, through a coordinator
            // that was then lost.
            match (self.current(&upload.insert.name).await?, summary) {
                (Some(report), _) if report.manifest.key() == manifest.key() => {
                    Ok(outcome(&manifest, self.await_copies(report, options).await?, summary, false))
                }
                (Some(report), Some(summary)) if !options.new_version => {
                    self.confirm_same(report, summary, options).await
                }
                _ => Err(taken),
            }
        };
        let mut inserted = match committed.await {
            Ok(inserted) => inserted,
            Err(failure) => return upload.cancel(failure).await,
        };
        inserted.sent_bytes = upload.sent_bytes();
        inserted.saved_bytes = inserted.saved_bytes.saturating_sub(inserted.sent_bytes);
        let failure = self.prune(manifest.body(), previous, &mut inserted.pruned).await.err();
        Ok(Inserted { not_pruned: failure.map(|cause| cause.to_string()), ..inserted })
    }

    /// Succeeds if the name holds the same bytes. It first waits until they have as many copies as a new
    /// insert would need.
    async fn confirm_same(
        &self,
        report: FileReport,
        input: &Summary,
        options: &InsertOptions,
    ) -> Result<Inserted, Error> {
        let (trust, stored, now) = (self.trust(), report.manifest.clone(), When::Now(UnixTime::now()));
        let me = trust.principal(self.identity()?.certificate(), now).map_err(Error::Refused)?;
        trust.may_publish(&me, &stored.body().name, now).map_err(Error::Refused)?;
        if !input.is_in(stored.body()) {
            return Err(Error::Exists);
        }
        if options.keep.is_some() && options.keep != stored.body().keep {
            let why =
                "it holds these bytes already, and --keep changes only with a version; add --new-version";
            return Err(Error::BadOption(why.into()));
        }
        Ok(outcome(&stored, self.await_copies(report, options).await?, Some(input), true))
    }

    /// Waits until a version has as many live holders as an insert needs, and returns them.
    async fn await_copies(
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
        Ok(report.info().holders)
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
    Inserted { file, sent_bytes: 0, saved_bytes, unchanged, capability, pruned, not_pruned: None }
}
