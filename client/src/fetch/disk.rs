//! What the file system under a destination can be relied on for.

use std::fs::{File, TryLockError};
use std::os::fd::AsFd;
use std::path::Path;

/// The magic numbers of file systems that only this machine can write to.
const LOCAL: [u32; 11] = [
    0xef53,      // ext2, ext3 and ext4
    0x5846_5342, // XFS
    0x9123_683e, // Btrfs
    0x2fc1_2fc1, // ZFS
    0xf2f5_2010, // F2FS
    0xca45_1a4e, // bcachefs
    0x0102_1994, // tmpfs
    0x794c_7630, // overlayfs
    0x4d44,      // FAT
    0x2011_bab0, // exFAT
    0x7366_746e, // NTFS
];

/// The magic numbers of file systems that may send a file's bytes, and report a failure, only when it is closed.
const WRITES_ON_CLOSE: [u32; 6] = [
    0x6969,      // NFS
    0xff53_4d42, // CIFS
    0xfe53_4d42, // SMB 2 and 3
    0x5346_414f, // AFS
    0x0102_1997, // 9P
    0x6573_5546, // FUSE
];

fn is_among(kinds: &[u32], open: impl AsFd) -> bool {
    rustix::fs::fstatfs(open).is_ok_and(|found| kinds.contains(&(found.f_type as u32)))
}

/// Whether `path` is on a file system that is known to be local. Others may accept a lock or a rename flag, and
/// then ignore it.
pub(super) fn is_local(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok_and(|found| LOCAL.contains(&(found.f_type as u32)))
}

/// Whether only syncing each file shows that it was written.
pub(super) fn writes_on_close(folder: impl AsFd) -> bool {
    is_among(&WRITES_ON_CLOSE, folder)
}

/// Whether the lock that this process has taken on the file at `path` keeps every other process out.
///
/// No test can show that for a shared file system. With Lustre's `localflock` or NFS's `nolock`, a lock works on
/// this machine and means nothing on the next.
pub(super) fn lock_excludes(path: &Path) -> bool {
    File::options().read(true).write(true).open(path).is_ok_and(|second| {
        is_among(&LOCAL, &second) && matches!(second.try_lock(), Err(TryLockError::WouldBlock))
    })
}
