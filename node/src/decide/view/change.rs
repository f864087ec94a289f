//! Changing the view, wherever it is kept: by a message, by a page of another node's view, and by forgetting.

use std::collections::{BTreeMap, btree_map};
use std::sync::Arc;

use hydra_protocol::Namespace;
use hydra_protocol::catalogue::{CopyState, Page, Profile, VersionEntry};
use hydra_protocol::extent::{ExtentName, ExtentSet};
use hydra_protocol::group::{GroupMessage, Holder};
use hydra_protocol::manifest::VersionKey;

use super::extents::{Extents, Owners, SetCursor};
use super::merge::{content_of, merge_entry, was_forgotten};
use super::read::{Selection, Start, View, ViewError};
use super::summary::{Sum, Summary};
use super::version::EntryState;
use crate::vector::Vector;

/// A page can remove any number of entries. They are removed this many at a time, to bound the memory used.
const FORGOTTEN_PER_COMMIT: usize = 1024;

/// One entry before and after a change. `None` means that the view has no such entry.
#[derive(Debug)]
pub struct Change {
    pub before: Option<Arc<VersionEntry>>,
    pub after: Option<Arc<VersionEntry>>,
}

/// Changes that take effect together.
#[derive(Debug, Default)]
pub struct Changes {
    entries: BTreeMap<VersionKey, Change>,
    profiles: Vec<Profile>,
    metered: Option<BTreeMap<Namespace, Sum>>,
}

impl Changes {
    /// Brings `summary` up to date, and returns the entries that the caller must store or remove.
    pub fn apply_to(self, summary: &mut Summary) -> impl Iterator<Item = (VersionKey, Change)> + use<> {
        for Change { before, after } in self.entries.values() {
            before.iter().for_each(|entry| summary.subtract(entry));
            after.iter().for_each(|entry| summary.add(entry));
        }
        self.profiles.iter().for_each(|profile| summary.add_profile(profile));
        if let Some(metered) = self.metered {
            summary.metered = metered;
        }
        self.entries.into_iter()
    }

    fn merging(view: &impl View, heard: &[VersionEntry], profiles: Vec<Profile>) -> Result<Self, ViewError> {
        view.failure().map_or(Ok(()), Err)?;
        let mut entries = BTreeMap::new();
        for entry in heard {
            let change = match entries.entry(entry.key.clone()) {
                btree_map::Entry::Occupied(change) => change.into_mut(),
                btree_map::Entry::Vacant(place) => {
                    let before = view.entry(&entry.key)?;
                    place.insert(Change { after: before.clone(), before })
                }
            };
            let known = change.after.get_or_insert_with(|| Arc::new(VersionEntry::new(entry.key.clone())));
            merge_entry(Arc::make_mut(known), entry);
        }
        for (key, Change { before, after }) in &mut entries {
            let Some((extent, after)) = ExtentName::of(&key.name).zip(after.as_mut()) else { continue };
            // Only the arrival of its manifest can change an extent's mark here.
            Arc::make_mut(after).used = match before.as_ref().filter(|before| before.facts.is_some()) {
                Some(before) => before.used,
                None => Owners::of(view, &extent.set)?.mark_for(after),
            };
        }
        entries.retain(|_, change| change.before != change.after);
        Ok(Self { entries, profiles, metered: None })
    }

    /// The extents of the spread versions that begin or cease to exist.
    fn affected_sets(&self) -> Vec<ExtentSet> {
        let set_of = |entry: &Option<Arc<VersionEntry>>| {
            let entry = entry.as_ref()?;
            Some(Extents::of(&entry.key, entry.version()?.facts)?.set)
        };
        self.entries.values().filter_map(|change| set_of(&change.before).xor(set_of(&change.after))).collect()
    }
}

/// A view that can be changed. It has one writer, so nothing changes between a read and the next commit.
pub trait ViewMut: View + Sized {
    /// Makes all of `changes` visible at once.
    fn commit(&mut self, changes: Changes);

    /// Commits `changes`, and then marks the extents of each version that they bring or remove. `changed` is given
    /// the keys of those extents.
    fn commit_with_extents(
        &mut self,
        changes: Changes,
        mut changed: impl FnMut(VersionKey),
    ) -> Result<(), ViewError> {
        let sets = changes.affected_sets();
        self.commit(changes);
        for set in sets {
            let (owners, mut cursor) = (Owners::of(self, &set)?, SetCursor::new(&set, 0));
            while let Some(batch) = cursor.next_batch(self)? {
                let mut marked = Changes::default();
                for before in batch {
                    let used = owners.mark_for(&before);
                    if used != before.used {
                        changed(before.key.clone());
                        let after = Some(Arc::new(VersionEntry { used, ..VersionEntry::clone(&before) }));
                        marked.entries.insert(before.key.clone(), Change { before: Some(before), after });
                    }
                }
                self.commit(marked);
            }
        }
        Ok(())
    }

