//! What a mount remembers between the kernel's requests, and the steps that those requests share.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::io::Write;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fuser::{Errno, FileAttr, FileHandle, INodeNo, Notifier};
use hydra_client::{Error, Opened};
use hydra_protocol::Status;
use hydra_protocol::tree::TreeError;
use parking_lot::Mutex;

use super::folder::{DirEntry, OpenFolder};
use super::inodes::{EntryName, Inodes};
use super::look_ahead::LookAhead;
use super::node::Node;
use super::read_ahead::ReadAhead;
use super::view::View;
use crate::output::inert;

const TIME_LIMIT: Duration = Duration::from_secs(30);
/// How long the kernel may cache an entry under a prefix, which can change at any time.
const MUTABLE_TTL: Duration = Duration::from_secs(1);
/// How long the kernel may cache anything inside a version, which never changes.
pub(super) const IMMUTABLE_TTL: Duration = Duration::from_secs(3600);
const TRIM_PERIOD: Duration = Duration::from_millis(100);
/// The entries that every folder begins with.
const DOTS: [&str; 2] = [".", ".."];

pub(super) struct State {
    view: View,
    look_ahead: LookAhead,
    pub inodes: Mutex<Inodes>,
    pub files: Mutex<HashMap<FileHandle, OpenFile>>,
    pub folders: Mutex<HashMap<FileHandle, Arc<tokio::sync::Mutex<OpenFolder>>>>,
    last_handle: AtomicU64,
}

pub(super) struct OpenFile {
    pub ino: INodeNo,
    pub opened: Opened,
    pub read_ahead: ReadAhead,
}

/// What the kernel takes a listing for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Listing {
    Names,
    /// Each entry also counts as a lookup.
    Lookups,
}

/// Runs `work` within the time limit. An error is also printed, because the reading program gets only an errno.
pub(super) async fn with_time_limit<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Errno> {
    let problem = match tokio::time::timeout(TIME_LIMIT, work).await {
        Ok(Ok(done)) => return Ok(done),
        Ok(Err(Error::Tree(TreeError::Sealed))) => return Err(Errno::EACCES),
        Ok(Err(cause)) if cause.status() == Some(Status::Unauthorized) => return Err(Errno::EACCES),
        Ok(Err(cause)) => cause.to_string(),
        Err(_) => "the federation did not answer in time".into(),
    };
    tell(format!("a read failed: {problem}"));
    Err(Errno::EIO)
}

/// How long the kernel may cache an entry of a listing.
fn time_to_live(entry: &DirEntry) -> Duration {
    match entry.listed_at {
        _ if entry.node.is_provisional() => Duration::ZERO,
        Some(listed_at) => MUTABLE_TTL.saturating_sub(listed_at.elapsed()),
        None => IMMUTABLE_TTL,
    }
}

fn tell(line: String) {
    let _or_nobody_is_reading = std::io::stderr().write_all((line + "\n").as_bytes());
}

impl State {
    /// The most bytes that the mount may fetch in a second, if there is a limit.
    pub fn rate_limit(&self) -> Option<NonZeroU64> {
        self.view.client.network().pacer().rate()
    }

    pub fn new(view: View) -> Self {
        let inodes = Mutex::new(Inodes::new(view.root.clone()));
        Self {
            view,
            look_ahead: LookAhead::default(),
            inodes,
            files: Mutex::default(),
            folders: Mutex::default(),
            last_handle: AtomicU64::default(),
        }
    }

    pub fn node(&self, ino: INodeNo) -> Result<Node, Errno> {
        self.inodes.lock().node(ino).ok_or(Errno::ESTALE)
    }

    /// Like [`Self::node`], but opens a version that has only been listed. If that version is gone, `ESTALE` makes
    /// the kernel look its name up again.
    pub async fn opened(&self, ino: INodeNo) -> Result<Node, Errno> {
        let listed = match self.node(ino)? {
            Node::Listed(listed) => listed,
            opened => return Ok(opened),
        };
        let opened = with_time_limit(self.view.open_listed(&listed.file)).await?.ok_or(Errno::ESTALE)?;
        self.inodes.lock().set_opened(ino, &opened);
        Ok(opened)
    }

    pub async fn attributes(&self, ino: INodeNo) -> Result<FileAttr, Errno> {
        if self.node(ino)?.is_provisional() {
            self.opened(ino).await?;
        }
        self.inodes.lock().attributes(ino).ok_or(Errno::ESTALE)
    }

