//! What differs between two versions. A directory whose digest is the same is not read.

use std::cmp::Ordering;

use hydra_protocol::tree::Kind;

use super::{Entries, Opened};
use crate::Error;

/// One file, link or directory that differs. It was added if `before` is `None`, and removed if `after` is
/// `None`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Change {
    /// The item in the older version.
    pub before: Option<Opened>,
    /// The item in the newer version.
    pub after: Option<Opened>,
}

/// The changes between two versions, in depth-first order.
pub struct Changes {
    next: Option<Change>,
    /// For each directory that has been entered, its older and its newer side.
    levels: Vec<[Side; 2]>,
}

struct Side {
    entries: Option<Entries>,
    head: Option<Opened>,
}

impl Opened {
    /// What changed from this to `newer`.
    pub fn changes_to(&self, newer: &Self) -> Changes {
        Changes {
            next: Some(Change { before: Some(self.clone()), after: Some(newer.clone()) }),
            levels: Vec::new(),
        }
    }

    /// Lists this item and everything below it, each as an addition.
    pub fn walk(&self) -> Changes {
        Changes { next: Some(Change { before: None, after: Some(self.clone()) }), levels: Vec::new() }
    }
}

impl Changes {
    /// The next change, or `None` at the end. Pages are fetched as they are needed.
    pub async fn next(&mut self) -> Result<Option<Change>, Error> {
        while let Some(pair) = self.pair().await? {
            let items = [&pair.before, &pair.after].map(|side| side.as_ref().map(Opened::item));
            let [before, after] = items.map(|item| item.map(|item| (item.kind, item.digest, item.run_bits)));
            if before == after {
                continue;
            }
            let are_directories = items.map(|item| item.is_some_and(|item| item.kind == Kind::Directory));
            if are_directories.contains(&true) {
                let side = |opened: &Option<Opened>| Side {
                    entries: opened.as_ref().map(Opened::entries),
                    head: None,
                };
                self.levels.push([side(&pair.before), side(&pair.after)]);
            }
            if are_directories != [true; 2] {
                return Ok(Some(pair));
            }
        }
        Ok(None)
    }

    /// The items that the two versions have under the next name, whether or not they differ.
    async fn pair(&mut self) -> Result<Option<Change>, Error> {
        if let Some(first) = self.next.take() {
            return Ok(Some(first));
        }
        while let Some([older, newer]) = self.levels.last_mut() {
            for side in [&mut *older, &mut *newer] {
                if let (None, Some(entries)) = (&side.head, &mut side.entries) {
                    side.head = entries.next().await?;
                }
            }
            let order = match (&older.head, &newer.head) {
                (Some(older), Some(newer)) => older.item().name.cmp(&newer.item().name),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => {
                    self.levels.pop();
                    continue;
                }
            };
            let (before, after) =
                (older.head.take_if(|_| order.is_le()), newer.head.take_if(|_| order.is_ge()));
            return Ok(Some(Change { before, after }));
        }
        Ok(None)
    }
}
