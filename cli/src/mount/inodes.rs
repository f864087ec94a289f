//! The files and folders that the kernel has been told about, and has not yet forgotten.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, RandomState};

use fuser::{FileAttr, FileType, INodeNo};

use super::node::{Defaults, Node};

/// With more inodes than this, the kernel is asked to forget the oldest files. By itself it forgets only when the
/// machine runs short of memory.
const MAX_INODES: usize = 128 << 10;

pub(super) struct Inodes {
    known: HashMap<INodeNo, Box<Inode>>,
    numbering: RandomState,
    defaults: Defaults,
    /// Counts the times that the kernel has been told about an inode.
    clock: u64,
    /// The `clock` when [`Self::surplus`] last named some.
    last_trim: u64,
}

struct Inode {
    node: Node,
    /// How many lookups the kernel has yet to forget. The inode is dropped when none is left.
    lookups: u64,
    /// This is `None` for a folder, which must stay because a program may be working in it.
    entry: Option<EntryName>,
    told_at: u64,
}

/// A name in a folder.
#[derive(Clone)]
pub(super) struct EntryName {
    pub parent: INodeNo,
    pub name: OsString,
}

impl Inodes {
    pub fn new(root: Node) -> Self {
        let root = Inode { node: root, lookups: u64::MAX, entry: None, told_at: 0 };
        let known = HashMap::from([(INodeNo::ROOT, root.into())]);
        Self { known, numbering: RandomState::new(), defaults: Defaults::now(), clock: 0, last_trim: 0 }
    }

    pub fn node(&self, ino: INodeNo) -> Option<Node> {
        self.known.get(&ino).map(|inode| inode.node.clone())
    }

    pub fn attributes(&self, ino: INodeNo) -> Option<FileAttr> {
        self.known.get(&ino).map(|inode| inode.node.attributes(ino, &self.defaults))
    }

    /// The attributes of an entry, with its inode number. Each version has its own number, so publishing a new version
    /// changes neither an open file nor what the kernel has cached of it.
    pub fn describe(&self, parent: INodeNo, name: &OsStr, node: &Node) -> FileAttr {
        let ino = INodeNo(self.numbering.hash_one((parent.0, name, node.version())) >> 1 | 2);
        let opened = matches!(node, Node::Listed(_)).then(|| self.attributes(ino)).flatten();
        opened.unwrap_or_else(|| node.attributes(ino, &self.defaults))
    }

    /// Counts one lookup of an entry that [`Self::describe`] has described.
    pub fn remember(&mut self, parent: INodeNo, name: &OsStr, node: &Node, attributes: &FileAttr) {
        self.clock += 1;
        let entry =
            || (attributes.kind != FileType::Directory).then(|| EntryName { parent, name: name.into() });
        let new = || Box::new(Inode { node: node.clone(), lookups: 0, entry: entry(), told_at: 0 });
        let inode = self.known.entry(attributes.ino).or_insert_with(new);
        (inode.lookups, inode.told_at) = (inode.lookups + 1, self.clock);
    }

    /// Replaces a version that was only listed by what opening it gave.
    pub fn set_opened(&mut self, ino: INodeNo, opened: &Node) {
        if let Some(inode) = self.known.get_mut(&ino).filter(|inode| matches!(inode.node, Node::Listed(_))) {
            inode.node = opened.clone();
        }
    }

    pub fn forget(&mut self, ino: INodeNo, lookups: u64) {
        if let Some(inode) = self.known.get_mut(&ino) {
            inode.lookups = inode.lookups.saturating_sub(lookups);
            if inode.lookups == 0 {
                self.known.remove(&ino);
            }
        }
    }

    /// The entries that the kernel should forget now, if there are too many. Files that are open are left alone.
    pub fn surplus(&mut self, is_open: impl Fn(INodeNo) -> bool) -> Vec<EntryName> {
        self.surplus_over(MAX_INODES, is_open)
    }

    fn surplus_over(&mut self, limit: usize, is_open: impl Fn(INodeNo) -> bool) -> Vec<EntryName> {
        // An eighth more than the excess goes, so that this search is rare.
        let slack = limit / 8;
        if self.known.len() <= limit || self.clock < self.last_trim + slack as u64 {
            return Vec::new();
        }
        self.last_trim = self.clock;
        let closed = self.known.iter().filter(|(ino, _)| !is_open(**ino));
        let mut files: Vec<_> =
            closed.filter_map(|(_, inode)| Some((inode.told_at, inode.entry.as_ref()?))).collect();
        files.sort_unstable_by_key(|(told_at, _)| *told_at);
        files.into_iter().take(self.known.len() - limit + slack).map(|(_, entry)| entry.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use hydra_protocol::Namespace;

    use super::*;

    #[test]
    fn oldest_closed_files_are_given_up_once_there_are_too_many() {
        let node = Node::Prefix(Namespace::root());
        let (mut inodes, mut numbers) = (Inodes::new(node.clone()), Vec::new());
        for number in 0..18 {
            assert!(inodes.surplus_over(18, |_| false).is_empty());
            let name = OsString::from(number.to_string());
            let kind = if number == 0 { FileType::Directory } else { FileType::RegularFile };
            let attributes = FileAttr { kind, ..inodes.describe(INodeNo::ROOT, &name, &node) };
            inodes.remember(INodeNo::ROOT, &name, &node, &attributes);
            numbers.push(attributes.ino);
        }
        let surplus = inodes.surplus_over(18, |ino| ino == numbers[2]);
        assert_eq!(surplus.iter().map(|entry| &entry.name).collect::<Vec<_>>(), ["1", "3", "4"]);
        inodes.forget(numbers[1], 1);
        assert!(inodes.node(numbers[1]).is_none() && inodes.node(numbers[3]).is_some());
    }
}