    pub fn new_handle(&self) -> FileHandle {
        FileHandle(self.last_handle.fetch_add(1, Ordering::Relaxed))
    }

    /// Returns the attributes of an entry, and how long the kernel may cache it.
    pub async fn look_up(&self, parent: INodeNo, name: &OsStr) -> Result<(FileAttr, Duration), Errno> {
        let folder = self.opened(parent).await?;
        let Some((node, ttl)) = with_time_limit(self.find(&folder, name)).await? else {
            if let Ok(Some(hint)) = tokio::time::timeout(TIME_LIMIT, self.view.hint(&folder, name)).await {
                tell(format!(
                    "a program asked for {}, which does not exist: {hint}",
                    inert(&name.to_string_lossy())
                ));
            }
            return Err(Errno::ENOENT);
        };
        let mut inodes = self.inodes.lock();
        let attributes = inodes.describe(parent, name, &node);
        inodes.remember(parent, name, &node, &attributes);
        inodes.set_opened(attributes.ino, &node);
        Ok((attributes, ttl))
    }

    async fn find(&self, folder: &Node, name: &OsStr) -> Result<Option<(Node, Duration)>, Error> {
        let mut ttl = IMMUTABLE_TTL;
        if let Node::Prefix(prefix) = folder {
            ttl = MUTABLE_TTL;
            if let Some(entry) = self.look_ahead.find(&self.view.client, prefix, name, ttl).await {
                return Ok(Some((entry.node.clone(), time_to_live(&entry))));
            }
        }
        Ok(self.view.find(folder, name).await?.map(|node| (node, ttl)))
    }

    /// Fetches the first entries at once, so that a folder that cannot be listed does not open.
    pub async fn open_folder(&self, ino: INodeNo) -> Result<FileHandle, Errno> {
        let (mut folder, handle) = (OpenFolder::new(self.opened(ino).await?), self.new_handle());
        with_time_limit(folder.entries_from(0, &self.view)).await?;
        self.folders.lock().insert(handle, Arc::new(folder.into()));
        Ok(handle)
    }

    /// Passes a folder's entries from `offset` on to `add`, until that returns true because the reply is full. `add`
    /// gets the offset of the next entry, the name, the attributes, and how long they may be cached.
    pub async fn list(
        &self,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        listing: Listing,
        mut add: impl FnMut(u64, &OsStr, &FileAttr, Duration) -> bool,
    ) -> Result<(), Errno> {
        let folder = self.folders.lock().get(&handle).cloned().ok_or(Errno::EBADF)?;
        let (mut folder, first) = (folder.lock().await, offset.max(DOTS.len() as u64));
        let entries = with_time_limit(folder.entries_from(first - DOTS.len() as u64, &self.view)).await?;
        let mut inodes = self.inodes.lock();
        for place in offset..first {
            let own = inodes.attributes(ino).ok_or(Errno::ESTALE)?;
            if add(place + 1, DOTS[place as usize].as_ref(), &own, Duration::ZERO) {
                return Ok(());
            }
        }
        for (next, entry @ DirEntry { name, node, .. }) in (first + 1..).zip(entries) {
            let attributes = inodes.describe(ino, name, node);
            if add(next, name, &attributes, time_to_live(entry)) {
                break;
            }
            if listing == Listing::Lookups {
                inodes.remember(ino, name, node, &attributes);
            }
        }
        Ok(())
    }

    /// Runs until it is dropped, and asks the kernel to forget files whenever it knows too many.
    pub async fn trim(&self, kernel: Notifier) {
        loop {
            tokio::time::sleep(TRIM_PERIOD).await;
            let open: HashSet<_> = self.files.lock().values().map(|file| file.ino).collect();
            let (surplus, kernel) = (self.inodes.lock().surplus(|ino| open.contains(&ino)), kernel.clone());
            if surplus.is_empty() {
                continue;
            }
            // Each notice waits for any request in its folder, so none may be sent from a task that answers requests.
            let notify = move || {
                for EntryName { parent, name } in surplus {
                    let _or_it_is_forgotten_already = kernel.inval_entry(parent, &name);
                }
            };
            let _or_the_mount_is_ending = tokio::task::spawn_blocking(notify).await;
        }
    }
}
