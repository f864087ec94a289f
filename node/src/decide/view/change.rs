//! Changing the view: by a message, by a page of another node's view, and by forgetting.

use hydra_ndn::Name;
use hydra_protocol::catalogue::{CopyState, Deleter, Entry, Facts, Page, Profile, Vote, Word};
use hydra_protocol::group::{GroupMessage, Holder, Insertion, Record, Usage};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;

use super::GlobalView;
use super::copies::Copy;
use super::slot::{Slot, insert_exactly};
use crate::decide::logs::Vector;

impl GlobalView {
    /// Folds in one message, and returns the versions that it speaks of. A record of an unknown kind changes
    /// nothing, so a node must not pass a message that has one.
    pub fn apply(&mut self, message: &GroupMessage) -> Vec<VersionKey> {
        let GroupMessage { author, sequence, .. } = message;
        let own_word = |state| Word { holder: author.clone(), sequence: *sequence, state };
        let said =
            |key: &VersionKey, state| Entry { words: vec![own_word(state)], ..Entry::new(key.clone()) };
        let profile = |sequence| blank_profile(Position { author: author.clone(), sequence });
        let mut entries = Vec::new();
        for record in &message.records {
            match record {
                Record::Claim(key) => entries.push(said(key, CopyState::Claimed)),
                Record::Store(key) => entries.push(said(key, CopyState::Stored)),
                Record::Release(key) => entries.push(said(key, CopyState::Released)),
                Record::Insert(Insertion { manifest, placed }) => {
                    let claim = |holder: &Holder| Word {
                        holder: holder.clone(),
                        sequence: 0,
                        state: CopyState::Claimed,
                    };
                    entries.push(Entry {
                        facts: Some(Facts::of(manifest)),
                        used: manifest.body().created,
                        words: placed.iter().map(claim).collect(),
                        ..Entry::new(manifest.key())
                    });
                }
                Record::Delete(signed) => {
                    let (deletion, deleter) = (signed.body(), Deleter::of(signed));
                    entries.extend(deletion.versions.iter().map(|id| Entry {
                        deleters: vec![deleter.clone()],
                        ..Entry::new(VersionKey { name: deletion.name.clone(), id: *id })
                    }));
                }
                Record::Use(Usage { key, at }) => {
                    entries.push(Entry { used: *at, ..Entry::new(key.clone()) })
                }
                Record::Unused(Usage { key, at }) => {
                    let votes = vec![Vote { since: *at, node: author.node.clone() }];
                    entries.push(Entry { votes, ..Entry::new(key.clone()) });
                }
                Record::Leave(standing) => {
                    self.merge_profile(&Profile { standing: *standing, ..profile(*sequence) });
                }
                Record::Rebalanced(asked) => {
                    self.merge_profile(&Profile { rebalanced: *asked, ..profile(0) })
                }
                Record::Unknown(..) => {}
            }
        }
        entries.iter().for_each(|entry| self.merge(entry));
        entries.into_iter().map(|entry| entry.key).collect()
    }

    /// Folds in the page that follows `after`. If its sender has read a holder's word on a version
    /// and has neither that word nor the insert, the version was deleted and forgotten there, and goes here too.
    pub fn merge_page(&mut self, after: Option<&VersionKey>, page: &Page) {
        let (seen, end) = (Vector::from(&page.applied[..]), page.entries.last().map(|entry| &entry.key));
        let is_forgotten = |(key, slot): &(VersionKey, &Slot)| {
            let theirs =
                page.entries.binary_search_by(|entry| entry.key.cmp(key)).ok().map(|at| &page.entries[at]);
            let is_lost = |copy: Copy<'_>| {
                let is_as_late = |word: &Word| word.holder == **copy.holder && word.sequence >= copy.sequence;
                (1..=seen.get(copy.holder)).contains(&copy.sequence)
                    && !theirs.is_some_and(|entry| entry.words.iter().any(is_as_late))
            };
            theirs.is_none_or(|entry| entry.facts.is_none()) && slot.copies.iter().any(is_lost)
        };
        let forgotten: Vec<_> = (self.slots_after(after))
            .map(|(name, slot)| (VersionKey { name: name.clone(), id: slot.id }, slot))
            .take_while(|(key, _)| page.last || Some(key) <= end)
            .filter(is_forgotten)
            .map(|(key, _)| key)
            .collect();
        forgotten.iter().for_each(|key| self.forget(key));
        page.profiles.iter().for_each(|profile| self.merge_profile(profile));
        page.entries.iter().for_each(|entry| self.merge(entry));
    }

    /// Removes every trace of a version.
    pub fn forget(&mut self, key: &VersionKey) {
        let Some((name, slots)) = self.files.remove_entry(&key.name) else { return };
        let (gone, kept): (Vec<_>, Vec<_>) = slots.into_iter().partition(|slot| slot.id == key.id);
        for slot in gone {
            self.totals.subtract(&name, &slot);
            self.pool.release(slot.copies);
        }
        self.tombstones.remove(key);
        if !kept.is_empty() {
            self.files.insert(name, kept.into());
        }
    }

    fn merge(&mut self, Entry { key, facts, used, words, deleters, votes }: &Entry) {
        let slots = self.files.entry(key.name.clone()).or_default();
        let place = slots.binary_search_by_key(&key.id, |slot| slot.id).unwrap_or_else(|place| {
            insert_exactly(slots, place, Slot::new(key.id));
            place
        });
        let slot = &mut slots[place];
        self.totals.subtract(&key.name, slot);

        if let Some(facts) = facts {
            let publisher = self.publishers.get(&facts.publisher).cloned().unwrap_or_else(|| {
                let detached = facts.publisher.detach();
                self.publishers.insert(detached.clone());
                detached
            });
            slot.facts = Some(Facts { publisher, ..facts.clone() });
        }
        slot.used = slot.used.max(*used);
        self.pool.merge(&mut slot.copies, words);
        if !deleters.is_empty() || !votes.is_empty() {
            let delete_marks = slot.delete_marks.get_or_insert_default();
            let detach =
                |deleter: &Deleter| Deleter { user: deleter.user.as_ref().map(Name::detach), ..*deleter };
            delete_marks.deleters.extend(deleters.iter().map(detach));
            delete_marks.votes.extend(votes.iter().cloned());
        }

        self.totals.add(&key.name, slot);
        match slot.version() {
            Some(_) => self.tombstones.remove(key),
            None => self.tombstones.insert(key.clone()),
        };
    }

    fn merge_profile(&mut self, heard: &Profile) {
        let known = self.profiles.entry(heard.position.author.clone()).or_insert_with(|| heard.clone());
        if heard.position.sequence >= known.position.sequence.max(1) {
            (known.position.sequence, known.standing) = (heard.position.sequence, heard.standing);
        }
        known.rebalanced = known.rebalanced.max(heard.rebalanced);
    }
}

fn blank_profile(position: Position) -> Profile {
    Profile { position, standing: Default::default(), rebalanced: Default::default() }
}
