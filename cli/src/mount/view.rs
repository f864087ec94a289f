//! What a mount shows: prefixes as folders, and in them each name's current version.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use hydra_client::{Client, Error, OpenOptions, Opened};
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::{Kind, TreeError};
use hydra_protocol::{FileName, Namespace, Status};

use crate::target::Place;

pub(super) struct View {
    client: Client,
    options: OpenOptions,
    pub root: Node,
}

/// A file or folder of the mount.
#[derive(Clone)]
pub(super) enum Node {
    /// A prefix. Its entries change as names are published and deleted.
    Prefix(Namespace),
    /// A file or folder of one version. It never changes.
    Inside(Opened),
    /// The root of a mount of a single file: a folder that holds only that file.
    SingleFileFolder(Opened),
    /// An encrypted version that the user has no key to.
    Encrypted(Box<FileInfo>),
}

/// An entry of a folder.
pub(super) struct DirEntry {
    pub name: OsString,
    pub kind: Kind,
    /// The entry's [`Node::version`].
    pub version: u64,
}

impl Node {
    /// The version that this node belongs to, or 0 for a prefix. It tells apart nodes that have had the same name.
    pub fn version(&self) -> u64 {
        match self {
            Self::Prefix(_) => 0,
            Self::Inside(opened) | Self::SingleFileFolder(opened) => opened.file().version,
            Self::Encrypted(file) => file.version,
        }
    }
}

impl View {
    pub fn new(client: Client, options: OpenOptions, top: Place) -> Self {
        let root = match top {
            Place::Prefix(prefix) => Node::Prefix(prefix),
            Place::Inside(opened) if opened.item().kind == Kind::Directory => Node::Inside(*opened),
            Place::Inside(opened) => Node::SingleFileFolder(*opened),
        };
        Self { client, options, root }
    }

    /// Looks `name` up in `folder`. `NAME.v<version>` means that version of NAME. That is the only way to reach a
    /// file whose name is also a prefix of other names.
    pub async fn find(&self, folder: &Node, name: &OsStr) -> Result<Option<Node>, Error> {
        let prefix = match folder {
            Node::Prefix(prefix) => prefix,
            Node::Inside(opened) => {
                return Ok(opened.find(&[name.as_bytes().to_vec().into()]).await?.map(Node::Inside));
            }
            Node::SingleFileFolder(file) => {
                return Ok((file.base() == name.as_bytes()).then(|| Node::Inside(file.clone())));
            }
            Node::Encrypted(_) => return Err(TreeError::Sealed.into()),
        };
        let under = |part: &str| format!("{prefix}/{part}").parse::<FileName>().ok();
        let Some((part, name)) = name.to_str().and_then(|part| Some((part, under(part)?))) else {
            return Ok(None);
        };
        match self.client.is_prefix(&name).await {
            Ok(true) => return Ok(Some(Node::Prefix((&name).into()))),
            // If the policy turns listings off, go on: the name can still be read.
            Err(cause) if cause.status() != Some(Status::Unauthorized) => return Err(cause),
            _ => {}
        }
        let versioned =
            part.rsplit_once(".v").and_then(|(part, version)| Some((under(part)?, version.parse().ok()?)));
        match (self.open(&name, None).await?, versioned) {
            (None, Some((name, version))) => self.open(&name, Some(version)).await,
            (found, _) => Ok(found),
        }
    }

    pub async fn list(&self, folder: &Node) -> Result<Vec<DirEntry>, Error> {
        let (mut listed, version) = (Vec::new(), folder.version());
        let dir_entry = |entry: &Opened| DirEntry {
            name: OsStr::from_bytes(entry.base()).into(),
            kind: entry.item().kind,
            version,
        };
        match folder {
            Node::Prefix(prefix) => {
                for (part, branch) in self.client.branches(prefix).await? {
                    listed.extend(branch.is_prefix.then(|| DirEntry {
                        name: (&part).into(),
                        kind: Kind::Directory,
                        version: 0,
                    }));
                    listed.extend(branch.file.map(|FileInfo { version, directory, .. }| DirEntry {
                        name: if branch.is_prefix { format!("{part}.v{version}") } else { part }.into(),
                        kind: if directory { Kind::Directory } else { Kind::File },
                        version,
                    }));
                }
            }
            Node::Inside(directory) => {
                let mut entries = directory.entries();
                while let Some(entry) = entries.next().await? {
                    listed.push(dir_entry(&entry));
                }
            }
            Node::SingleFileFolder(file) => listed.push(dir_entry(file)),
            Node::Encrypted(_) => return Err(TreeError::Sealed.into()),
        }
        Ok(listed)
    }

    async fn open(&self, name: &FileName, version: Option<u64>) -> Result<Option<Node>, Error> {
        let mut options = self.options.clone();
        options.version = version;
        match self.client.open_version(name, &options).await {
            Ok(opened) => Ok(Some(Node::Inside(opened))),
            Err(Error::Tree(TreeError::Sealed | TreeError::WrongKey)) => {
                Ok(Some(Node::Encrypted(self.client.file(name, version).await?.file.into())))
            }
            Err(unknown) if unknown.is_not_found() => Ok(None),
            Err(cause) => Err(cause),
        }
    }
}
