//! Fetching, checking, moving and removing a mirror's local copies, one name at a time.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use hydra_protocol::atomic_file::{folder_of, make_folder};
use hydra_protocol::query::FileInfo;
use hydra_protocol::{FileName, Namespace};
use rustix::fs::CWD;

use super::digest;
use super::layout::{self, Spellings};
use super::options::{MirrorEvent, MirrorOptions};
use super::state::{self, LocalCopy, MirrorState, Seen};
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
    pub folder: PathBuf,
    pub state: MirrorState,
    options: MirrorOptions,
    /// Whether this pass reads every copy, whatever its stamp says.
    reads_all: bool,
    /// This is built when a pass first needs it.
    spellings: Option<Spellings>,
    /// The relative paths that a dry run would have made free by now.
    vacated: HashSet<PathBuf>,
}

/// What is at a local path.
struct Found {
    stamp: Stamp,
    /// The digest in hexadecimal. It is empty if what is there could not be published.
    sha256: String,
}

impl Copies {
    pub fn open(folder: &Path, prefix: &Namespace, options: MirrorOptions) -> Result<Self, Error> {
        check_can_be_folder(folder)?;
        let state = if options.dry_run {
            MirrorState::read(folder, prefix)
        } else {
            MirrorState::open(folder, prefix)
        };
        let state = state.map_err(Error::io("sync into", folder))?;
        Ok(Self {
            folder: folder.into(),
            state,
            options,
            reads_all: false,
            spellings: None,
            vacated: HashSet::new(),
        })
    }

    pub fn begin_pass(&mut self, reads_all: bool) -> Result<(), Error> {
        (self.reads_all, self.spellings) = (reads_all, None);
        self.vacated.clear();
        self.state.maintain().map_err(Error::io("sync into", &self.folder))
    }

    /// Lets new copies use the paths that removals and moves have made free, in any spelling.
    pub fn forget_old_spellings(&mut self) {
        self.spellings = None;
    }

    /// Whether this version was put at `path`, and something is still there.
    pub fn has(&self, post: &FileInfo, path: &Path) -> bool {
        let copy = self.state.copies.get(&post.name);
        copy.is_some_and(|copy| copy.version == post.version && copy.path == path)
            && self.folder.join(path).symlink_metadata().is_ok()
    }

