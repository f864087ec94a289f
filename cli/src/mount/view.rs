//! What a mount shows: prefixes as folders, and in them each name's current version.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use hydra_client::{Client, Error, OpenOptions, Opened};
use hydra_protocol::names::long;
use hydra_protocol::names::lookalike::{Difference, encodings};
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::{Kind, TreeError};
use hydra_protocol::{FileName, Status};

use super::node::{Node, Part};
use crate::target::Place;

pub(super) struct View {
    pub client: Client,
    options: OpenOptions,
    pub root: Node,
}

impl View {
    pub fn new(client: Client, options: OpenOptions, top: Place) -> Self {
        let root = match top {
            Place::Prefix(prefix) => Node::Prefix(prefix),
            Place::Inside(opened) if opened.item().kind == Kind::Directory => Node::top(*opened),
            Place::Inside(opened) => Node::SingleFileFolder(*opened),
        };
        Self { client, options, root }
    }

    /// Looks `name` up in `folder`, which has been opened. `NAME.v<version>` means that version of NAME. That is the
    /// only way to reach a file whose name is also a prefix of other names.
    pub async fn find(&self, folder: &Node, name: &OsStr) -> Result<Option<Node>, Error> {
        let prefix = match folder {
            Node::Prefix(prefix) => prefix,
            Node::Inside(Part { opened, top_len }) => {
                let Some(entry) = opened.find(&[name.as_bytes().to_vec().into()]).await? else {
                    return Ok(None);
                };
                return self.show(entry, *top_len).await.map(Some);
            }
            Node::SingleFileFolder(file) => {
                return Ok((file.base() == name.as_bytes()).then(|| Node::top(file.clone())));
            }
            Node::Listed(_) | Node::Encrypted(_) => return Err(TreeError::Sealed.into()),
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

    /// What to tell the user, if `folder` lacks `name` but has it in another Unicode normalisation. A difference of
    /// case is not looked for, because a user can see it and programs try many names that do not exist.
    pub async fn hint(&self, folder: &Node, name: &OsStr) -> Option<String> {
        for other in encodings(name.to_str()?).into_iter().skip(1) {
            if self.find(folder, other.as_ref()).await.ok()?.is_some() {
                return Some(Difference::Normalisation.hint(&other));
            }
        }
        None
    }

    /// The node for an entry of a folder that has this [`Part::top_len`].
    ///
    /// If only a part of a version is mounted, a link to another part is shown as what it leads to. In a folder that
    /// is shown in this way, that is done only for files, so that the mount has no cycle.
    pub async fn show(&self, entry: Opened, top_len: usize) -> Result<Node, Error> {
        let depth = entry.path().len() - 1 - top_len;
        if top_len > 0 && entry.item().target.as_ref().is_some_and(|target| climbs_above(target, depth)) {
            let is_under_root = matches!(&self.root, Node::Inside(root) if root.top_len == top_len);
            match entry.follow().await {
                Ok(found) if is_under_root || found.item().kind == Kind::File => return Ok(Node::top(found)),
                Ok(_) | Err(Error::NotAFile(_)) => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(Node::Inside(Part { opened: entry, top_len }))
    }

    /// Opens a version that has been listed. Returns `None` if it has been deleted since.
    pub async fn open_listed(&self, listed: &FileInfo) -> Result<Option<Node>, Error> {
        let node = self.open(&listed.name, Some(listed.version)).await?;
        // The kernel has been told the size, and would cut the file short at it.
        if let Some(Node::Inside(Part { opened, .. })) = &node
            && (opened.file().size, opened.file().directory) != (listed.size, listed.directory)
        {
            let why = format_args!("the listing of {} contradicts its manifest", listed.name);
            return Err(Error::Untrusted(Status::BadRequest.because(why)));
        }
        Ok(node)
    }

    async fn open(&self, name: &FileName, version: Option<u64>) -> Result<Option<Node>, Error> {
        let mut options = self.options.clone();
        options.version = version;
        match self.client.open_version(name, &options).await {
            Ok(opened) => Ok(Some(Node::top(opened))),
            Err(Error::Tree(TreeError::Sealed | TreeError::WrongKey)) => {
                Ok(Some(Node::Encrypted(self.client.file(name, version).await?.file.into())))
            }
            Err(unknown) if unknown.is_not_found() => Ok(None),
            Err(cause) => Err(cause),
        }
    }
}

/// Whether a link's target climbs more than `depth` folders above the link's own.
fn climbs_above(target: &[u8], depth: usize) -> bool {
    let step = |depth: usize, part: &[u8]| match part {
        b".." => depth.checked_sub(1),
        b"." => Some(depth),
        _ => Some(depth + 1),
    };
    long::split(target).iter().try_fold(depth, |depth, part| step(depth, part)).is_none()
}
