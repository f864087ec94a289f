//! A disk that, as packs do, keeps an unbroken beginning of its unsynced writes through a crash.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use hydra_node::decide::history::{PageKey, RestartPoint};
use hydra_node::decide::restore::Saved;
use hydra_protocol::catalogue::Page;
use hydra_protocol::group::{GroupMessage, Holder};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;

#[derive(Clone)]
pub enum Write {
    /// All of a version's chunks.
    Chunks(VersionKey),
    Message(GroupMessage),
    Page(PageKey, Page),
}

#[derive(Clone, Default)]
pub struct Contents {
    pub chunks: BTreeSet<VersionKey>,
    pub messages: BTreeMap<(Holder, u64), GroupMessage>,
    pages: BTreeMap<PageKey, Page>,
}

impl Contents {
    fn add(&mut self, write: Write) {
        match write {
            Write::Chunks(key) => drop(self.chunks.insert(key)),
            Write::Message(message) => {
                drop(self.messages.insert((message.author.clone(), message.sequence), message))
            }
            Write::Page(key, page) => drop(self.pages.insert(key, page)),
        }
    }
}

#[derive(Default)]
pub struct Disk {
    /// What a read sees.
    pub written: Contents,
    /// What a crash is sure to leave.
    pub synced: Contents,
    unsynced: Vec<Write>,
    pub is_full: bool,
    /// What the folder's label says.
    pub has_whole_view: bool,
    /// Rises with every change.
    pub changes: usize,
}

impl Disk {
    pub fn write(&mut self, write: Write) -> bool {
        if !self.is_full {
            self.written.add(write.clone());
            self.unsynced.push(write);
            self.changes += 1;
        }
        !self.is_full
    }

    pub fn is_synced(&self) -> bool {
        self.unsynced.is_empty()
    }

    pub fn sync(&mut self) {
        self.changes += self.unsynced.len();
        self.unsynced.drain(..).for_each(|write| self.synced.add(write));
    }

    pub fn crash(&mut self, rng: &mut fastrand::Rng) {
        self.unsynced.truncate(rng.usize(..=self.unsynced.len()));
        self.sync();
        self.written = self.synced.clone();
    }

    pub fn reclaim(&mut self, kept: &RestartPoint, needs_chunks: impl Fn(&VersionKey) -> bool) {
        self.sync();
        for contents in [&mut self.written, &mut self.synced] {
            self.changes += contents.chunks.extract_if(.., |key| !needs_chunks(key)).count();
            contents.messages.retain(|(author, sequence), _| *sequence >= kept.floor.get(author));
            contents.pages.retain(|key, _| key.series >= kept.series);
        }
    }
}

impl Saved for Contents {
    type Error = Infallible;

    fn page_keys(&self) -> Result<Vec<PageKey>, Infallible> {
        Ok(self.pages.keys().copied().collect())
    }

    fn page(&self, key: PageKey) -> Result<Option<Page>, Infallible> {
        Ok(self.pages.get(&key).cloned())
    }

    fn log_ends(&self) -> Result<Vec<Position>, Infallible> {
        let ends: BTreeMap<_, _> = self.messages.keys().cloned().collect();
        Ok(ends.into_iter().map(|(author, sequence)| Position { author, sequence }).collect())
    }

    fn messages(
        &self,
        author: &Holder,
        after: u64,
    ) -> impl Iterator<Item = Result<GroupMessage, Infallible>> {
        let range = (author.clone(), after + 1)..=(author.clone(), u64::MAX);
        self.messages.range(range).map(|(_, message)| Ok(message.clone()))
    }
}