    /// Moves the existing copy of `name` to `path`, if it is somewhere else.
    pub fn move_to(&mut self, name: &FileName, path: &Path) -> Outcome {
        let Some(copy) = self.state.copies.get(name).filter(|copy| copy.path != path).cloned() else {
            return Ok(None);
        };
        let (from, to) = (self.locate(&copy.path)?, self.locate(path)?);
        if from.symlink_metadata().is_ok() && to.symlink_metadata().is_err() {
            if self.options.dry_run {
                self.vacated.insert(copy.path);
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
        let (name, started) = (&post.name, SystemTime::now());
        let copy = self.state.copies.get(name).cloned();
        // In a dry run, a copy that would have been moved is still at its old path.
        let present =
            copy.as_ref().map(|copy| &copy.path).filter(|old| self.vacated.contains(*old) && **old != path);
        let (is_current, present) =
            (copy.as_ref().is_some_and(|copy| copy.version == post.version), present.unwrap_or(&path));
        if !is_current {
            self.locate(&path)?;
        }
        let is_vacated = *present == path && path.ancestors().any(|above| self.vacated.contains(above));
        let found = if is_vacated { None } else { self.inspect(name, present).await? };
        let has = |sha256: &str| {
            found
                .as_ref()
                .is_some_and(|found| found.sha256 == sha256 && found.stamp.is_folder == post.directory)
        };
        let is_intact = is_current && copy.as_ref().is_some_and(|copy| has(&copy.sha256));
        if is_intact && !self.reads_all {
            return Ok(None);
        }
        if is_current && !is_intact && found.is_some() && !self.options.force {
            return Err(Error::ChangedLocally(self.folder.join(path)));
        }

        let destination = self.locate(&path)?;
        let how = OpenOptions {
            version: Some(post.version),
            secret: self.options.secret.clone(),
            ..Default::default()
        };
        let opened = client.open_version(name, &how).await?;
        let mut sha256 = opened.item().digest.to_string();
        if let Some(found) = found.as_ref().filter(|_| is_intact || has(&sha256)) {
            if !self.options.dry_run {
                open_regular(CWD, &destination)
                    .map(|file| attributes::correct_time(&file, attributes::time_of(&opened)));
                self.record_copy(post, path, found.sha256.clone(), started).await?;
            }
            return Ok(None);
        }
        let replace = match found {
            None => Replace::Nothing,
            Some(found) => self.may_replace(name, found, &destination)?,
        };
        if self.options.dry_run {
            let action = if matches!(replace, Replace::Nothing) {
                PlannedAction::Fetch
            } else {
                PlannedAction::Replace
            };
            return Ok(planned(name, action, destination));
        }
        let fetched = fetch(&opened, &destination, replace, progress).await?;
        let mut at_rest_by = started;
        if post.directory && !layout::keeps_digests(&self.state.folder) {
            // The copy is as right as it can be here, and a later pass must recognise it.
            at_rest_by = SystemTime::now();
            sha256 = read_digest(&destination).await?;
        }
        self.record_copy(post, path, sha256, at_rest_by).await.map(|()| Some(fetched))
    }

    /// Removes the copy of a deleted name.
    pub async fn remove(&mut self, name: &FileName) -> Outcome {
        let relative = self.state.copies[name].path.clone();
        if let Err(collision @ Error::Destination(_)) = self.check_spelling(&relative) {
            // What is there belongs to another name, so it stays.
            return self.record(name, None).and(Err(collision));
        }
        let path = self.locate(&relative)?;
        if let Some(found) = self.inspect(name, &relative).await? {
            self.may_replace(name, found, &path)?;
        }
        if self.options.dry_run {
            self.vacated.insert(relative);
            return Ok(planned(name, PlannedAction::Remove, path));
        }
        remove_all(&path).map_err(Error::io("remove", &path))?;
        let mut emptied = path.ancestors().skip(1).take_while(|folder| *folder != self.folder);
        // This stops at the first folder that is not empty.
        let _ = emptied.try_for_each(fs::remove_dir);
        self.record(name, None).map(|()| Some(MirrorEvent::Removed { name: name.clone() }))
    }

    /// Finds out what is at `path`. It reads the content only if the stamp differs from the recorded one.
    async fn inspect(&mut self, name: &FileName, path: &Path) -> Result<Option<Found>, Error> {
        let (full_path, started) = (self.folder.join(path), SystemTime::now());
        let Some(stamp) = take_stamp(&full_path).await? else { return Ok(None) };
        let copy = self.state.copies.get(name).filter(|copy| copy.path == path).cloned();
        let seen = copy.as_ref().and_then(|copy| copy.seen.as_ref());
        if let Some(seen) = seen.filter(|seen| seen.stamp == stamp.text() && !self.reads_all) {
            return Ok(Some(Found { stamp, sha256: seen.sha256.clone() }));
        }
        self.check_spelling(path)?;
        if copy.is_none() {
            // The mirror has not put this here, so its records cannot show a collision.
            if self.options.dry_run {
                spelling::check(&full_path)
            } else {
                spelling::check_unless_respelled(&full_path)
            }?;
        }
        let sha256 = read_digest(&full_path).await?;
        if let Some(copy) = copy {
            self.record(name, Some(LocalCopy { seen: seen_with(&stamp, &sha256, started), ..copy }))?;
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

    fn check_spelling(&mut self, path: &Path) -> Result<(), Error> {
        if path.ancestors().any(|above| self.vacated.contains(above)) {
            return Ok(());
        }
        let copies = self.state.copies.values().map(|copy| copy.path.as_path());
        let kept = copies.filter(|path| !self.vacated.contains(*path));
        self.spellings.get_or_insert_with(|| Spellings::of(kept)).check(&self.folder, path)
    }

    /// Returns the full path, if the mirror may write there. No folder on the way may be a link, because a mirrored
    /// directory could have placed one there.
    fn locate(&mut self, path: &Path) -> Result<PathBuf, Error> {
        self.check_spelling(path)?;
        let refuse = |folder: &Path, why| {
            Err(Error::io("write into", &self.folder.join(folder))(io::Error::other(why)))
        };
        if path.starts_with(state::FOLDER) {
            return refuse(Path::new(state::FOLDER), "the mirror keeps its own records there");
        }
        let mut folders = path.ancestors().skip(1).filter(|folder| !folder.as_os_str().is_empty());
        let is_other =
            |folder: &&Path| self.folder.join(folder).symlink_metadata().is_ok_and(|found| !found.is_dir());
        match folders.find(is_other).filter(|other| !self.vacated.contains(*other)) {
            Some(other) => refuse(other, "it is not a folder; if it is a deleted name's copy, add --delete"),
            None => Ok(self.folder.join(path)),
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
        let stamp = take_stamp(&self.folder.join(&path)).await?;
        let seen = stamp.and_then(|stamp| seen_with(&stamp, &sha256, known_since));
        self.record(&post.name, Some(LocalCopy { path, version: post.version, sha256, seen }))
    }

    fn record(&mut self, name: &FileName, copy: Option<LocalCopy>) -> Result<(), Error> {
        if let (Some(spellings), Some(copy)) = (&mut self.spellings, &copy) {
            spellings.add(&copy.path);
        }
        self.state.record(name, copy).map_err(Error::io("sync into", &self.folder))
    }
}

async fn fetch(
    opened: &Opened,
    destination: &Path,
    replace: Replace,
    progress: &Progress,
) -> Result<MirrorEvent, Error> {
    let (folder, options) =
        (folder_of(destination), FetchOptions { progress: progress.clone(), ..FetchOptions::default() });
    make_folder(folder).map_err(Error::io("write into", folder))?;
    opened.save_replacing(destination, replace, &options).await.map(MirrorEvent::Fetched)
}

fn planned(name: &FileName, action: PlannedAction, path: PathBuf) -> Option<MirrorEvent> {
    Some(MirrorEvent::Planned { name: name.clone(), change: PlannedChange { action, path } })
}

/// Returns `None` if the copy may have been written to since its digest was known, at `known_since`.
fn seen_with(stamp: &Stamp, sha256: &str, known_since: SystemTime) -> Option<Seen> {
    stamp.was_at_rest_by(known_since).then(|| Seen { stamp: stamp.text(), sha256: sha256.into() })
}

async fn take_stamp(path: &Path) -> Result<Option<Stamp>, Error> {
    // Only a folder takes long enough to need another thread.
    let stamp = if path.is_dir() {
        let path = path.to_owned();
        tokio::task::spawn_blocking(move || Stamp::of(&path)).await.unwrap_or_else(|cause| Err(cause.into()))
    } else {
        Stamp::of(path)
    };
    stamp.map_err(Error::io("read", path))
}

async fn read_digest(path: &Path) -> Result<String, Error> {
    let digest = digest::of(path).await.map_err(Error::io("read", path))?;
    Ok(digest.map_or(String::new(), |digest| digest.to_string()))
}
