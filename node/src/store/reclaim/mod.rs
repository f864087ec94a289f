//! Giving space back, at a cost that follows what has changed and not what is stored.
//!
//! A pass has three steps. `count` brings the reference counts up to date with the copies that the view has gained or
//! lost. `sweep` removes from the index the chunks that have no count. `rewrite` empties the packs that are worth it.
//!
//! **A chunk that is needed has a count or a pin.** A writer pins a chunk until the view has its version, and the view
//! reports that change at once. A pass first forgets the pins of the writers that have ended, and only then takes the
//! changes. So it counts every version whose pins it has forgotten.
//!
//! **A chunk that has no count is a candidate,** unless a scan of the whole index is due. It becomes one when it is
//! written or loses its last use, so the sweep looks nowhere else.
//!
//! Removal goes in the reverse order of writing. The message that frees a record is synced before
//! its index entry goes, and the index is synced before a pack does.
//!
//! Some packs must stay while damage is unmended. See `damage` for packs with unreadable records, and `hidden` for
//! packs that may hold chunks of a copy whose manifest or index page is lost.

mod changes;
mod count;
mod marks;
mod references;
mod rewrite;
mod sweep;

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

pub(super) use changes::Changes;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::manifest::VersionId;
pub(super) use references::References;
use references::User;
use rewrite::{PackSizes, Rewrite};
use sweep::ChunkSweep;

use super::Store;
use super::damage::Missing;
use super::spans::Spans;
use crate::saved::RestartPoint;

/// Within the index's folder, so that whatever replaces the index also removes the counts.
pub(super) const REFERENCES_FOLDER: &str = "references";

/// What the global view needs of the store.
pub trait Needs {
    /// Every entry, with whether this node keeps its chunks.
    fn entries(&self) -> impl Iterator<Item = (VersionEntry, bool)>;

    /// Fails if [`Self::entries`] has ended early because the view could not be read. Nothing is swept then.
    fn check_entries_were_complete(&self) -> io::Result<()> {
        Ok(())
    }

    /// The checkpoint that a restart needs. It is `None` while that checkpoint has entries which the view has
    /// dropped.
    fn kept(&self) -> Option<RestartPoint>;
}

/// What one pass came to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reclaimed {
    /// The bytes given back.
    pub freed: u64,
    /// Whether some garbage had to be left for a later pass.
    pub is_deferred: bool,
    /// Whether a copy has lost the list of its chunks. No chunk that was stored before that loss was swept.
    pub is_blind: bool,
    /// Whether some damage is unmended, which may have kept packs that a later pass can remove.
    pub awaits_mending: bool,
}

/// What one pass leaves to the next. A restart loses it, so the first pass reads the whole view and the whole index.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// Where there may be chunks that have no count.
    candidates: Spans,
    /// Whether there may be such chunks elsewhere too.
    is_index_scan_due: bool,
    /// The copies that are not counted because they have lost their manifest or an index page.
    uncountable: HashSet<VersionId>,
    /// Present while some damage is unmended.
    missing: Option<Missing>,
    /// The checkpoint for which the manifests, deletions, messages and pages have been swept.
    swept_series: Option<u64>,
    sizes: PackSizes,
}

impl Backlog {
    pub fn new(has_packs: bool) -> Self {
        Self { is_index_scan_due: has_packs, ..Self::default() }
    }
}

/// How much a pass does.
#[derive(Clone, Copy, PartialEq)]
enum Depth {
    /// It sweeps only the candidates, and rewrites no pack.
    Count,
    Free {
        is_short: bool,
    },
}

impl Store {
    /// One pass. A pack is rewritten once a fifth of it is garbage or, if `is_short` of room, a hundredth.
    /// It reads all of `needs`, but walks only the versions that have come or gone since the last pass.
    pub fn reclaim(&self, needs: &impl Needs, is_short: bool) -> io::Result<Reclaimed> {
        self.forget_changes();
        self.reclaim_changes(needs, is_short)
    }

    /// Like [`Self::reclaim`], for a view that reports its changes to [`Self::handle_copy_changed`]. It reads all of
    /// `needs` only after a start, a checkpoint or new damage.
    pub(crate) fn reclaim_changes(&self, needs: &impl Needs, is_short: bool) -> io::Result<Reclaimed> {
        self.pass(needs, Depth::Free { is_short })
    }

    /// Counts the copies that have been reported, so that the next delete does not wait for that. It frees no space.
    pub(crate) fn count_changes(&self, needs: &impl Needs) -> io::Result<()> {
        self.pass(needs, Depth::Count).map(drop)
    }

