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
    /// It changes as names are published.
    Prefix(Namespace),
    /// It never changes.
    Inside(Opened),
    /// The folder around a single file that was mounted.
    Around(Opened),
    /// An encrypted version that the user has no key to.
    Sealed(Box<FileInfo>),
}

/// An entry of a folder.
pub(super) struct Listed {
    pub name: OsString,
    pub kind: Kind,
    /// As [`Node::version`].
    pub version: u64,
}

impl Node {
    /// What tells it from whatever else has had its name.
    pub fn version(&self) -> u64 {
        match self {
            Self::Prefix(_) => 0,
            Self::Inside(opened) | Self::Around(opened) => opened.file().version,
            Self::Sealed(file) => file.version,
        }
    }
}

impl View {
    pub fn new(client: Client, options: OpenOptions, top: Place) -> Self {
        let root = match top {
            Place::Prefix(prefix) => Node::Prefix(prefix),
            Place::Inside(opened) if opened.item().kind == Kind::Directory => Node::Inside(*opened),
            Place::Inside(opened) => Node::Around(*opened),
        };
        Self { client, options, root }
    }

    /// `NAME.v<version>` is that version of a name, which is how one that is also a prefix is reached.
    pub async fn find(&self, folder: &Node, name: &OsStr) -> Result<Option<Node>, Error> {
        let prefix = match folder {
            Node::Prefix(prefix) => prefix,
            Node::Inside(opened) => {
                return Ok(opened.find(&[name.as_bytes().to_vec().into()]).await?.map(Node::Inside));
            }
            Node::Around(file) => {
                return Ok((file.base() == name.as_bytes()).then(|| Node::Inside(file.clone())));
            }
            Node::Sealed(_) => return Err(TreeError::Sealed.into()),
        };
        let under = |part: &str| format!("{prefix}/{part}").parse::<FileName>().ok();
        let Some((part, name)) = name.to_str().and_then(|part| Some((part, under(part)?))) else {
            return Ok(None);
        };
        match self.client.is_prefix(&name).await {
            Ok(true) => return Ok(Some(Node::Prefix((&name).into()))),
            // With listings turned off, a name can still be read.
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

    pub async fn list(&self, folder: &Node) -> Result<Vec<Listed>, Error> {
        let (mut listed, version) = (Vec::new(), folder.version());
        let of = |entry: &Opened| Listed {
            name: OsStr::from_bytes(entry.base()).into(),
            kind: entry.item().kind,
            version,
        };
        match folder {
            Node::Prefix(prefix) => {
                for (part, branch) in self.client.branches(prefix).await? {
                    listed.extend(branch.is_prefix.then(|| Listed {
                        name: (&part).into(),
                        kind: Kind::Directory,
                        version: 0,
                    }));
                    listed.extend(branch.file.map(|FileInfo { version, directory, .. }| Listed {
                        name: if branch.is_prefix { format!("{part}.v{version}") } else { part }.into(),
                        kind: if directory { Kind::Directory } else { Kind::File },
                        version,
                    }));
                }
            }
            Node::Inside(directory) => {
                let mut entries = directory.entries();
                while let Some(entry) = entries.next().await? {
                    listed.push(of(&entry));
                }
            }
            Node::Around(file) => listed.push(of(file)),
            Node::Sealed(_) => return Err(TreeError::Sealed.into()),
        }
        Ok(listed)
    }

    async fn open(&self, name: &FileName, version: Option<u64>) -> Result<Option<Node>, Error> {
        let mut options = self.options.clone();
        options.version = version;
        match self.client.open_version(name, &options).await {
            Ok(opened) => Ok(Some(Node::Inside(opened))),
            Err(Error::Tree(TreeError::Sealed | TreeError::WrongKey)) => {
                Ok(Some(Node::Sealed(self.client.file(name, version).await?.file.into())))
            }
            Err(unknown) if unknown.is_not_found() => Ok(None),
            Err(cause) => Err(cause),
        }
    }
}
