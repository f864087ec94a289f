//! Keeping a local folder in step with a prefix.
//!
//! A *post* is the current version of one name under the prefix. A pass first reports the metadata of every
//! new post, and then fetches their content, newest first.

mod confirm;
mod state;

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use confirm::Unconfirmed;
use futures_util::TryStreamExt;
use hydra_ndn::time::UnixTime;
use hydra_protocol::chunker::Chunker;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::{Secret, TreeError};
use hydra_protocol::{FileName, Namespace};
use serde::Serialize;
use state::{LocalCopy, MirrorState};

use crate::insert::Input;
use crate::{Client, Error, FetchOptions, Fetched, OpenOptions};

/// How to mirror.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MirrorOptions {
    /// The secret for the user's own encrypted files. Other encrypted files are listed but not fetched.
    pub secret: Option<Secret>,
    /// Whether to replace or remove a copy that was changed locally. The first pass then reads every copy.
    pub force: bool,
    /// Whether to remove the copies of names that have been deleted. If that is most of the copies,
    /// most of the federation's nodes must confirm it, and at least two.
    pub delete: bool,
    /// Whether to remove most of the copies without that confirmation. They are still kept if any node lists
    /// one of their names.
    pub allow_mass_delete: bool,
}

/// Something that a pass did or found.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
#[non_exhaustive]
pub enum MirrorEvent {
    /// The mirror lacks this version. A pass reports all of these before it fetches any content.
    Post(FileInfo),
    /// A version's content is now in the mirror.
    Fetched(Fetched),
    /// The copy of a deleted name was removed.
    Removed {
        /// The name that was deleted from the federation.
        name: FileName,
    },
    /// A version is encrypted, and the mirror's secret does not open it.
    Sealed {
        /// The name of the encrypted file.
        name: FileName,
    },
    /// One name could not be updated. The next pass tries again.
    Failed {
        /// The name that could not be updated.
        name: FileName,
        /// The error's message.
        error: String,
    },
}

/// A local folder that mirrors a prefix. Only one mirror at a time can have a folder open.
pub struct Mirror {
    prefix: Namespace,
    folder: PathBuf,
    options: MirrorOptions,
    state: MirrorState,
    /// The names and versions of the last listing.
    listed: Option<HashSet<(FileName, u64)>>,
    /// Whether the posts on disk are those of the last listing.
    has_written_posts: bool,
    /// The encrypted versions that the mirror's secret does not open. They are not tried again.
    sealed: HashSet<(FileName, u64)>,
}

impl Mirror {
    /// Opens `folder`, and creates it if it is missing.
    pub fn open(prefix: Namespace, folder: &Path, options: MirrorOptions) -> Result<Self, Error> {
        let state = MirrorState::open(folder, &prefix).map_err(Error::io("sync into", folder))?;
        let (folder, sealed) = (folder.into(), HashSet::new());
        Ok(Self { prefix, folder, options, state, listed: None, has_written_posts: false, sealed })
    }

