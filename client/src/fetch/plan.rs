//! What a fetch would change, found without writing anything.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use hydra_protocol::tree::Kind;
use rustix::fs::{AtFlags, CWD};
use serde::Serialize;

use super::older::{self, open_regular};
use super::options::Fetched;
use super::unpack::Unpacker;
use crate::{Error, Opened, Progress, folder};

/// What a fetch would do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FetchPlan {
    /// What would be fetched, and to which path.
    pub fetched: Fetched,
    /// The paths whose content would change. A folder that would be added or removed stands for all that is in it.
    pub changes: Vec<PlannedChange>,
}

/// A change that a dry run has found and not made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PlannedChange {
    /// What would happen to the path.
    pub action: PlannedAction,
    /// The local path. In JSON, bytes that are not UTF-8 become U+FFFD.
    #[serde(serialize_with = "as_text")]
    pub path: PathBuf,
}

/// What would happen to a local path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PlannedAction {
    /// Nothing is there, and something would be fetched to it.
    Fetch,
    /// Something else is there, and would be replaced.
    Replace,
    /// What is there would be removed.
    Remove,
    /// A mirror's copy would be moved to this path.
    Move,
}

impl std::fmt::Display for PlannedAction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Fetch => "fetch",
            Self::Replace => "replace",
            Self::Remove => "remove",
            Self::Move => "move",
        })
    }
}

fn as_text<S: serde::Serializer>(path: &Path, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(&path.display())
}

/// The changes that would make `path` a copy of `opened`.
pub(super) async fn changes(opened: &Opened, path: &Path) -> Result<Vec<PlannedChange>, Error> {
    let (top, path) = (opened.clone(), path.to_owned());
    Unpacker::run(opened, &Progress::default(), move |waiter| {
        let mut comparison = Comparison { waiter, changes: Vec::new() };
        comparison.compare(&top, CWD, path.as_os_str().as_bytes(), &path)?;
        Ok(comparison.changes)
    })
    .await
}

struct Comparison {
    /// It is used only to wait for listings.
    waiter: Unpacker,
    changes: Vec<PlannedChange>,
}

impl Comparison {
    /// Compares `entry` with what is called `name` in `parent`, whose path is `path`.
    fn compare(&mut self, entry: &Opened, parent: BorrowedFd, name: &[u8], path: &Path) -> Result<(), Error> {
        let item = entry.item();
        let is_same = match (item.kind, folder::open_in(parent, name)) {
            (Kind::Directory, Ok(folder)) => return self.compare_folder(entry, folder.as_fd(), path),
            (Kind::File, _) => {
                open_regular(parent, name).is_some_and(|file| older::compare(&file, item).is_some())
            }
            _ => rustix::fs::readlinkat(parent, name, Vec::new())
                .is_ok_and(|target| item.target.as_deref() == Some(target.as_bytes())),
        };
        if !is_same {
            let exists = rustix::fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW).is_ok();
            self.add(if exists { PlannedAction::Replace } else { PlannedAction::Fetch }, path.into());
        }
        Ok(())
    }

    fn compare_folder(&mut self, directory: &Opened, folder: BorrowedFd, path: &Path) -> Result<(), Error> {
        let names = folder::names(folder).map_err(|cause| Error::io("read", path)(cause.into()))?;
        let (mut present, mut entries) = (names.into_iter().peekable(), directory.entries());
        let path_of = |name: &[u8]| path.join(OsStr::from_bytes(name));
        while let Some(entry) = self.waiter.wait(entries.next())? {
            let name = &entry.item().name;
            while let Some(extra) = present.next_if(|found| found < name) {
                self.add(PlannedAction::Remove, path_of(&extra));
            }
            match present.next_if_eq(name) {
                Some(_) => self.compare(&entry, folder, name, &path_of(name))?,
                None => self.add(PlannedAction::Fetch, path_of(name)),
            }
        }
        present.for_each(|extra| self.add(PlannedAction::Remove, path_of(&extra)));
        Ok(())
    }

    fn add(&mut self, action: PlannedAction, path: PathBuf) {
        self.changes.push(PlannedChange { action, path });
    }
}