    /// Folds in one message, and returns the keys that it mentions. After an error the view has failed.
    fn apply(&mut self, message: &GroupMessage) -> Result<Vec<VersionKey>, ViewError> {
        self.apply_with_extents(message, drop)
    }

    /// Like [`Self::apply`]. `changed` is given each extent that the message changes without mentioning it.
    fn apply_with_extents(
        &mut self,
        message: &GroupMessage,
        changed: impl FnMut(VersionKey),
    ) -> Result<Vec<VersionKey>, ViewError> {
        let (entries, profiles) = content_of(message);
        self.commit_with_extents(Changes::merging(self, &entries, profiles)?, changed)?;
        Ok(entries.into_iter().map(|entry| entry.key).collect())
    }

    /// Folds in the page that follows `after`, and removes the versions in its range that its sender has
    /// deleted and forgotten.
    fn merge_page(&mut self, after: Option<&VersionKey>, page: &Page) -> Result<(), ViewError> {
        self.merge_page_at(None, after, page)
    }

    /// Like [`Self::merge_page`], in the view of the node `me`. That node keeps its own copy of a forgotten extent until
    /// it has logged Release, because a node that has not forgotten the extent waits for that.
    fn merge_page_at(
        &mut self,
        me: Option<&Holder>,
        after: Option<&VersionKey>,
        page: &Page,
    ) -> Result<(), ViewError> {
        let (seen, end) = (Vector::from(&page.applied[..]), page.entries.last().map(|entry| &entry.key));
        let is_beyond = |ours: &Arc<VersionEntry>| !page.last && Some(&ours.key) > end;
        let is_kept = |ours: &Arc<VersionEntry>| {
            let theirs = page.entries.binary_search_by(|entry| entry.key.cmp(&ours.key)).ok();
            !was_forgotten(ours, theirs.map(|place| &page.entries[place]), &seen)
        };
        let mut after = after.cloned();
        loop {
            let forgotten: Vec<_> = (self.scan(Selection::All, Start::after(after.as_ref())))
                .take_while(|ours| !ours.as_ref().is_ok_and(is_beyond))
                .filter(|ours| !ours.as_ref().is_ok_and(is_kept))
                .take(FORGOTTEN_PER_COMMIT)
                .collect::<Result<_, _>>()?;
            after = forgotten.get(FORGOTTEN_PER_COMMIT - 1).map(|entry| entry.key.clone());
            let own: Vec<_> = forgotten.iter().filter_map(|entry| own_copy_of_extent(entry, me?)).collect();
            self.forget(forgotten);
            self.commit(Changes::merging(self, &own, Vec::new())?);
            if after.is_none() {
                break;
            }
        }
        self.commit_with_extents(Changes::merging(self, &page.entries, page.profiles.clone())?, drop)
    }

    /// Removes every trace of `entries`, which must have been read since the last change.
    fn forget(&mut self, entries: impl IntoIterator<Item = Arc<VersionEntry>>) {
        let removal =
            |entry: Arc<VersionEntry>| (entry.key.clone(), Change { before: Some(entry), after: None });
        let changes = Changes { entries: entries.into_iter().map(removal).collect(), ..Changes::default() };
        let _kept_as_failure = self.commit_with_extents(changes, drop);
    }

    /// Keeps totals for exactly these namespaces from now on. It scans each one that is new.
    fn meter<'a>(&mut self, namespaces: impl IntoIterator<Item = &'a Namespace>) -> Result<(), ViewError> {
        let mut metered = BTreeMap::new();
        for namespace in namespaces {
            let known = self.summary().metered.get(namespace).copied();
            let mut sum = known.unwrap_or_default();
            if known.is_none() {
                for version in self.versions_under(namespace, None) {
                    sum.add(Sum::of(&version?.as_version()));
                }
            }
            metered.insert(namespace.clone(), sum);
        }
        self.commit(Changes { metered: Some(metered), ..Changes::default() });
        Ok(())
    }
}

/// If `me` stores this extent, its entry without what the other holders have said.
fn own_copy_of_extent(entry: &VersionEntry, me: &Holder) -> Option<VersionEntry> {
    let own = entry.words.iter().find(|copy| copy.holder == *me && copy.state == CopyState::Stored)?;
    entry.key.name.is_of_extent().then(|| VersionEntry { words: vec![own.clone()], ..entry.clone() })
}
