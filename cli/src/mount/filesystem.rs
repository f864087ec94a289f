//! Answers the kernel's FUSE requests. Each runs as its own task with a time limit, so a request never waits for
//! another, and never hangs.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, Request,
};
use hydra_client::{Error, Opened};
use hydra_protocol::Status;
use hydra_protocol::tree::{Kind, TreeError};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::read_ahead::ReadAhead;
use super::view::{DirEntry, Node, View};

const TIME_LIMIT: Duration = Duration::from_secs(30);
/// How long the kernel may cache an entry under a prefix, which can change at any time.
const MUTABLE_TTL: Duration = Duration::from_secs(1);
/// How long the kernel may cache anything inside a version, which never changes.
const IMMUTABLE_TTL: Duration = Duration::from_secs(3600);

pub(super) struct HydraFs {
    state: Arc<State>,
    runtime: Handle,
}

struct State {
    view: View,
    inodes: Mutex<HashMap<INodeNo, Inode>>,
    files: Mutex<HashMap<FileHandle, OpenFile>>,
    folders: Mutex<HashMap<FileHandle, Arc<[DirEntry]>>>,
    last_handle: AtomicU64,
    numbering: RandomState,
    mounted_at: SystemTime,
}

struct Inode {
    node: Node,
    /// How many lookups the kernel has yet to forget. The inode is dropped when none is left.
    lookups: u64,
}

struct OpenFile {
    opened: Opened,
    read_ahead: ReadAhead,
}

impl HydraFs {
    pub fn new(view: View) -> Self {
        let inodes = Mutex::new(HashMap::from([(
            INodeNo::ROOT,
            Inode { node: view.root.clone(), lookups: u64::MAX },
        )]));
        let state = State {
            view,
            inodes,
            files: Mutex::default(),
            folders: Mutex::default(),
            last_handle: AtomicU64::default(),
            numbering: RandomState::new(),
            mounted_at: SystemTime::now(),
        };
        Self { state: Arc::new(state), runtime: Handle::current() }
    }
}

/// Runs `work` within the time limit. An error is also printed, because the reading program gets only an errno.
async fn with_time_limit<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Errno> {
    let problem = match tokio::time::timeout(TIME_LIMIT, work).await {
        Ok(Ok(done)) => return Ok(done),
        Ok(Err(Error::Tree(TreeError::Sealed))) => return Err(Errno::EACCES),
        Ok(Err(cause)) if cause.status() == Some(Status::Unauthorized) => return Err(Errno::EACCES),
        Ok(Err(cause)) => cause.to_string(),
        Err(_) => "the federation did not answer in time".into(),
    };
    let _or_nobody_is_reading =
        std::io::Write::write_all(&mut std::io::stderr(), format!("a read failed: {problem}\n").as_bytes());
    Err(Errno::EIO)
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Directory | Kind::Run => FileType::Directory,
    }
}

impl State {
    /// The inode number of a name. Each version has its own, so publishing a new version changes neither an open file
    /// nor what the kernel has cached of it.
    fn number(&self, parent: INodeNo, name: &OsStr, version: u64) -> INodeNo {
        INodeNo(self.numbering.hash_one((parent.0, name, version)) >> 1 | 2)
    }

    fn node(&self, ino: INodeNo) -> Result<Node, Errno> {
        self.inodes.lock().get(&ino).map(|inode| inode.node.clone()).ok_or(Errno::ESTALE)
    }

    fn new_handle(&self) -> FileHandle {
        FileHandle(self.last_handle.fetch_add(1, Ordering::Relaxed))
    }

    fn attributes(&self, ino: INodeNo, node: &Node) -> FileAttr {
        let at = |millis| UNIX_EPOCH + Duration::from_millis(millis);
        let (kind, size, perm, time) = match node {
            Node::Prefix(_) | Node::SingleFileFolder(_) => (Kind::Directory, 0, 0o555, self.mounted_at),
            Node::Encrypted(file) if file.directory => (Kind::Directory, 0, 0, at(file.version)),
            Node::Encrypted(file) => (Kind::File, file.size, 0, at(file.version)),
            Node::Inside(opened) => {
                let (item, time) = (opened.item(), at(opened.modified().0));
                match (item.kind, &item.target) {
                    (Kind::Symlink, Some(target)) => (item.kind, target.len() as u64, 0o777, time),
                    (Kind::File, _) => (item.kind, item.size, 0o444 | u16::from(item.run_bits), time),
                    _ => (item.kind, 0, 0o555, time),
                }
            }
        };
        FileAttr {
            ino,
            size,
            blocks: size.div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: file_type(kind),
            perm,
            // For a folder, 1 tells programs such as `find` that its subfolders are not counted.
            nlink: 1,
            uid: rustix::process::getuid().as_raw(),
            gid: rustix::process::getgid().as_raw(),
            rdev: 0,
            flags: 0,
            blksize: 128 << 10,
        }
    }
}