    /// A copy that uses the chunk with this hash, if the counts know of one.
    pub(super) fn user_of(&self, hash: &[u8]) -> Option<User> {
        let is_all_counted = self.backlog.try_lock().is_some_and(|backlog| {
            let changes = self.changes.lock();
            backlog.uncountable.is_empty() && changes.is_complete && changes.copies.is_empty()
        });
        let references = self.references.lock().clone()?;
        let user = references.counts().and_then(|counts| counts.user_of(hash)).ok()??;
        Some(User { is_only_one: user.is_only_one && is_all_counted, ..user })
    }

    fn pass(&self, needs: &impl Needs, depth: Depth) -> io::Result<Reclaimed> {
        let backlog = &mut *self.backlog.lock();
        let references = self.usable_references(backlog)?;
        match self.pass_with(&references, needs, depth, backlog) {
            Err(cause) if references.has_failed() => {
                tracing::warn!("{cause}");
                self.pass_with(&*self.usable_references(backlog)?, needs, depth, backlog)
            }
            outcome => outcome,
        }
    }

    /// Opens the counts, or begins them again if they are missing or have failed.
    fn usable_references(&self, backlog: &mut Backlog) -> io::Result<Arc<References>> {
        let before = self.references.lock().clone();
        if let Some(references) = before.as_ref().filter(|references| !references.has_failed()) {
            return Ok(references.clone());
        }
        self.forget_changes();
        backlog.is_index_scan_due |= before.is_some();
        let folder = self.index.folder().map(|index| index.join(REFERENCES_FOLDER));
        let saved = folder.as_deref().filter(|_| before.is_none()).and_then(|at| References::open(at).ok());
        let references = saved.map_or_else(|| References::create(folder.as_deref()), Ok);
        let references = Arc::new(references.map_err(io::Error::other)?);
        *self.references.lock() = Some(references.clone());
        Ok(references)
    }

    fn pass_with(
        &self,
        references: &References,
        needs: &impl Needs,
        depth: Depth,
        backlog: &mut Backlog,
    ) -> io::Result<Reclaimed> {
        references.retry_writes();
        backlog.candidates.merge(std::mem::take(&mut *self.new_chunks.lock()));
        self.pins.lock().forget_ended();
        if depth != Depth::Count {
            self.prepare_to_free(needs, backlog)?;
        }
        let needed = self.count(needs, references, backlog).inspect_err(|_| self.forget_changes())?;
        let first_pack = self.first_pack_without_hidden_chunks(&needed.lost_lists)?;
        let kept = needs.kept();
        self.sync()?;

        let counts = references.counts()?;
        let mut sweep = ChunkSweep {
            store: self,
            counts: &counts,
            protected: &needed.chunks,
            first_pack,
            is_deferred: false,
        };
        sweep.sweep_candidates(backlog)?;
        if let (Some(statements), Some(kept)) = (needed.statements, &kept) {
            backlog.swept_series = self.sweep_statements(statements, kept)?.then_some(kept.series);
        }
        let Depth::Free { is_short } = depth else { return Ok(Reclaimed::default()) };
        if backlog.is_index_scan_due {
            sweep.sweep_index(backlog)?;
        }

        let is_blind = !needed.lost_lists.is_empty();
        let is_deferred =
            sweep.is_deferred || kept.is_none_or(|kept| backlog.swept_series != Some(kept.series));
        let mut outcome = Reclaimed { is_deferred, is_blind, ..Reclaimed::default() };
        let (missing, sizes) = (backlog.missing.as_ref(), &mut backlog.sizes);
        Rewrite { store: self, counts: &counts, missing, sizes, outcome: &mut outcome }
            .run(first_pack, is_short)?;
        outcome.awaits_mending |= is_blind || self.has_unmended_damage()?;
        Ok(outcome)
    }

    /// Measures the packs, and has the whole view read if this pass needs that.
    fn prepare_to_free(&self, needs: &impl Needs, backlog: &mut Backlog) -> io::Result<()> {
        backlog.sizes.measure(self)?;
        // Only the view can tell which of the manifests and deletions that were set aside are needed.
        let damage_count = self.begin_watching_damage()?;
        if damage_count != backlog.missing.as_ref().map(Missing::damage_count) {
            backlog.missing = damage_count.map(Missing::new);
            damage_count.inspect(|_| self.forget_changes());
        }
        // The view forgets an entry only before a checkpoint, which costs as much as reading the view does.
        let is_complete = self.changes.lock().is_complete;
        if is_complete && needs.kept().is_some_and(|kept| backlog.swept_series != Some(kept.series)) {
            self.forget_changes();
        }
        Ok(())
    }
}
