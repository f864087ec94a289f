//! Answers the kernel's FUSE requests. Each runs as its own task with a time limit, so a request never waits for
//! another, and never hangs.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyOpen, Request,
};
use hydra_protocol::tree::Kind;
use tokio::runtime::Handle;

use super::node::{Node, Part};
use super::read_ahead::ReadAhead;
use super::state::{IMMUTABLE_TTL, Listing, OpenFile, State, with_time_limit};

pub(super) struct HydraFs {
    state: Arc<State>,
    runtime: Handle,
}

impl HydraFs {
    pub fn new(state: Arc<State>) -> Self {
        Self { state, runtime: Handle::current() }
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(&self, answer: impl FnOnce(Arc<State>) -> F) {
        self.runtime.spawn(answer(self.state.clone()));
    }
}

impl Filesystem for HydraFs {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // A listing then carries the attributes, which spares `ls -l` a lookup for each entry.
        let _or_the_kernel_is_too_old = config.add_capabilities(InitFlags::FUSE_DO_READDIRPLUS);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.spawn(|state| async move {
            match state.look_up(parent, &name).await {
                Ok((attributes, ttl)) => reply.entry(&ttl, &attributes, Generation(0)),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.state.inodes.lock().forget(ino, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.spawn(|state| async move {
            match state.attributes(ino).await {
                Ok(attributes) => reply.attr(&IMMUTABLE_TTL, &attributes),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.state.node(ino) {
            Ok(Node::Inside(Part { opened: link, .. })) if link.item().kind == Kind::Symlink => {
                reply.data(link.item().target.as_deref().unwrap_or_default())
            }
            _ => reply.error(Errno::EINVAL),
        }
    }

    fn open(&self, _: &Request, ino: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.spawn(|state| async move {
            match state.opened(ino).await {
                Ok(Node::Inside(Part { opened, .. })) => {
                    let handle = state.new_handle();
                    state
                        .files
                        .lock()
                        .insert(handle, OpenFile { ino, opened, read_ahead: ReadAhead::default() });
                    reply.opened(handle, FopenFlags::FOPEN_KEEP_CACHE);
                }
                Ok(_) => reply.error(Errno::EACCES),
                Err(errno) => reply.error(errno),
            }
        });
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
        let (file, further) = (
            open.opened.clone(),
            open.read_ahead.record_read(range.clone(), streams, self.state.rate_limit()),
        );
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
        self.spawn(|state| async move {
            match state.open_folder(ino).await {
                Ok(handle) => reply.opened(handle, FopenFlags::empty()),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn readdir(&self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        self.spawn(|state| async move {
            let add = |next, name: &OsStr, attributes: &FileAttr, _| {
                reply.add(attributes.ino, next, attributes.kind, name)
            };
            match state.list(ino, handle, offset, Listing::Names, add).await {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.spawn(|state| async move {
            let add = |next, name: &OsStr, attributes: &FileAttr, ttl: Duration| {
                reply.add(attributes.ino, next, name, &ttl, attributes, Generation(0))
            };
            match state.list(ino, handle, offset, Listing::Lookups, add).await {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.state.folders.lock().remove(&handle);
        reply.ok();
    }
}