    /// Updates the folder once. A pass can be dropped or can fail at any point, and the next pass continues
    /// from there.
    ///
    /// It fails if the federation cannot be reached, or with [`Error::RemovalNotConfirmed`]. A problem with a
    /// single name is only passed to `report`.
    pub async fn pass(&mut self, client: &Client, mut report: impl FnMut(MirrorEvent)) -> Result<(), Error> {
        let mut posts: Vec<_> = client.files(Some(self.prefix.clone())).try_collect().await?;
        posts.sort_by_key(|post| std::cmp::Reverse(post.version));
        let mut names: BTreeSet<_> = posts.iter().map(|post| post.name.clone()).collect();
        let unlisted = self.state.copies.keys().filter(|name| self.options.delete && !names.contains(*name));
        let mut gone: BTreeSet<_> = unlisted.cloned().collect();
        let confirmed = self.confirm_removal(client, &gone).await;
        if self.options.delete {
            let noted = self.state.set_unconfirmed_removal(confirmed.is_err());
            noted.map_err(Error::io("sync into", &self.folder))?;
        }
        if confirmed.is_err() {
            // These copies are kept, so no other file may use their paths.
            names.append(&mut gone);
        }

        let listed: HashSet<_> = posts.iter().map(key).collect();
        self.has_written_posts &= self.listed.as_ref() == Some(&listed);
        if !self.has_written_posts && confirmed.is_ok() {
            self.state.write_posts(&posts).map_err(Error::io("sync into", &self.folder))?;
            self.has_written_posts = true;
        }
        self.sealed.retain(|sealed| listed.contains(sealed));
        let checks_all = self.options.force && self.listed.is_none();
        let known = self.listed.replace(listed).unwrap_or_default();

        let mut lacking = Vec::new();
        for post in posts {
            let path = self.path_for(&post, &names);
            let is_lacking = !self.has(&post, &path);
            if is_lacking && !known.contains(&key(&post)) {
                report(MirrorEvent::Post(post.clone()));
            }
            if is_lacking || checks_all {
                lacking.push((post, path));
            }
        }
        let failed = |name: &FileName, cause: Error| MirrorEvent::Failed {
            name: name.clone(),
            error: cause.to_string(),
        };
        for name in gone {
            report(
                self.remove(&name).await.map_or_else(
                    |cause| failed(&name, cause),
                    |()| MirrorEvent::Removed { name: name.clone() },
                ),
            );
        }
        // Copies are moved first, because one of them may be at a path where a newer file needs a folder.
        for (post, path) in &lacking {
            self.move_copy(&post.name, path).unwrap_or_else(|cause| report(failed(&post.name, cause)));
        }
        for (post, path) in lacking {
            match self.fetch(client, &post, path).await {
                Ok(fetched) => fetched.into_iter().for_each(|fetched| report(MirrorEvent::Fetched(fetched))),
                Err(Error::Tree(TreeError::Sealed | TreeError::WrongKey)) => {
                    self.sealed.insert(key(&post));
                    report(MirrorEvent::Sealed { name: post.name });
                }
                Err(offline) if offline.is_offline() => return Err(offline),
                // The name was deleted after the listing was made.
                Err(cause) if cause.is_not_found() => {}
                Err(cause) => report(failed(&post.name, cause)),
            }
        }
        confirmed
    }

    /// Checks that the copies of `gone` may be removed. Removing most of the copies needs confirmation. Once
    /// a confirmation has failed, it is needed again even if new copies have since made `gone` a minority.
    async fn confirm_removal(&self, client: &Client, gone: &BTreeSet<FileName>) -> Result<(), Error> {
        let copies = self.state.copies.len();
        let is_mass_delete = gone.len() * 2 > copies || self.state.has_unconfirmed_removal();
        let newest = gone.iter().map(|name| self.state.copies[name].version).max();
        let Some(newest) = newest.filter(|_| is_mass_delete) else { return Ok(()) };
        let why = match confirm::are_gone(client, &self.prefix, gone, UnixTime(newest)).await {
            Err(reason @ Unconfirmed::StillListed { .. }) => {
                format!("{reason}; see \"hydra status\", and sync again once the nodes agree")
            }
            Err(reason) if !self.options.allow_mass_delete => format!(
                "{reason}; see \"hydra status\", and if they were really deleted, add --allow-mass-delete"
            ),
            _ => return Ok(()),
        };
        Err(Error::RemovalNotConfirmed { gone: gone.len(), copies, why })
    }

    /// Whether the last pass found nothing under the prefix.
    pub fn is_empty(&self) -> bool {
        self.listed.as_ref().is_some_and(HashSet::is_empty)
    }

    /// The relative path for a post's copy. It gets the suffix `.v<version>` if other names need that path as
    /// a folder, or if the path is the mirror's own state folder.
    fn path_for(&self, post: &FileInfo, names: &BTreeSet<FileName>) -> PathBuf {
        let rest =
            post.name.as_str().strip_prefix(self.prefix.as_str()).unwrap_or_default().trim_start_matches('/');
        let (rest, below) =
            (if rest.is_empty() { post.name.base() } else { rest }, format!("{}/", post.name));
        let mut later =
            names.range::<str, _>((std::ops::Bound::Included(below.as_str()), std::ops::Bound::Unbounded));
        match later.next().is_some_and(|next| next.as_str().starts_with(&below)) || rest == state::FOLDER {
            true => format!("{rest}.v{}", post.version).into(),
            false => rest.into(),
        }
    }

    fn has(&self, post: &FileInfo, path: &Path) -> bool {
        let is_recorded = self
            .state
            .copies
            .get(&post.name)
            .is_some_and(|copy| copy.version == post.version && copy.path == path);
        (is_recorded && self.folder.join(path).symlink_metadata().is_ok()) || self.sealed.contains(&key(post))
    }

