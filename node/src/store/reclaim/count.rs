//! Bringing the reference counts up to date with the view.

use std::collections::HashMap;
use std::io;

use hydra_protocol::atomic_file::folder_of;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::index::Visit;
use hydra_protocol::manifest::VersionId;

use super::marks::{Marks, MarksBuilder};
use super::references::{References, Update};
use super::{Backlog, Needs};
use crate::store::hidden::LostLists;
use crate::store::spans::Spans;
use crate::store::{Store, keys};

/// What the store must keep besides the chunks that have a count.
#[derive(Default)]
pub(super) struct AlsoNeeded {
    /// The manifests and deletions that the view knows of, if the whole view was read.
    pub statements: Option<Marks>,
    /// What the uncountable copies have lost.
    pub lost_lists: LostLists,
    /// The chunks of those copies, as far as they can be told.
    pub chunks: Spans,
}

struct Counter<'a> {
    store: &'a Store,
    references: &'a References,
    update: Update<'a>,
    backlog: &'a mut Backlog,
}

impl Store {
    /// Counts the copies that are new, and subtracts those that are gone. Each chunk that loses its last use becomes a
    /// candidate. After an error the counts are as they were, and the changes that were waiting are lost.
    pub(super) fn count(
        &self,
        needs: &impl Needs,
        references: &References,
        backlog: &mut Backlog,
    ) -> io::Result<AlsoNeeded> {
        let changes = self.take_changes();
        let mut counter = Counter { store: self, references, update: references.update()?, backlog };
        let mut needed = AlsoNeeded::default();
        if changes.is_complete {
            counter.apply(changes.copies)?;
        } else {
            needed.statements = Some(counter.read_view(needs)?);
        }
        // The changes may have come from a view that is being built in place of this one.
        needs.check_entries_were_complete()?;
        counter.retry_uncountable(&mut needed)?;
        counter.update.commit(|chunk| self.add_candidate(chunk, &mut counter.backlog.candidates))?;
        Ok(needed)
    }

    fn add_candidate(&self, chunk: ChunkId, candidates: &mut Spans) -> io::Result<()> {
        self.locate(&keys::chunk(chunk))?.into_iter().for_each(|location| candidates.add(location));
        Ok(())
    }

    /// Visits each index page and chunk of a copy. `lost` hears of a manifest or a page that cannot be read. Returns
    /// whether all could be.
    fn each_chunk(
        &self,
        version: VersionId,
        mut visit: impl FnMut(ChunkId) -> io::Result<()>,
        mut lost: impl FnMut(&[u8]),
    ) -> io::Result<bool> {
        let Some(manifest) = self.manifest(version)? else {
            lost(&keys::manifest(version));
            return Ok(false);
        };
        let (mut walk, mut is_whole) = (manifest.stored_walk(), true);
        while let Some(next) = walk.next() {
            match next {
                Visit::Content(chunk) => visit(chunk.id)?,
                Visit::Page(entry) => {
                    if self.chunk(entry.chunk.id)?.is_none_or(|page| walk.enter(entry, &page).is_err()) {
                        lost(&keys::chunk(entry.chunk.id));
                        is_whole = false;
                    }
                    visit(entry.chunk.id)?;
                }
            }
        }
        Ok(is_whole)
    }
}

impl Counter<'_> {
    fn apply(&mut self, changes: HashMap<VersionId, bool>) -> io::Result<()> {
        for (version, is_kept) in changes {
            if is_kept { self.add(version) } else { self.subtract(version) }?;
        }
        Ok(())
    }

    /// Compares the counted copies with the whole view. It walks only those that differ.
    fn read_view(&mut self, needs: &impl Needs) -> io::Result<Marks> {
        let folder = folder_of(&self.store.packs);
        let (mut statements, mut kept) = (MarksBuilder::new(folder), MarksBuilder::new(folder));
        self.backlog.uncountable.clear();
        for (entry, is_kept) in needs.entries() {
            statements.add(&entry.key.id.0);
            if entry.facts.is_some() || is_kept {
                self.note_if_missing(&keys::manifest(entry.key.id))?;
            }
            for deleter in &entry.deleters {
                statements.add(&deleter.id.0);
                self.note_if_missing(&keys::deletion(deleter.id))?;
            }
            if is_kept {
                kept.add(&entry.key.id.0);
                self.add(entry.key.id)?;
            }
        }
        needs.check_entries_were_complete()?;
        let (counts, mut kept) = (self.references.counts()?, kept.finish());
        for version in counts.copies()? {
            let version = version?;
            if !kept.contains(&version.0)? {
                self.subtract(version)?;
            }
        }
        Ok(statements.finish())
    }

    fn note_if_missing(&mut self, key: &[u8]) -> io::Result<()> {
        if let Some(missing) = &mut self.backlog.missing
            && self.store.locate(key)?.is_none()
        {
            missing.add(key);
        }
        Ok(())
    }

    /// Counts the copies that have been mended, and finds out what the others need.
    fn retry_uncountable(&mut self, needed: &mut AlsoNeeded) -> io::Result<()> {
        std::mem::take(&mut self.backlog.uncountable)
            .into_iter()
            .try_for_each(|version| self.add(version))?;
        for version in &self.backlog.uncountable {
            let protect = |chunk| {
                let key = keys::chunk(chunk);
                match (self.store.locate(&key)?, &mut self.backlog.missing) {
                    (Some(location), _) => needed.chunks.add(location),
                    (None, Some(missing)) => missing.add(&key),
                    (None, None) => {}
                }
                Ok(())
            };
            self.store.each_chunk(*version, protect, |key| needed.lost_lists.add(key))?;
        }
        Ok(())
    }

    fn add(&mut self, version: VersionId) -> io::Result<()> {
        if self.update.has_copy(version)? {
            return Ok(());
        }
        // A copy is counted whole or not at all, so that subtracting it later undoes exactly that.
        if self.store.each_chunk(version, |_| Ok(()), |_| {})? {
            self.set_counted(version, true)
        } else {
            self.backlog.uncountable.insert(version);
            Ok(())
        }
    }

    fn subtract(&mut self, version: VersionId) -> io::Result<()> {
        self.backlog.uncountable.remove(&version);
        if self.update.has_copy(version)? { self.set_counted(version, false) } else { Ok(()) }
    }

    fn set_counted(&mut self, version: VersionId, is_counted: bool) -> io::Result<()> {
        self.update.set_copy(version, is_counted)?;
        let step = |chunk| {
            let unused = |chunk| self.store.add_candidate(chunk, &mut self.backlog.candidates);
            self.update.step(chunk, is_counted.then_some(version), unused)
        };
        match self.store.each_chunk(version, step, |_| {})? {
            true => Ok(()),
            false => Err(self.references.fail("a counted copy has lost the list of its chunks")),
        }
    }
}
