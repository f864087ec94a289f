//! An open folder. Its entries are fetched as a program reads them, so its size costs no memory.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::Instant;

use hydra_client::{Branch, BranchPages, Entries, Error};
use hydra_protocol::tree::TreeError;
use hydra_protocol::{FileName, Namespace};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::node::{Listed, Node, Part};
use super::view::View;

/// How many entries are kept ready. The kernel takes fewer than this at a time.
const ENTRIES_AHEAD: usize = 256;

/// An entry of a folder.
pub(super) struct DirEntry {
    pub name: OsString,
    pub node: Node,
    /// When a node listed the entry. It is `None` inside a version, where nothing changes.
    pub listed_at: Option<Instant>,
}

pub(super) struct OpenFolder {
    node: Node,
    /// This is `None` at first and after a failure, and the listing then starts from its beginning.
    source: Option<Source>,
    /// The entries from number `first` on. The kernel may ask again for some that it has been given.
    ready: VecDeque<DirEntry>,
    first: u64,
}

enum Source {
    Directory {
        entries: Box<Entries>,
        top_len: usize,
    },
    /// The task fetches the next page while the program reads this one.
    Prefix {
        pages: mpsc::Receiver<Result<Vec<DirEntry>, Error>>,
        _task: AbortOnDropHandle<()>,
    },
    Ended,
}

impl OpenFolder {
    /// `node` must have been opened.
    pub fn new(node: Node) -> Self {
        Self { node, source: None, ready: VecDeque::new(), first: 0 }
    }

    /// Some of the entries from number `from` on. There are none at the end.
    pub async fn entries_from(&mut self, from: u64, view: &View) -> Result<&VecDeque<DirEntry>, Error> {
        // The source is put back only on success, because this future may also be dropped halfway.
        let mut source = match self.source.take().filter(|_| from >= self.first) {
            Some(source) => source,
            None => self.restart(view)?,
        };
        loop {
            let passed = self.ready.len().min((from - self.first) as usize);
            self.ready.drain(..passed);
            self.first += passed as u64;
            match &mut source {
                Source::Directory { entries, top_len } if self.ready.len() < ENTRIES_AHEAD => {
                    match entries.next().await? {
                        Some(entry) => {
                            let name = OsStr::from_bytes(entry.base()).into();
                            self.ready.push_back(DirEntry {
                                name,
                                node: view.show(entry, *top_len).await?,
                                listed_at: None,
                            });
                        }
                        None => source = Source::Ended,
                    }
                }
                Source::Prefix { pages, .. } if self.ready.is_empty() => match pages.recv().await {
                    Some(page) => self.ready.extend(page?),
                    None => source = Source::Ended,
                },
                _ => break,
            }
        }
        self.source = Some(source);
        Ok(&self.ready)
    }

    fn restart(&mut self, view: &View) -> Result<Source, Error> {
        (self.ready, self.first) = (VecDeque::new(), 0);
        match &self.node {
            Node::Inside(Part { opened, top_len }) => {
                Ok(Source::Directory { entries: opened.entries().into(), top_len: *top_len })
            }
            Node::Prefix(prefix) => {
                let (sender, pages) = mpsc::channel(1);
                let task = tokio::spawn(send_pages(view.client.branch_pages(prefix), prefix.clone(), sender));
                Ok(Source::Prefix { pages, _task: AbortOnDropHandle::new(task) })
            }
            Node::SingleFileFolder(file) => {
                let name = OsStr::from_bytes(file.base()).into();
                self.ready.push_back(DirEntry { name, node: Node::top(file.clone()), listed_at: None });
                Ok(Source::Ended)
            }
            Node::Listed(_) | Node::Encrypted(_) => Err(TreeError::Sealed.into()),
        }
    }
}

async fn send_pages(
    mut pages: BranchPages,
    prefix: Namespace,
    sender: mpsc::Sender<Result<Vec<DirEntry>, Error>>,
) {
    // A page is asked for only once there is room for it, so that it is fresh when it is read.
    while let Ok(room) = sender.reserve().await {
        match pages.next().await {
            Ok(Some(page)) => room.send(Ok(page
                .into_iter()
                .flat_map(|(part, branch)| entries_of(&prefix, part, branch))
                .collect())),
            Ok(None) => return,
            Err(cause) => return room.send(Err(cause)),
        }
    }
}

/// A name that is also a prefix has two entries.
pub(super) fn entries_of(
    prefix: &Namespace,
    part: String,
    branch: Branch,
) -> impl Iterator<Item = DirEntry> + use<> {
    let entry = |name: String, node| DirEntry { name: name.into(), node, listed_at: Some(Instant::now()) };
    let below = branch.is_prefix.then(|| format!("{prefix}/{part}").parse::<FileName>().ok()).flatten();
    let folder = below.map(|below| entry(part.clone(), Node::Prefix((&below).into())));
    let file = branch.file.map(|file| {
        let name = if branch.is_prefix { format!("{part}.v{}", file.version) } else { part };
        entry(name, Node::Listed(Listed { file, modified: branch.modified }.into()))
    });
    folder.into_iter().chain(file)
}
