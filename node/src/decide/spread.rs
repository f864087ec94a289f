//! Whether the upload of an extent or of a spread version may begin, and when its extents are safe enough for the
//! version to be published.

use hydra_protocol::catalogue::ManifestSummary;
use hydra_protocol::command::Insert;
use hydra_protocol::copy::InsertAdditions;
use hydra_protocol::extent::{ExtentSet, Hold};
use hydra_protocol::features::EXTENTS;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::peer::Position;
use hydra_protocol::signed::Signed;
use hydra_protocol::{NodeName, Refusal, Status};

use super::Core;
use super::demand::Demand;
use super::view::{Extents, Owners, View, ViewMut};

impl<V: ViewMut> Core<V> {
    /// Like [`Self::admit_insert`], for an Insert with additions that is not a copy.
    pub fn admit_upload(&self, insert: &Insert, added: &InsertAdditions) -> Result<usize, Refusal> {
        self.check_may_spread(insert, added)?;
        self.admit_insert(&Insert { size: Some(Demand::of(insert, added, 0).quota_bytes), ..insert.clone() })
    }

    /// How many copies every extent needs before its version is published.
    pub fn copies_before_publishing(&self) -> usize {
        self.policy.min_copies.into()
    }

    pub(super) fn check_may_spread(&self, insert: &Insert, added: &InsertAdditions) -> Result<(), Refusal> {
        match (&added.extent, added.spread) {
            (None, None) => Ok(()),
            (Some(_), Some(_)) => {
                Err(Status::BadRequest.because("an upload cannot be of both an extent and a spread version"))
            }
            (None, Some(_)) => self.require_feature(EXTENTS),
            (Some(extent), None) => {
                self.require_feature(EXTENTS)?;
                self.check_takes_extents(&ExtentSet { file: insert.name.clone(), spread: extent.spread })
            }
        }
    }

    /// Refuses a new extent for a version that exists. It would be kept for good, and count towards no quota.
    pub(crate) fn check_takes_extents(&self, set: &ExtentSet) -> Result<(), Refusal> {
        match Owners::of(&self.view, set)?.is_empty() {
            true => Ok(()),
            false => Err(Status::BadRequest.because("the version is published, and takes no more extents")),
        }
    }
}

/// Checks that the manifest at the end of an upload has the role that its Insert announced.
pub fn check_role(added: &InsertAdditions, role: Role) -> Result<(), Refusal> {
    let announced = added.extent.as_ref().map(|extent| (extent.spread, extent.start));
    let is_right = match role {
        Role::Whole => added.spread.is_none() && announced.is_none_or(|(_, start)| start == 0),
        Role::Spread(spread) => added.spread == Some(spread),
        Role::Extent { spread, start } => announced == Some((spread, start)),
    };
    match is_right {
        true => Ok(()),
        false => {
            Err(Status::BadRequest.because("the manifest is not for the part that the upload was opened for"))
        }
    }
}

/// The checks on a spread version's extents at its commit.
///
/// Send the live nodes a [`Hold`], read their logs as far as they answer, and call [`Self::check`]. Do that once with
/// [`Self::hold_before`], then publish the version, and do it again with [`Self::hold_after`].
#[derive(Clone, Debug)]
pub struct ExtentCheck {
    extents: Extents,
    version: Signed<Manifest>,
}

impl ExtentCheck {
    /// Returns `None` unless the version is spread.
    pub fn new(version: &Signed<Manifest>) -> Option<Self> {
        Some(Self {
            extents: Extents::of(&version.key(), &ManifestSummary::of(version))?,
            version: version.clone(),
        })
    }

    /// Keeps the extents while the version is being published.
    pub fn hold_before(&self) -> Hold {
        Hold::for_a_while(self.extents.set.clone())
    }

    /// Keeps them for good.
    pub fn hold_after(&self, announced_at: Option<Position>) -> Hold {
        #[cfg(test)]
        if super::sabotage::Sabotage::AnswerBeforeExtentsHeld.is_on() {
            return self.hold_before();
        }
        Hold::for_good(self.extents.set.clone(), self.version.key().id, announced_at)
    }

    /// Checks that every byte is in exactly one extent, which `required` of the nodes that have `answered` hold.
    /// Returns those of them that hold the weakest extent.
    pub fn check(
        &self,
        view: &impl View,
        answered: &[Holder],
        required: usize,
    ) -> Result<Vec<NodeName>, Refusal> {
        let too_few = |start: u64, copies: usize| {
            Status::NotFound.because(format_args!(
                "the part of it at offset {start} has {copies} of the {required} required copies"
            ))
        };
        let (mut covered, mut weakest) = (0, None::<Vec<NodeName>>);
        for extent in self.extents.read(view, 0) {
            let extent = extent?;
            if extent.range.start < covered {
                return Err(Status::BadRequest.because("its extents overlap"));
            }
            if extent.range.start > covered {
                break;
            }
            let holders = extent.holders().filter(|holder| answered.contains(holder));
            let holders: Vec<_> = holders.map(|holder| holder.node.clone()).collect();
            if holders.len() < required {
                return Err(too_few(covered, holders.len()));
            }
            weakest = weakest.filter(|weakest| weakest.len() <= holders.len()).or(Some(holders));
            covered = extent.range.end;
        }
        weakest.filter(|_| covered == self.extents.size).ok_or_else(|| too_few(covered, 0))
    }
}
