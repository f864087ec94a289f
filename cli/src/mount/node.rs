//! The files and folders of a mount, and their attributes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{FileAttr, FileType, INodeNo};
use hydra_client::Opened;
use hydra_ndn::time::UnixTime;
use hydra_protocol::Namespace;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::Kind;

/// A file or folder of the mount.
#[derive(Clone)]
pub(super) enum Node {
    /// A prefix. Its entries change as names are published and deleted.
    Prefix(Namespace),
    /// A file or folder of one version. It never changes.
    Inside(Part),
    /// The root of a mount of a single file: a folder that holds only that file.
    SingleFileFolder(Opened),
    /// A version that has been listed, and not yet opened.
    Listed(Box<Listed>),
    /// An encrypted version that the user has no key to.
    Encrypted(Box<FileInfo>),
}

#[derive(Clone)]
pub(super) struct Part {
    pub opened: Opened,
    /// The length of the path to the highest folder that the mount shows above this one. The kernel cannot follow a
    /// link that climbs above that folder.
    pub top_len: usize,
}

#[derive(Clone)]
pub(super) struct Listed {
    pub file: FileInfo,
    pub modified: Option<UnixTime>,
}

/// What all of a mount's nodes have in common.
pub(super) struct Defaults {
    uid: u32,
    gid: u32,
    mounted_at: SystemTime,
}

impl Defaults {
    pub fn now() -> Self {
        let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        Self { uid, gid, mounted_at: SystemTime::now() }
    }
}

impl Node {
    /// The highest file or folder that the mount shows of a version.
    pub fn top(opened: Opened) -> Self {
        Self::Inside(Part { top_len: opened.path().len(), opened })
    }

    /// The version that this node belongs to, or 0 for a prefix. It tells apart nodes that have had the same name.
    pub fn version(&self) -> u64 {
        match self {
            Self::Prefix(_) => 0,
            Self::Inside(Part { opened, .. }) | Self::SingleFileFolder(opened) => opened.file().version,
            Self::Listed(listed) => listed.file.version,
            Self::Encrypted(file) => file.version,
        }
    }

    /// Whether the attributes may turn out to be different once the version is opened. A listing does not say whether
    /// the user's secret opens a version, and one from release 0.1.0 has no times.
    pub fn is_provisional(&self) -> bool {
        matches!(self, Self::Listed(listed) if listed.file.encrypted || listed.modified.is_none())
    }

    pub fn attributes(&self, ino: INodeNo, defaults: &Defaults) -> FileAttr {
        let at = |millis| UNIX_EPOCH + Duration::from_millis(millis);
        let (kind, size, perm, time) = match self {
            Self::Prefix(_) => (FileType::Directory, 0, 0o555, defaults.mounted_at),
            Self::SingleFileFolder(file) => (FileType::Directory, 0, 0o555, at(file.modified().0)),
            Self::Encrypted(file) if file.directory => (FileType::Directory, 0, 0, at(file.version)),
            Self::Encrypted(file) => (FileType::RegularFile, file.size, 0, at(file.version)),
            Self::Listed(listed) => {
                let time = at(listed.modified.map_or(listed.file.version, |time| time.0));
                match listed.file.directory {
                    true => (FileType::Directory, 0, 0o555, time),
                    false => (FileType::RegularFile, listed.file.size, 0o444, time),
                }
            }
            Self::Inside(Part { opened, .. }) => {
                let (item, time) = (opened.item(), at(opened.modified().0));
                match (item.kind, &item.target) {
                    (Kind::Symlink, Some(target)) => (FileType::Symlink, target.len() as u64, 0o777, time),
                    (Kind::File, _) => {
                        (FileType::RegularFile, item.size, 0o444 | u16::from(item.run_bits), time)
                    }
                    _ => (FileType::Directory, 0, 0o555, time),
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
            kind,
            perm,
            // For a folder, 1 tells programs such as `find` that its subfolders are not counted.
            nlink: 1,
            uid: defaults.uid,
            gid: defaults.gid,
            rdev: 0,
            flags: 0,
            blksize: 128 << 10,
        }
    }
}
