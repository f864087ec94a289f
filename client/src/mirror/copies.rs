//! Fetching, checking, moving and removing a mirror's local copies, one name at a time.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use hydra_protocol::atomic_file::{folder_of, make_folder};
use hydra_protocol::query::FileInfo;
use hydra_protocol::{FileName, Namespace};
use rustix::fs::CWD;

use super::digest;
use super::layout::Layout;
use super::options::{MirrorEvent, MirrorOptions};
use super::state::{LocalCopy, MirrorState, Seen};
use crate::fetch::destination::check_can_be_folder;
use crate::fetch::older::open_regular;
use crate::fetch::rename::Replace;
use crate::fetch::stamp::Stamp;
use crate::fetch::work_folder::remove_all;
use crate::fetch::{attributes, spelling};
use crate::{Client, Error, FetchOptions, OpenOptions, Opened, PlannedAction, PlannedChange, Progress};

/// What to report about one name, if anything.
pub(super) type Outcome = Result<Option<MirrorEvent>, Error>;

pub(super) struct Copies {
    pub layout: Layout,
    pub state: MirrorState,
    options: MirrorOptions,
    /// Whether this pass reads every copy, whatever its stamp says.
    reads_all: bool,
}

/// What is at a local path.
struct Found {
    stamp: Stamp,
    sha256: String,
}

impl Copies {
    pub fn open(folder: &Path, prefix: &Namespace, options: MirrorOptions) -> Result<Self, Error> {
        check_can_be_folder(folder)?;
        let open = if options.dry_run { MirrorState::read } else { MirrorState::open };
        let state = open(folder, prefix).map_err(Error::io("sync into", folder))?;
        Ok(Self { layout: Layout::new(folder), state, options, reads_all: false })
    }

    pub fn begin_pass(&mut self, reads_all: bool) -> Result<(), Error> {
        (self.reads_all, self.layout) = (reads_all, Layout::new(&self.layout.folder));
        self.state.maintain().map_err(Error::io("sync into", &self.layout.folder))
    }

    /// Whether this version was put at `path`, and something is still there.
    pub fn has(&self, post: &FileInfo, path: &Path) -> bool {
        let copy = self.state.copies.get(&post.name);
        copy.is_some_and(|copy| copy.version == post.version && copy.path == path)
            && self.layout.folder.join(path).symlink_metadata().is_ok()
    }

    /// Moves the existing copy of `name` to `path`, if it is somewhere else.
    pub fn move_to(&mut self, name: &FileName, path: &Path) -> Outcome {
        let Some(copy) = self.state.copies.get(name).filter(|copy| copy.path != path).cloned() else {
            return Ok(None);
        };
        let from = self.layout.locate(&self.state, &copy.path)?;
        let to = self.layout.locate(&self.state, path)?;
        if from.symlink_metadata().is_ok() && to.symlink_metadata().is_err() {
            if self.options.dry_run {
                self.layout.vacated.insert(copy.path);
                return Ok(planned(name, PlannedAction::Move, to));
            }
            make_folder(folder_of(&to))
                .and_then(|()| fs::rename(&from, &to))
                .map_err(Error::io("move", &from))?;
        }
        self.record(name, Some(LocalCopy { path: path.into(), ..copy })).map(|()| None)
    }

    /// Makes `path` a copy of `post`, unless it is one already or was changed locally.
    pub async fn update(
        &mut self,
        client: &Client,
        post: &FileInfo,
        path: PathBuf,
        progress: &Progress,
    ) -> Outcome {
        let (name, started, copy) =
            (&post.name, SystemTime::now(), self.state.copies.get(&post.name).cloned());
        let current = copy.as_ref().filter(|copy| copy.version == post.version);
        if current.is_none() {
            self.layout.locate(&self.state, &path)?;
        }
        let found = match &copy {
            // In a dry run, a copy that would have been moved is still at its old path.
            Some(copy) if self.layout.vacated.contains(&copy.path) => self.inspect(name, &copy.path).await?,
            _ if self.layout.is_vacated(&path) => None,
            _ => self.inspect(name, &path).await?,
        };
        let has =
            |found: &Found, sha256: &str| found.sha256 == sha256 && found.stamp.is_folder == post.directory;
        let is_intact = found.as_ref().zip(current).map(|(found, copy)| has(found, &copy.sha256));
        match is_intact {
            Some(true) if !self.reads_all => return Ok(None),
            Some(false) if !self.options.force => {
                return Err(Error::ChangedLocally(self.layout.folder.join(path)));
            }
            _ => {}
        }

        let (destination, secret) = (self.layout.locate(&self.state, &path)?, self.options.secret.clone());
        let how = OpenOptions { version: Some(post.version), secret, ..Default::default() };
        let opened = client.open_version(name, &how).await?;
        let is_right =
            |found: &Found| is_intact == Some(true) || has(found, &opened.item().digest.to_string());
        let (replace, action) = match found {
            Some(found) if is_right(&found) && self.options.dry_run => return Ok(None),
            Some(found) if is_right(&found) => {
                if let Some(file) = open_regular(CWD, &destination) {
                    attributes::correct_time(&file, attributes::time_of(&opened));
                }
                return self.record_copy(post, path, found.sha256, started).await.map(|()| None);
            }
            Some(found) => (self.may_replace(name, found, &destination)?, PlannedAction::Replace),
            None => (Replace::Nothing, PlannedAction::Fetch),
        };
        match self.options.dry_run {
            true => Ok(planned(name, action, destination)),
            false => self.fetch(&opened, path, replace, progress).await,
        }
    }

