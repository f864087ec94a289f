//! The global view: what every node's group messages add up to.
//!
//! Each fact is a set that only grows or a value that only its author's later messages replace. So
//! the same messages give the same view in any order and with any repeats, and no clock is read.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use hydra_ndn::Name;
use hydra_protocol::command::Deletion;
use hydra_protocol::group::{GroupMessage, Holder, Insertion, Record, Standing};
use hydra_protocol::manifest::{FileDigest, VersionId, VersionKey};
use hydra_protocol::signed::Signed;
use hydra_protocol::{FileName, Namespace};

/// What a node last said about its copy of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyState {
    /// It is fetching it.
    Claimed,
    /// It has synced it.
    Stored,
    /// It gave up.
    Released,
}

/// The part of a manifest that decisions and listings need.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Facts {
    /// The version's label.
    pub version: u64,
    /// Its generation.
    pub generation: u32,
    /// Its size in bytes.
    pub size: u64,
    /// The digest of the whole file.
    pub sha256: FileDigest,
    /// How many copies are wanted.
    pub copies: u8,
    /// The identity that signed it.
    pub publisher: Name,
}

/// A version that exists: its insert has arrived, and no delete that may remove it has.
#[derive(Clone, Copy, Debug)]
pub struct Version<'a> {
    /// Its id.
    pub id: VersionId,
    /// Its manifest, in short.
    pub facts: &'a Facts,
    copies: &'a [Copy],
}

impl<'a> Version<'a> {
    /// The holders whose copy is in `state`, in the order of their names.
    pub fn holders(&self, state: CopyState) -> impl Iterator<Item = &'a Holder> + use<'a> {
        self.copies.iter().filter(move |copy| copy.state == state).map(|copy| &copy.holder)
    }

    /// What `holder` last said about it.
    pub fn state_at(&self, holder: &Holder) -> Option<CopyState> {
        self.copies.iter().find(|copy| copy.holder == *holder).map(|copy| copy.state)
    }

    /// The greatest is the current version. Among those inserted at once, the id picks the winner.
    fn precedence(&self) -> (u32, VersionId) {
        (self.facts.generation, self.id)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Copy {
    holder: Holder,
    /// The holder's message that set the state; 0 for a claim that a coordinator made for it.
    sequence: u64,
    state: CopyState,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Deleter {
    Admin,
    User(Name),
}

/// All that has been heard of a version, in whatever order. The lists are sorted.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Slot {
    id: VersionId,
    facts: Option<Facts>,
    deleters: Vec<Deleter>,
    copies: Vec<Copy>,
}

impl Slot {
    fn is_deleted(&self) -> bool {
        self.deleters.iter().any(|deleter| match deleter {
            Deleter::Admin => true,
            Deleter::User(user) => self.facts.as_ref().is_some_and(|facts| facts.publisher == *user),
        })
    }

    fn version(&self) -> Option<Version<'_>> {
        let facts = self.facts.as_ref().filter(|_| !self.is_deleted())?;
        Some(Version { id: self.id, facts, copies: &self.copies })
    }
}

/// Every file, its versions and their copies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GlobalView {
    files: BTreeMap<FileName, Vec<Slot>>,
    standings: BTreeMap<Holder, (u64, Standing)>,
    /// One shared copy of each holder's and each publisher's name, however many files mention it.
    holders: BTreeSet<Holder>,
    publishers: BTreeSet<Name>,
}

impl GlobalView {
    /// Folds in one message, and returns the versions that it speaks of.
    pub fn apply(&mut self, message: &GroupMessage) -> Vec<VersionKey> {
        let mut touched = Vec::new();
        let GroupMessage { author, sequence, .. } = message;
        for record in &message.records {
            let (key, state) = match record {
                Record::Claim(key) => (key, CopyState::Claimed),
                Record::Store(key) => (key, CopyState::Stored),
                Record::Release(key) => (key, CopyState::Released),
                Record::Insert(insertion) => {
                    touched.push(self.insert(insertion));
                    continue;
                }
                Record::Delete(deletion) => {
                    touched.extend(self.delete(deletion));
                    continue;
                }
                Record::Leave(standing) => {
                    let known = self.standings.entry(author.clone()).or_default();
                    *known = if *sequence >= known.0 { (*sequence, *standing) } else { *known };
                    continue;
                }
                Record::Unknown(..) => continue,
            };
            self.set_copy(key, author, *sequence, state);
            touched.push(key.clone());
        }
        touched
    }

