//! The time, the permissions and the group of a local copy. A file system may refuse to set any of them, and
//! that does not fail a fetch.

use std::fs::File;
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{Gid, Mode, XattrFlags};

use crate::Opened;

/// The extended attributes that hold a folder's access control lists.
const ACLS: [&str; 3] = ["system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl"];
/// Linux's limit for an extended attribute.
const MAX_ACL_BYTES: usize = 64 << 10;

/// The modification time that a local copy of `file` gets.
pub(crate) fn time_of(file: &Opened) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(file.modified().0)
}

/// Gives `file` this modification time, unless it has it already. Returns whether that worked. The access time
/// stays, so a purge of unused files does not take a new copy for an old one.
pub(crate) fn correct_time(file: &File, time: SystemTime) -> bool {
    file.metadata().and_then(|found| found.modified()).is_ok_and(|found| found == time)
        || file.set_modified(time).is_ok()
}

/// The widest permissions that the replacement of `older` may have, so that it is readable by nobody new.
pub(super) fn permitted(older: impl AsFd) -> Mode {
    let mode = rustix::fs::fstat(older).map_or(0, |found| found.st_mode);
    Mode::from_raw_mode(0o700 | mode & 0o077 | (mode & 0o044) >> 2)
}

/// The mode with which a copy of `file` is created. The umask or a default ACL then narrows it.
pub(super) fn mode_of(file: &Opened) -> Mode {
    Mode::from_raw_mode(0o666 | u32::from(file.item().run_bits))
}

/// Gives a file that an earlier fetch created no more than `mode`, and the execute bits of `mode` for its readers.
pub(super) fn correct_mode(file: &File, mode: Mode) {
    let Ok(found) = rustix::fs::fstat(file).map(|found| found.st_mode & 0o777) else { return };
    let wanted = (found | (found & 0o444) >> 2) & mode.bits();
    if wanted != found {
        let _ = rustix::fs::fchmod(file, Mode::from_raw_mode(wanted));
    }
}

/// Gives the empty folder `new` the group, the mode and the ACLs of `replaced`. What is then created in it
/// inherits what it would have inherited there.
pub(super) fn inherit(new: impl AsFd, replaced: impl AsFd) {
    let Ok(found) = rustix::fs::fstat(&replaced) else { return };
    let _ = rustix::fs::fchown(&new, None, Some(Gid::from_raw(found.st_gid)));
    let mut acl = vec![0; MAX_ACL_BYTES];
    for name in ACLS {
        let _ = match rustix::fs::fgetxattr(&replaced, name, &mut acl) {
            Ok(len) => rustix::fs::fsetxattr(&new, name, &acl[..len], XattrFlags::empty()),
            Err(rustix::io::Errno::NODATA) => rustix::fs::fremovexattr(&new, name),
            Err(unsupported) => Err(unsupported),
        };
    }
    let _ = rustix::fs::fchmod(&new, Mode::from_raw_mode(found.st_mode | 0o700));
}