    async fn fetch(
        &mut self,
        opened: &Opened,
        path: PathBuf,
        replace: Replace,
        progress: &Progress,
    ) -> Outcome {
        let (destination, started) = (self.layout.folder.join(&path), SystemTime::now());
        make_folder(folder_of(&destination)).map_err(Error::io("write into", folder_of(&destination)))?;
        let options = FetchOptions { progress: progress.clone(), ..FetchOptions::default() };
        let fetched = opened.save_replacing(&destination, replace, &options).await?;
        let (known_since, sha256) = match fetched.file.directory && !digest::is_kept_in(&self.state.folder) {
            // The copy is as right as it can be here, and a later pass must recognise it.
            true => (SystemTime::now(), digest::of(&destination).await?),
            false => (started, opened.item().digest.to_string()),
        };
        self.record_copy(opened.file(), path, sha256, known_since).await?;
        Ok(Some(MirrorEvent::Fetched(fetched)))
    }

    /// Removes the copy of a deleted name.
    pub async fn remove(&mut self, name: &FileName) -> Outcome {
        let relative = self.state.copies[name].path.clone();
        let path = match self.layout.locate(&self.state, &relative) {
            // What is there belongs to another name, so it stays.
            Err(collision @ Error::Destination(_)) if !self.options.dry_run => {
                return self.record(name, None).and(Err(collision));
            }
            path => path?,
        };
        if let Some(found) = self.inspect(name, &relative).await? {
            self.may_replace(name, found, &path)?;
        }
        if self.options.dry_run {
            self.layout.vacated.insert(relative);
            return Ok(planned(name, PlannedAction::Remove, path));
        }
        remove_all(&path).map_err(Error::io("remove", &path))?;
        let mut emptied = path.ancestors().skip(1).take_while(|folder| *folder != self.layout.folder);
        // This stops at the first folder that is not empty.
        let _ = emptied.try_for_each(fs::remove_dir);
        self.record(name, None).map(|()| Some(MirrorEvent::Removed { name: name.clone() }))
    }

    /// Finds out what is at `path`. It reads the content only if the stamp differs from the recorded one.
    async fn inspect(&mut self, name: &FileName, path: &Path) -> Result<Option<Found>, Error> {
        let (full_path, started) = (self.layout.folder.join(path), SystemTime::now());
        let Some(stamp) = Stamp::take(&full_path).await? else { return Ok(None) };
        let copy = self.state.copies.get(name).filter(|copy| copy.path == path).cloned();
        let seen = copy.as_ref().and_then(|copy| copy.seen.as_ref());
        if let Some(seen) = seen.filter(|seen| seen.stamp == stamp.text() && !self.reads_all) {
            return Ok(Some(Found { stamp, sha256: seen.sha256.clone() }));
        }
        self.layout.check_spelling(&self.state, path)?;
        // If the mirror has not put this here, its records cannot show a collision.
        match copy {
            None if self.options.dry_run => spelling::check(&full_path)?,
            None => spelling::check_unless_respelled(&full_path)?,
            Some(_) => {}
        }
        let sha256 = digest::of(&full_path).await?;
        if let Some(copy) = copy {
            self.record(name, Some(LocalCopy { seen: Seen::new(&stamp, &sha256, started), ..copy }))?;
        }
        Ok(Some(Found { stamp, sha256 }))
    }

    /// Fails unless `found` is the copy of `name` as the mirror left it, or the mirror is forced.
    fn may_replace(&self, name: &FileName, found: Found, path: &Path) -> Result<Replace, Error> {
        match self.state.copies.get(name).is_some_and(|copy| copy.sha256 == found.sha256) {
            _ if self.options.force => Ok(Replace::Anything),
            true => Ok(Replace::Unchanged(found.stamp)),
            false => Err(Error::ChangedLocally(path.into())),
        }
    }

    /// Records that `path` is a copy of `post`. Its content has been known to have `sha256` since `known_since`.
    async fn record_copy(
        &mut self,
        post: &FileInfo,
        path: PathBuf,
        sha256: String,
        known_since: SystemTime,
    ) -> Result<(), Error> {
        let stamp = Stamp::take(&self.layout.folder.join(&path)).await?;
        let seen = stamp.and_then(|stamp| Seen::new(&stamp, &sha256, known_since));
        self.record(&post.name, Some(LocalCopy { path, version: post.version, sha256, seen }))
    }

    fn record(&mut self, name: &FileName, copy: Option<LocalCopy>) -> Result<(), Error> {
        copy.iter().for_each(|copy| self.layout.add(&copy.path));
        self.state.record(name, copy).map_err(Error::io("sync into", &self.layout.folder))
    }
}

fn planned(name: &FileName, action: PlannedAction, path: PathBuf) -> Option<MirrorEvent> {
    Some(MirrorEvent::Planned { name: name.clone(), change: PlannedChange { action, path } })
}