impl Filesystem for HydraFs {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (state, name) = (self.state.clone(), name.to_owned());
        self.runtime.spawn(async move {
            let find = async {
                let folder = state.node(parent)?;
                let ttl = if matches!(folder, Node::Prefix(_)) { MUTABLE_TTL } else { IMMUTABLE_TTL };
                Ok((with_time_limit(state.view.find(&folder, &name)).await?.ok_or(Errno::ENOENT)?, ttl))
            };
            match find.await {
                Ok((node, ttl)) => {
                    let attributes = state.attributes(state.number(parent, &name, node.version()), &node);
                    state
                        .inodes
                        .lock()
                        .entry(attributes.ino)
                        .or_insert(Inode { node, lookups: 0 })
                        .lookups += 1;
                    reply.entry(&ttl, &attributes, Generation(0));
                }
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        let mut inodes = self.state.inodes.lock();
        if let Some(Inode { lookups: left, .. }) = inodes.get_mut(&ino) {
            *left = left.saturating_sub(lookups);
            if *left == 0 {
                inodes.remove(&ino);
            }
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.state.node(ino) {
            Ok(node) => reply.attr(&IMMUTABLE_TTL, &self.state.attributes(ino, &node)),
            Err(errno) => reply.error(errno),
        }
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.state.node(ino) {
            Ok(Node::Inside(link)) if link.item().kind == Kind::Symlink => {
                reply.data(link.item().target.as_deref().unwrap_or_default())
            }
            _ => reply.error(Errno::EINVAL),
        }
    }

    fn open(&self, _: &Request, ino: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let Ok(Node::Inside(file)) = self.state.node(ino) else { return reply.error(Errno::EACCES) };
        let handle = self.state.new_handle();
        self.state.files.lock().insert(handle, OpenFile { opened: file, read_ahead: ReadAhead::default() });
        reply.opened(handle, FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let (mut files, range) = (self.state.files.lock(), offset..offset.saturating_add(size.into()));
        let streams = files.values().filter(|file| file.read_ahead.is_streaming()).count();
        let Some(open) = files.get_mut(&handle) else { return reply.error(Errno::EBADF) };
        let (file, further) = (open.opened.clone(), open.read_ahead.record_read(range.clone(), streams));
        self.runtime.spawn(async move {
            let read = async {
                match with_time_limit(file.read(range)).await {
                    Ok(bytes) => reply.data(&bytes),
                    Err(errno) => reply.error(errno),
                }
            };
            let _only_the_read_counts =
                tokio::join!(biased; read, file.read_ahead(further.unwrap_or_default()));
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.state.files.lock().remove(&handle);
        reply.ok();
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let state = self.state.clone();
        self.runtime.spawn(async move {
            match async { with_time_limit(state.view.list(&state.node(ino)?)).await }.await {
                Ok(listed) => {
                    let handle = state.new_handle();
                    state.folders.lock().insert(handle, listed.into());
                    reply.opened(handle, FopenFlags::empty());
                }
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn readdir(&self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let Some(listed) = self.state.folders.lock().get(&handle).cloned() else {
            return reply.error(Errno::EBADF);
        };
        for place in offset..listed.len() as u64 + 2 {
            let is_full = match place.checked_sub(2).map(|index| &listed[index as usize]) {
                Some(DirEntry { name, kind, version }) => {
                    reply.add(self.state.number(ino, name, *version), place + 1, file_type(*kind), name)
                }
                None => reply.add(ino, place + 1, FileType::Directory, [".", ".."][place as usize]),
            };
            if is_full {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.state.folders.lock().remove(&handle);
        reply.ok();
    }
}
