//! Answers the kernel's FUSE requests. Nothing is cached, and `fallocate` is never supported.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD};

use super::inodes::Inodes;
use super::{Flaws, Locks, Pause, RenameFlagSupport};

pub struct Passthrough {
    inodes: Inodes,
    flaws: Flaws,
    pause: Arc<Pause>,
    /// What each open folder held when it was opened.
    listings: Mutex<HashMap<FileHandle, Vec<(OsString, FileType)>>>,
}

fn refuse_if(is_refused: bool, error: rustix::io::Errno) -> io::Result<()> {
    if is_refused { Err(error.into()) } else { Ok(()) }
}

fn answer(reply: ReplyEmpty, outcome: io::Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(cause) => reply.error(cause.into()),
    }
}

impl Passthrough {
    pub fn new(backing: &Path, flaws: Flaws, pause: Arc<Pause>) -> Self {
        Self { inodes: Inodes::new(backing, flaws), flaws, pause, listings: Mutex::default() }
    }

    /// The path of an entry that is about to be changed.
    fn to_change(&self, parent: INodeNo, name: &OsStr) -> PathBuf {
        self.pause.before_change();
        self.inodes.child(parent, name)
    }

    fn answer_entry(&self, reply: ReplyEntry, path: &Path, made: io::Result<()>) {
        match made.and_then(|()| self.inodes.look_up(path)) {
            Ok(attributes) => reply.entry(&Duration::ZERO, &attributes, Generation(0)),
            Err(cause) => reply.error(cause.into()),
        }
    }

    fn answer_attributes(&self, reply: ReplyAttr, ino: INodeNo, changed: io::Result<()>) {
        match changed.and_then(|()| self.inodes.attributes(ino)) {
            Ok(attributes) => reply.attr(&Duration::ZERO, &attributes),
            Err(cause) => reply.error(cause.into()),
        }
    }

    fn writable(&self, ino: INodeNo) -> io::Result<File> {
        File::options().write(true).open(self.inodes.path(ino))
    }
}

// The signatures would take a line for each argument.
#[rustfmt::skip]
impl Filesystem for Passthrough {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        if !matches!(self.flaws.locks, Locks::Local) {
            config.add_capabilities(InitFlags::FUSE_FLOCK_LOCKS).unwrap();
        }
        Ok(())
    }

    fn flock(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, _: i32, _: u32, _: bool, reply: ReplyEmpty) {
        match self.flaws.locks {
            Locks::Fail(error) => reply.error(error),
            Locks::Local | Locks::Lie => reply.ok(),
        }
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.answer_entry(reply, &self.inodes.child(parent, name), Ok(()));
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.inodes.forget(ino, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.answer_attributes(reply, ino, Ok(()));
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>, size: Option<u64>,
        _: Option<TimeOrNow>, modified: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>, _: bool,
        reply: ReplyAttr,
    ) {
        let (path, denied) = (self.inodes.path(ino), rustix::io::Errno::PERM);
        let change = || {
            refuse_if(self.flaws.refuses_modes && mode.or(uid).or(gid).is_some(), denied)?;
            uid.or(gid).map(|_| std::os::unix::fs::chown(&path, uid, gid)).transpose()?;
            mode.map(|mode| fs::set_permissions(&path, Permissions::from_mode(mode))).transpose()?;
            size.map(|size| self.writable(ino)?.set_len(size)).transpose()?;
            let Some(TimeOrNow::SpecificTime(time)) = modified else { return Ok(()) };
            refuse_if(self.flaws.refuses_times, denied)?;
            File::open(&path)?.set_modified(time)
        };
        self.answer_attributes(reply, ino, change());
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        reply.data(&self.inodes.read_link(ino).unwrap());
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let path = self.to_change(parent, name);
        self.answer_entry(reply, &path, DirBuilder::new().mode(mode).create(&path));
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        let path = self.to_change(parent, name);
        self.answer_entry(reply, &path, std::os::unix::fs::symlink(target, &path));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let path = self.to_change(parent, name);
        let link = |()| Ok(rustix::fs::linkat(CWD, self.inodes.path(ino), CWD, &path, AtFlags::SYMLINK_FOLLOW)?);
        self.answer_entry(reply, &path, refuse_if(self.flaws.has_no_hard_links, rustix::io::Errno::PERM).and_then(link));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer(reply, fs::remove_file(self.to_change(parent, name)));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer(reply, fs::remove_dir(self.to_change(parent, name)));
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr, flags: RenameFlags,
        _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (from, to) = (self.to_change(parent, name), self.inodes.child(new_parent, new_name));
        let flags = match self.flaws.rename_flags {
            RenameFlagSupport::Refused if !flags.is_empty() => return reply.error(Errno::EINVAL),
            RenameFlagSupport::Works => rustix::fs::RenameFlags::from_bits_retain(flags.bits()),
            _ => rustix::fs::RenameFlags::empty(),
        };
        answer(reply, rustix::fs::renameat_with(CWD, from, CWD, to, flags).map_err(Into::into));
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, flags: i32, _: bool, _: Owner,
        reply: ReplyCreate,
    ) {
        let (path, is_new) = (self.to_change(parent, name), flags as u32 & rustix::fs::OFlags::EXCL.bits() != 0);
        let made = File::options().append(true).create(true).create_new(is_new).mode(mode).open(&path);
        match made.and_then(|_| self.inodes.look_up(&path)) {
            Ok(found) => reply.created(&Duration::ZERO, &found, Generation(0), FileHandle(0), FopenFlags::FOPEN_DIRECT_IO),
            Err(cause) => reply.error(cause.into()),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags, _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; size as usize];
        let count = File::open(self.inodes.path(ino)).unwrap().read_at(&mut bytes, offset).unwrap();
        reply.data(&bytes[..count]);
    }

    fn write(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, bytes: &[u8], _: WriteFlags, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        self.pause.before_change();
        self.writable(ino).unwrap().write_all_at(bytes, offset).unwrap();
        reply.written(bytes.len() as u32);
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let entry = |entry: fs::DirEntry| Some((entry.file_name(), FileType::from_std(entry.file_type().ok()?)?));
        let listing = fs::read_dir(self.inodes.path(ino)).into_iter().flatten().flatten().filter_map(entry);
        let handle = FileHandle(fastrand::u64(..));
        self.listings.lock().insert(handle, listing.collect());
        reply.opened(handle, FopenFlags::empty());
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        for ((name, kind), next) in self.listings.lock()[&handle].iter().zip(1..).skip(offset as usize) {
            if reply.add(INodeNo(u64::MAX), next, *kind, name) {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.lock().remove(&handle);
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, refuse_if(self.flaws.refuses_folder_syncs, rustix::io::Errno::INVAL));
    }

    fn setxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, value: &[u8], _: i32, _: u32, reply: ReplyEmpty) {
        let set = |()| Ok(rustix::fs::setxattr(self.inodes.path(ino), name, value, rustix::fs::XattrFlags::empty())?);
        answer(reply, refuse_if(self.flaws.has_no_extended_attributes, rustix::io::Errno::NOTSUP).and_then(set));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let mut value = vec![0; size as usize];
        match rustix::fs::getxattr(self.inodes.path(ino), name, &mut value) {
            _ if self.flaws.has_no_extended_attributes => reply.error(Errno::EOPNOTSUPP),
            Ok(len) if size == 0 => reply.size(len as u32),
            Ok(len) => reply.data(&value[..len]),
            Err(cause) => reply.error(io::Error::from(cause).into()),
        }
    }
}