    /// A file's versions, the current one first.
    pub fn versions(&self, name: &FileName) -> Vec<Version<'_>> {
        let mut versions: Vec<_> =
            self.files.get(name).into_iter().flatten().filter_map(Slot::version).collect();
        versions.sort_by_key(|version| std::cmp::Reverse(version.precedence()));
        versions
    }

    /// One version, if it exists.
    pub fn version(&self, key: &VersionKey) -> Option<Version<'_>> {
        self.slot(key)?.version()
    }

    /// Whether a version has been deleted.
    pub fn is_deleted(&self, key: &VersionKey) -> bool {
        self.slot(key).is_some_and(Slot::is_deleted)
    }

    /// The current version of each file under `prefix` whose name comes after `after`, in order.
    pub fn list<'a>(
        &'a self,
        prefix: &'a Namespace,
        after: Option<&'a FileName>,
    ) -> impl Iterator<Item = (&'a FileName, Version<'a>)> {
        let start = match after.map(FileName::as_str).filter(|after| *after >= prefix.as_str()) {
            Some(after) => Bound::Excluded(after),
            None => Bound::Included(prefix.as_str()),
        };
        let files = self.files.range::<str, _>((start, Bound::Unbounded));
        files.take_while(|(name, _)| name.as_str().starts_with(prefix.as_str())).filter_map(
            |(name, slots)| {
                let current = slots.iter().filter_map(Slot::version).max_by_key(Version::precedence);
                Some((name, current.filter(|_| prefix.contains(name))?))
            },
        )
    }

    /// Every version of every file.
    pub fn all(&self) -> impl Iterator<Item = (&FileName, Version<'_>)> {
        self.files
            .iter()
            .flat_map(|(name, slots)| slots.iter().filter_map(move |slot| Some((name, slot.version()?))))
    }

    /// How far a holder has come in leaving.
    pub fn standing(&self, holder: &Holder) -> Standing {
        self.standings.get(holder).map(|(_, standing)| *standing).unwrap_or_default()
    }

    fn insert(&mut self, Insertion { manifest: signed, placed }: &Insertion) -> VersionKey {
        let (key, manifest) = (signed.key(), signed.body());
        let facts = Facts {
            version: manifest.version,
            generation: manifest.generation,
            size: manifest.size,
            sha256: manifest.sha256,
            copies: manifest.copies,
            publisher: shared(&mut self.publishers, &signed.certificate().identity().detach()),
        };
        self.slot_mut(&key).facts = Some(facts);
        placed.iter().for_each(|holder| self.set_copy(&key, holder, 0, CopyState::Claimed));
        key
    }

    fn delete(&mut self, signed: &Signed<Deletion>) -> Vec<VersionKey> {
        let deletion = signed.body();
        let deleter = match deletion.as_admin {
            true => Deleter::Admin,
            false => Deleter::User(shared(&mut self.publishers, &signed.certificate().identity().detach())),
        };
        let keys: Vec<_> =
            deletion.versions.iter().map(|id| VersionKey { name: deletion.name.clone(), id: *id }).collect();
        for key in &keys {
            let deleters = &mut self.slot_mut(key).deleters;
            if let Err(place) = deleters.binary_search(&deleter) {
                deleters.insert(place, deleter.clone());
            }
        }
        keys
    }

    fn set_copy(&mut self, key: &VersionKey, holder: &Holder, sequence: u64, state: CopyState) {
        let copy = Copy { holder: shared(&mut self.holders, holder), sequence, state };
        let copies = &mut self.slot_mut(key).copies;
        match copies.binary_search_by(|known| known.holder.cmp(holder)) {
            Ok(place) if sequence >= copies[place].sequence => copies[place] = copy,
            Ok(_) => {}
            Err(place) => copies.insert(place, copy),
        }
    }

    fn slot(&self, key: &VersionKey) -> Option<&Slot> {
        let slots = self.files.get(&key.name)?;
        slots.binary_search_by_key(&key.id, |slot| slot.id).ok().map(|place| &slots[place])
    }

    fn slot_mut(&mut self, key: &VersionKey) -> &mut Slot {
        // Most files have one version for ever.
        let slots = self.files.entry(key.name.clone()).or_insert_with(|| Vec::with_capacity(1));
        let place = slots.binary_search_by_key(&key.id, |slot| slot.id).unwrap_or_else(|place| {
            slots.insert(place, Slot { id: key.id, facts: None, deleters: Vec::new(), copies: Vec::new() });
            place
        });
        &mut slots[place]
    }
}

fn shared<T: Ord + Clone>(known: &mut BTreeSet<T>, value: &T) -> T {
    known.get(value).cloned().unwrap_or_else(|| {
        known.insert(value.clone());
        value.clone()
    })
}
