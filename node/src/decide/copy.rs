//! Whether stored content may be published again, and which nodes should take it.

use std::time::Instant;

use hydra_ndn::time::UnixTime;
use hydra_protocol::catalogue::ManifestSummary;
use hydra_protocol::command::Insert;
use hydra_protocol::copy::{InsertAdditions, Source};
use hydra_protocol::features::COPY_AND_MOVE;
use hydra_protocol::group::{Holder, Standing};
use hydra_protocol::manifest::{Manifest, VersionKey};
use hydra_protocol::{Refusal, Status};

use super::Core;
use super::trash::{User, check_may_undelete};
use super::upload::required_copies;
use super::view::{CopyState, EntryState, OwnedVersion, View, ViewMut};

/// A copy that may go ahead.
#[derive(Debug)]
pub struct AdmittedCopy {
    /// The source from the user's Insert.
    pub source: Source,
    /// How many holders must sync the version before the user hears OK.
    pub required: usize,
    /// The nodes to ask first. They have the content, and take the new name.
    pub holders: Vec<Holder>,
    content: ManifestSummary,
}

impl<V: ViewMut> Core<V> {
    /// Like [`Self::admit_upload`], for a copy of `source`. A spread version is copied extent by extent.
    pub fn admit_copy(
        &self,
        now: Instant,
        wall: UnixTime,
        insert: &Insert,
        added: &InsertAdditions,
        source: Source,
        user: &User,
    ) -> Result<AdmittedCopy, Refusal> {
        self.require_feature(COPY_AND_MOVE)?;
        self.check_may_spread(insert, added)?;
        let required = required_copies(&self.policy, insert)?;
        let entry = self.view.entry(&source.key)?;
        let Some((entry, version)) = entry.as_ref().and_then(|entry| Some((entry, entry.version()?))) else {
            return Err(Status::NotFound.because("the version to copy has been deleted"));
        };
        if version.is_in_trash() {
            check_may_undelete(&self.names, entry, user, wall)?;
        }
        self.check_generation(&insert.name, insert.generation, None, Some(&source))?;
        self.check_quotas_of_upload(&insert.name, Some(&source), version.facts.size, |_| 0)?;

        let (members, part) = (self.member_list(now), copied_part(&self.view, &source.key, added)?);
        let version = part.as_version();
        let live: Vec<_> = members.live(&version, CopyState::Stored).collect();
        if live.is_empty() {
            return Err(Status::NodeDisconnect
                .because("no node that holds the content can be reached; see \"hydra query nodes\""));
        }
        let willing = live.into_iter().filter(|member| {
            member.standing == Standing::Active
                && !member.favor.refuse.iter().any(|namespace| namespace.contains(&insert.name))
        });
        let holders = willing.map(|member| member.holder.clone()).collect();
        Ok(AdmittedCopy { source, required, holders, content: version.facts.clone() })
    }
}

/// What an upload with these additions copies of the version `source`: the version itself, or one of its extents.
pub(crate) fn copied_part(
    view: &impl View,
    source: &VersionKey,
    added: &InsertAdditions,
) -> Result<OwnedVersion, Refusal> {
    let version = view.version(source)?.filter(|version| !version.as_version().is_extent());
    let version = version.ok_or_else(|| Status::NotFound.because("the version to copy has been deleted"))?;
    if version.extents().is_some() != (added.extent.is_some() || added.spread.is_some()) {
        return Err(Status::BadRequest.because("a copy must be spread if, and only if, its source is"));
    }
    let Some(start) = added.extent.as_ref().map(|extent| extent.start) else { return Ok(version) };
    let extent = version.extent_at(view, start)?.map(|extent| view.version(extent.key())).transpose()?;
    extent.flatten().ok_or_else(|| {
        Status::NodeDisconnect
            .because(format_args!("this node knows no extent that begins at offset {start}"))
    })
}

impl AdmittedCopy {
    /// Checks that the manifest at the end of the upload describes the source's content.
    pub fn check(&self, manifest: &Manifest) -> Result<(), Refusal> {
        match (manifest.size, manifest.sha256) == (self.content.size, self.content.sha256) {
            true => Ok(()),
            false => {
                Err(Status::BadRequest.because("the manifest is not for the content that was to be copied"))
            }
        }
    }
}
