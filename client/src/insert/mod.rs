//! Publishing a version: a file, a stream, a directory, or an earlier version again.

mod batch;
mod change_check;
mod compare;
mod copy;
mod copy_extents;
mod cutting;
mod divide;
mod earlier;
mod head;
mod index_files;
mod input;
mod options;
mod plan;
mod publish;
mod retention;
mod room;
mod selection;
mod send;
mod send_extents;
mod small;
mod sources;
mod spread;
mod summary;
mod survey;
mod times;
mod transfer;
mod upload;
mod walk;

use std::io::Read;
use std::path::Path;

use earlier::EarlierVersion;
use hydra_protocol::FileName;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::FileReport;
pub use index_files::is_index;
use input::{Input, Loaded};
pub use options::{InsertOptions, Inserted};
pub use plan::InsertPlan;
use publish::Description;
pub use sources::name_under;
use summary::Summary;
pub use survey::{Links, Omissions};
use transfer::Transferred;
use upload::Upload;

use crate::{Client, Error};

impl Client {
    /// Publishes the file or directory at `path` as `name`, and returns once enough nodes have synced it.
    ///
    /// If the name already holds the same bytes, the call succeeds. If it holds other bytes, the call fails
    /// with [`Error::Exists`] unless the options ask for a new version. After an interruption, calling it
    /// again sends only what is missing.
    ///
    /// A large version is spread over the nodes, and need not fit on any one of them. One for which the federation
    /// has no room is refused before it is sent, with [`Status::ResourceLimit`](hydra_protocol::Status::ResourceLimit).
    ///
    /// Before anything is sent, a directory is searched for all that cannot be published. See also
    /// [`Inserted::omissions`] and [`Inserted::emptied`], which a program should pass on to its user.
    pub async fn insert(
        &self,
        path: &Path,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        self.insert_alone(Input::open_as_asked(path, &options).await?, name, options).await
    }

    /// Like [`Self::insert`], for everything that `reader` yields.
    pub async fn insert_from(
        &self,
        reader: impl Read + Send + 'static,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        self.insert_alone(Input::stream(reader), name, options).await
    }

    /// Inserts an input that is all of the transfer, and counts its files.
    async fn insert_alone(
        &self,
        input: Input,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        let (progress, is_directory) = (options.progress.clone(), input.is_directory());
        progress.start_files(Some(input.files()));
        let inserted = self.insert_input(input, name, options).await?;
        if !is_directory {
            progress.finish_file();
        }
        Ok(inserted)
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
        let omissions = input.omissions();
        let input = match self.may_put() {
            true => input.load_if_at_most(small::MAX_SMALL_BYTES).await?,
            false => Loaded::Large(input),
        };
        let inserted = match input {
            Loaded::Small(input) => self.insert_small(&input, name, &options).await?,
            Loaded::Large(input) => self.insert_in_steps(input, name, &options).await?,
        };
        Ok(Inserted { omissions, ..inserted })
    }

    /// Opens an upload, offers the chunks as they are read, and commits.
    async fn insert_in_steps(
        &self,
        input: Input,
        name: &FileName,
        options: &InsertOptions,
    ) -> Result<Inserted, Error> {
        let previous = self.current(name).await?;
        let description =
            Description::new(name, &input.label, input.is_directory(), previous.as_ref(), options);
        if let Some(report) = &previous {
            let current = report.manifest.body();
            if !options.new_version {
                let summary = input.summary_to_compare(current, description.cutting, options).await?;
                return self.confirm_same(report.clone(), &summary, options).await;
            }
            self.check_stays_sealed(current, options).await?;
        }
        let earlier = match previous.as_ref().map(|report| report.manifest.body()) {
            Some(current) if current.is_directory() && input.is_directory() => {
                self.open_previous(current, options).await.ok().map(EarlierVersion::new)
            }
            _ => None,
        };
        let insert = self.insert_command(name, previous.as_ref(), input.size, options);
        let (upload, root, summary) =
            match self.transfer(insert, input.compared_with(earlier), description.cutting, options).await? {
                Transferred::Offered { upload, root, summary } => (upload, root, summary),
                Transferred::NameTaken(report, summary) => {
                    return self.confirm_same(*report, &summary, options).await;
                }
            };
        let content = description.manifest(name, root, &summary, options);
        self.commit(&upload, content, previous.as_ref(), Some(&summary), options).await
    }

    /// Signs `content` as the version after `previous`, commits it, and prunes the oldest versions.
    async fn commit(
        &self,
        upload: &Upload<'_>,
        content: Manifest,
        previous: Option<&FileReport>,
        summary: Option<&Summary>,
        options: &InsertOptions,
    ) -> Result<Inserted, Error> {
        let manifest = self
            .sign_version(&upload.insert, upload.role_of_version(), content, previous, summary, options)
            .await?;
        let committed = upload.commit(&manifest).await;
        match self.outcome_of_commit(committed, &manifest, summary, options).await {
            Ok(inserted) => {
                Ok(self.prune_after(inserted, upload.sent_bytes(), manifest.body(), previous).await)
            }
            Err(failure) => upload.cancel(failure).await,
        }
    }
}