    /// Moves the existing copy of `name` to `path`, if it is somewhere else.
    fn move_copy(&mut self, name: &FileName, path: &Path) -> Result<(), Error> {
        let Some(copy) = self.state.copies.get(name).filter(|copy| copy.path != path).cloned() else {
            return Ok(());
        };
        let (from, to) = (self.locate(&copy.path)?, self.locate(path)?);
        if from.symlink_metadata().is_ok() && to.symlink_metadata().is_err() {
            fs::rename(&from, &to).map_err(Error::io("move", &from))?;
        }
        self.record(name, Some(LocalCopy { path: path.into(), ..copy }))
    }

    /// Fetches a post to `path`. Returns `None` if the same content was already there.
    async fn fetch(
        &mut self,
        client: &Client,
        post: &FileInfo,
        path: PathBuf,
    ) -> Result<Option<Fetched>, Error> {
        let options = OpenOptions {
            version: Some(post.version),
            secret: self.options.secret.clone(),
            ..Default::default()
        };
        let opened = client.open_version(&post.name, &options).await?;
        let (destination, sha256) = (self.locate(&path)?, opened.item().digest.to_string());
        let (found, mut fetched) = (digest_of(&destination).await?, None);
        if found.as_ref() != Some(&sha256) {
            self.check_is_ours(&post.name, found.as_deref(), &destination)?;
            let options =
                FetchOptions { force: found.is_some(), is_known_copy: true, ..FetchOptions::default() };
            // A directory does not replace a file in one step, nor a file a directory.
            if found.is_some() && destination.is_dir() && !post.directory {
                fs::remove_dir_all(&destination).map_err(Error::io("remove", &destination))?;
            }
            fetched = Some(opened.save_as(&destination, &options).await?);
        }
        self.record(&post.name, Some(LocalCopy { path, version: post.version, sha256 })).map(|()| fetched)
    }

    async fn remove(&mut self, name: &FileName) -> Result<(), Error> {
        let path = self.locate(&self.state.copies[name].path)?;
        if let Some(found) = digest_of(&path).await? {
            self.check_is_ours(name, Some(&found), &path)?;
            let removed = if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
            removed.map_err(Error::io("remove", &path))?;
        }
        let mut emptied = path.ancestors().skip(1).take_while(|folder| *folder != self.folder);
        // This stops at the first folder that is not empty.
        let _ = emptied.try_for_each(fs::remove_dir);
        self.record(name, None)
    }

    fn check_is_ours(&self, name: &FileName, found: Option<&str>, path: &Path) -> Result<(), Error> {
        let left = self.state.copies.get(name).map(|copy| copy.sha256.as_str());
        match found.is_none() || found == left || self.options.force {
            true => Ok(()),
            false => Err(Error::ChangedLocally(path.into())),
        }
    }

    /// Creates the folders that lead to `path`, and returns the full path. None of them may be a link,
    /// because a mirrored directory could have placed one there.
    fn locate(&self, path: &Path) -> Result<PathBuf, Error> {
        let mut folder = self.folder.clone();
        for part in path.parent().into_iter().flat_map(Path::components) {
            folder.push(part);
            let made = match folder.symlink_metadata() {
                _ if path.starts_with(state::FOLDER) => {
                    Err(io::Error::other("the mirror keeps its own records there"))
                }
                Ok(found) if found.is_dir() => Ok(()),
                Ok(_) => {
                    Err(io::Error::other("it is not a folder; if it is a deleted name's copy, add --delete"))
                }
                Err(_) => fs::create_dir(&folder),
            };
            made.map_err(Error::io("write into", &folder))?;
        }
        Ok(self.folder.join(path))
    }

    fn record(&mut self, name: &FileName, copy: Option<LocalCopy>) -> Result<(), Error> {
        self.state.record(name, copy).map_err(Error::io("sync into", &self.folder))
    }
}

fn key(post: &FileInfo) -> (FileName, u64) {
    (post.name.clone(), post.version)
}

/// The digest that the file or folder at `path` would have if it were published, or `None` if nothing is
/// there.
async fn digest_of(path: &Path) -> Result<Option<String>, Error> {
    match path.symlink_metadata() {
        Err(_) => Ok(None),
        Ok(found) if found.is_file() || found.is_dir() => Ok(Some(
            Input::open(path).await?.read(Chunker::default(), None).finish().await?.sha256.to_string(),
        )),
        Ok(_) => Err(Error::io("write", path)(io::Error::other("it is a link or a device"))),
    }
}
