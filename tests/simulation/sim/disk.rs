//! A disk that behaves as the packs do: a crash keeps an unbroken beginning of the unsynced writes, and after a
//! failed sync nothing more is written until the node restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use hydra_node::decide::history::{PageKey, RestartPoint};
use hydra_node::decide::restore::Saved;
use hydra_protocol::catalogue::Page;
use hydra_protocol::group::{GroupMessage, Holder, Record};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;
use hydra_protocol::{Refusal, Status};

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
    /// The key is the author and the sequence number.
    pub messages: BTreeMap<(Holder, u64), GroupMessage>,
    /// A message that the index lists and that cannot be read. Only the checks may look inside it.
    pub damaged: Option<GroupMessage>,
    pages: BTreeMap<PageKey, Page>,
}

impl Contents {
    /// Whether a message is here, or a checkpoint or snapshot that stands for it.
    pub fn covers(&self, position: &Position) -> bool {
        let stands_for_it =
            |floor: &Position| floor.author == position.author && floor.sequence >= position.sequence;
        self.messages.contains_key(&(position.author.clone(), position.sequence))
            || self.pages.values().flat_map(|page| &page.floor).any(stands_for_it)
    }

    /// Whether a version's Insert is here, or a page of a checkpoint or snapshot that stands for it.
    pub fn has_insert(&self, key: &VersionKey) -> bool {
        let is_it = |record: &Record| {
            let Record::Insert(insertion) = record else { return false };
            insertion.manifest.body().name == key.name && insertion.manifest.key() == *key
        };
        let mut entries = self.pages.values().flat_map(|page| &page.entries);
        entries.any(|entry| entry.key == *key && entry.facts.is_some())
            || self.messages.values().chain(&self.damaged).flat_map(|message| &message.records).any(is_it)
    }

    fn add(&mut self, write: Write) {
        match write {
            Write::Chunks(key) => drop(self.chunks.insert(key)),
            Write::Message(message) => {
                self.damaged.take_if(|damaged| key_of(damaged) == key_of(&message));
                self.messages.insert(key_of(&message), message);
            }
            Write::Page(key, page) => drop(self.pages.insert(key, page)),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Sound,
    FailsNextSync,
    Failed,
}

#[derive(Default)]
pub struct Disk {
    /// What a read sees.
    pub written: Contents,
    /// What a crash is sure to leave.
    pub synced: Contents,
    unsynced: Vec<Write>,
    pub is_full: bool,
    pub health: Health,
    /// What the folder's label says.
    pub has_whole_view: bool,
    /// Rises with every change.
    pub changes: usize,
}

impl Disk {
    pub fn write(&mut self, write: Write) -> Result<(), Refusal> {
        self.check_takes_writes()?;
        self.written.add(write.clone());
        self.unsynced.push(write);
        self.changes += 1;
        Ok(())
    }

    pub fn check_takes_writes(&self) -> Result<(), Refusal> {
        match self.is_full || self.health == Health::Failed {
            true => Err(Status::ResourceLimit.because("the disk takes no writes")),
            false => Ok(()),
        }
    }

    pub fn is_synced(&self) -> bool {
        self.unsynced.is_empty()
    }

    /// The writes of a sync that fails may still be found after a restart.
    pub fn sync(&mut self) -> Result<(), Refusal> {
        if self.health == Health::FailsNextSync && !self.is_synced() {
            self.health = Health::Failed;
        }
        if self.health == Health::Failed {
            return Err(Status::UnknownError.because("the disk failed a sync"));
        }
        self.keep_unsynced();
        Ok(())
    }

    pub fn crash(&mut self, rng: &mut fastrand::Rng) {
        self.unsynced.truncate(rng.usize(..=self.unsynced.len()));
        self.keep_unsynced();
        (self.written, self.health) = (self.synced.clone(), Health::Sound);
    }

    /// Makes a message unreadable, while the node is down.
    pub fn damage(&mut self, position: &Position) {
        self.synced.damaged = self.synced.messages.remove(&(position.author.clone(), position.sequence));
        self.written = self.synced.clone();
    }

    /// Frees the chunks that are not `needed`, and the messages and pages from before `restart_point`. Sync first.
    /// Returns how many versions lost their chunks.
    pub fn sweep(&mut self, needed: &BTreeSet<VersionKey>, restart_point: Option<&RestartPoint>) -> usize {
        let before = self.synced.chunks.len();
        for contents in [&mut self.written, &mut self.synced] {
            contents.chunks.retain(|key| needed.contains(key));
            let Some(RestartPoint { series, floor }) = restart_point else { continue };
            contents.messages.retain(|(author, sequence), _| *sequence >= floor.get(author));
            contents.damaged.take_if(|message| message.sequence <= floor.get(&message.author));
            contents.pages.retain(|key, _| key.series >= *series);
        }
        let freed = before - self.synced.chunks.len();
        self.changes += freed;
        freed
    }

    fn keep_unsynced(&mut self) {
        self.changes += self.unsynced.len();
        self.unsynced.drain(..).for_each(|write| self.synced.add(write));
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
        let listed: BTreeSet<_> = self.messages.values().chain(&self.damaged).map(key_of).collect();
        let ends: BTreeMap<_, _> = listed.into_iter().collect();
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

fn key_of(message: &GroupMessage) -> (Holder, u64) {
    (message.author.clone(), message.sequence)
}
