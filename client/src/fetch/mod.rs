//! Fetching a file or a directory to a path, or a file into a writer.

pub(crate) mod attributes;
pub(crate) mod destination;
mod directory;
mod disk;
mod download;
mod file;
mod file_writer;
mod new_file;
pub(crate) mod older;
mod options;
mod partial;
mod pieces;
mod plan;
pub(crate) mod rename;
mod space;
mod sparse;
pub(crate) mod spelling;
mod staging;
pub(crate) mod stamp;
mod stream;
mod unpack;
pub(crate) mod work_folder;

use std::io::{self, Write};
use std::path::Path;

use destination::Destination;
use hydra_protocol::FileName;
use hydra_protocol::atomic_file::{folder_of, make_folder};
use hydra_protocol::tree::Kind;
pub use options::{FetchOptions, Fetched};
pub use plan::{FetchPlan, PlannedAction, PlannedChange};
use rename::Replace;
pub use stream::OutputStream;

use crate::{Client, Error, OpenOptions, Opened, Progress};

impl Client {
    /// Opens `name` as [`Self::open`] does, and saves it as [`Opened::save`] does.
    pub async fn fetch(&self, name: &FileName, path: &Path, options: FetchOptions) -> Result<Fetched, Error> {
        self.open_to_fetch(name, &options).await?.save(path, &options).await
    }

    /// Opens `name` as [`Self::open`] does, and writes it as [`Opened::write_to`] does.
    pub async fn fetch_into(
        &self,
        name: &FileName,
        writer: impl Write + Send + 'static,
        options: FetchOptions,
    ) -> Result<Fetched, Error> {
        self.open_to_fetch(name, &options).await?.write_to(writer, &options.progress).await
    }

    async fn open_to_fetch(&self, name: &FileName, options: &FetchOptions) -> Result<Opened, Error> {
        let FetchOptions { version, secret, .. } = options.clone();
        self.open(&name.into(), &OpenOptions { version, secret, ..OpenOptions::default() }).await
    }
}

impl Opened {
    /// Fetches this file or directory to `path`. If `path` ends in a slash or a dot, the result goes inside
    /// that folder under its own name, and the folder is created if it is missing. If `path` is an existing folder
    /// or a link to one, a file goes inside it, but a directory replaces it.
    ///
    /// The result appears only when it is complete, verified and synced. Until then it has a hidden name
    /// beside `path`, and a later call resumes from there. Each file gets its [time](Self::modified), and its
    /// blocks of zeros become holes. If `path` is an [`OutputStream`], it is written to directly.
    pub async fn save(&self, path: &Path, options: &FetchOptions) -> Result<Fetched, Error> {
        let this = self.follow().await?;
        match Destination::of(&this, path)? {
            Destination::Stream(stream) => {
                let opening = tokio::task::spawn_blocking(move || stream.open());
                let stream = opening
                    .await
                    .unwrap_or_else(|cause| Err(cause.into()))
                    .map_err(Error::io("write", path))?;
                let fetched = download::into_writer(&this, stream, path, &options.progress).await?;
                Ok(Fetched { path: Some(path.into()), ..fetched })
            }
            Destination::Path(path) => this.save_as(&path, options).await,
            Destination::InNewFolder(path) => {
                make_folder(folder_of(&path)).map_err(Error::io("create", folder_of(&path)))?;
                this.save_as(&path, options).await
            }
            Destination::LinkedFolder(folder) => {
                let fetched = this.save_as(&folder, options).await.map_err(through_link(path))?;
                Ok(Fetched { path: Some(path.into()), ..fetched })
            }
        }
    }

    /// Fetches this file or directory to exactly `relative` below `folder`, and creates the folders between. Use it
    /// when `relative` comes from a published name: no link below `folder` is followed, and nothing there is taken
    /// for a stream.
    pub async fn save_below(
        &self,
        folder: &Path,
        relative: &Path,
        options: &FetchOptions,
    ) -> Result<Fetched, Error> {
        let this = self.follow().await?;
        destination::make_folders_below(folder, relative)?;
        this.save_as(&folder.join(relative), options).await
    }

    /// Says what [`Self::save`] would change, and writes nothing. It fails if `save` would refuse the destination.
    pub async fn plan_save(&self, path: &Path, options: &FetchOptions) -> Result<FetchPlan, Error> {
        let this = self.follow().await?;
        let changes_at = async |path: &Path| {
            spelling::check(path)?;
            this.check_destination(path, options.force).await?;
            plan::changes(&this, path).await
        };
        let new = |path: &Path| vec![PlannedChange { action: PlannedAction::Fetch, path: path.into() }];
        let (changes, path) = match Destination::of(&this, path)? {
            Destination::Stream(_) => (new(path), path.into()),
            Destination::Path(path) => (changes_at(&path).await?, path),
            Destination::InNewFolder(path) => (new(&path), path),
            Destination::LinkedFolder(folder) => {
                (changes_at(&folder).await.map_err(through_link(path))?, path.into())
            }
        };
        Ok(FetchPlan { fetched: Fetched { path: Some(path), ..Fetched::new(&this, 0) }, changes })
    }

    /// Fetches a file into `writer`, in order. Each piece is verified before it is written, so after a
    /// failure the writer has received a correct beginning of the file.
    pub async fn write_to(
        &self,
        writer: impl Write + Send + 'static,
        progress: &Progress,
    ) -> Result<Fetched, Error> {
        download::into_writer(&self.follow().await?, writer, Path::new("the output"), progress).await
    }

    /// Like [`Self::save`], but `path` is always the result itself, and never a folder to put it in.
    async fn save_as(&self, path: &Path, options: &FetchOptions) -> Result<Fetched, Error> {
        if options.force { spelling::check_unless_respelled(path) } else { spelling::check(path) }?;
        let replace = self.check_destination(path, options.force).await?;
        self.save_replacing(path, replace, options).await
    }

    async fn check_destination(&self, path: &Path, force: bool) -> Result<Replace, Error> {
        match self.item().kind {
            Kind::Directory => directory::check(self, path, force).await,
            _ => file::check(self, path, force),
        }
    }

    /// Fetches to `path`, for a caller that has decided what may be replaced there.
    pub(crate) async fn save_replacing(
        &self,
        path: &Path,
        replace: Replace,
        options: &FetchOptions,
    ) -> Result<Fetched, Error> {
        let fetched = if self.item().kind == Kind::Directory {
            directory::save(self, path, replace, options).await?;
            Fetched::new(self, self.version.reader.take_received_bytes())
        } else {
            file::save(self, path, replace, options).await?
        };
        options.progress.end_hidden();
        Ok(Fetched { path: Some(path.into()), ..fetched })
    }
}

/// Mentions the link in an error about the folder that it leads to, which the user did not name.
fn through_link(link: &Path) -> impl Fn(Error) -> Error {
    move |cause| match cause {
        Error::FolderExists(_) | Error::NotACopy { .. } => {
            Error::io("write", link)(io::Error::other(format!("it is a symbolic link, and {cause}")))
        }
        other => other,
    }
}
