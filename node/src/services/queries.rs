//! Answering questions about files: listings, and reports on one name.

use std::sync::Arc;

use hydra_ndn::tlv::Value;
use hydra_protocol::extent::{ExtentPage, ReportAdditions};
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionId;
use hydra_protocol::policy::QueryKind;
use hydra_protocol::query::{
    DatedListing, FileInfo, FileReport, FileTime, Listing, MAX_REPORTED_VERSIONS, Query, VersionInfo,
};
use hydra_protocol::usage::UsageAnswer;
use hydra_protocol::{Extended, FileName, Namespace, NodeName, Refusal, Status};

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::disk::Disk;
use super::extent_reports::{SpreadReport, extent_page, weakest_part};
use super::usage::UsageLog;
use super::{disk_usage, locate, not_found};
use crate::decide::members::{MemberInfo, MemberList};
use crate::decide::view::{CopyState, OwnedVersion, Version, View};
use crate::store::Store;

const PAGE_BYTES: usize = 128 << 10;
const PAGE_FILES: usize = 600;
/// A search looks at this many names before it lets other tasks run.
const NAMES_PER_STEP: usize = 2048;

pub(crate) struct Queries {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    usage: Arc<UsageLog>,
}

pub(crate) type FullReport = Extended<FileReport, ReportAdditions>;

/// Who a report is for. That matters only if the version is spread.
#[derive(Clone, Copy)]
enum Asker {
    /// Someone who wants to know where every part is.
    Person,
    /// A client that will ask for the extents' holders as it goes.
    Reader,
    /// A client that can find a chunk only by trying each holder, and so is told of every node with a part.
    ReaderWithoutExtents,
}

/// One file of a listing, with what the global view says of it.
pub(crate) struct Listed {
    id: VersionId,
    pub file: FileInfo,
}

impl Queries {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
        usage: Arc<UsageLog>,
    ) -> Self {
        Self { credentials, decisions, disk, usage }
    }

    /// Refuses a kind of query that the policy turns off.
    pub fn allow(&self, kind: QueryKind) -> Result<(), Refusal> {
        match self.credentials.trust().policy().queries_off.contains(&kind) {
            true => Err(Status::Unauthorized.because("the federation's policy turns this query off")),
            false => Ok(()),
        }
    }

    /// One page of the files under `prefix`, small enough for one reply.
    pub async fn list(&self, prefix: &Namespace, query: &Query) -> Result<DatedListing, Refusal> {
        let limit = query.limit.map_or(PAGE_FILES, |limit| PAGE_FILES.min(limit.max(1) as usize));
        let mut page = self.dated_search(prefix, query.after.clone(), limit, |_| true).await?;
        let mut bytes = 0;
        let overflow = page.files.iter().position(|file| {
            bytes += file.to_value().len();
            bytes > PAGE_BYTES
        });
        page.files.truncate(overflow.unwrap_or(limit));
        page.more |= overflow.is_some();
        Ok(page)
    }

    /// The first `limit` files under `prefix` that come after `after` and whose name `is_wanted`.
    pub async fn search(
        &self,
        prefix: &Namespace,
        after: Option<FileName>,
        limit: usize,
        is_wanted: impl Fn(&FileName) -> bool,
    ) -> Result<Listing, Refusal> {
        let page = self.dated_search(prefix, after, limit, is_wanted).await?;
        Ok(Listing { files: page.files.into_iter().map(|file| file.base).collect(), more: page.more })
    }

    /// Like [`Self::search`], with each file's time.
    pub async fn dated_search(
        &self,
        prefix: &Namespace,
        mut after: Option<FileName>,
        limit: usize,
        is_wanted: impl Fn(&FileName) -> bool,
    ) -> Result<DatedListing, Refusal> {
        // One more than the limit is looked for, which shows whether there is another page.
        let (mut found, mut step) = (Vec::new(), limit + 1);
        loop {
            let names = self.names(prefix, after.as_ref(), step)?;
            after = names.last().filter(|_| names.len() == step).map(|last| last.file.name.clone());
            found.extend(names.into_iter().filter(|listed| is_wanted(&listed.file.name)));
            if after.is_none() || found.len() > limit {
                break;
            }
            step = NAMES_PER_STEP;
            tokio::task::yield_now().await;
        }
        let mut page = DatedListing::default();
        page.more = found.len() > limit;
        found.truncate(limit);
        page.files = self.add_manifest_fields(found).await?;
        Ok(page)
    }

    /// The next `limit` files under `prefix`, without the fields that only their manifests have.
    pub fn names(
        &self,
        prefix: &Namespace,
        after: Option<&FileName>,
        limit: usize,
    ) -> Result<Vec<Listed>, Refusal> {
        let summary = self.decisions.summary();
        let files = self.decisions.catalogue().list(prefix, after).take(limit);
        files.map(|current| Listed::new(self.decisions.catalogue(), &summary.members, &current?)).collect()
    }

    /// One page of how much is stored under each name.
    pub fn disk_usage(&self, prefix: &Namespace, after: Option<&FileName>) -> Result<UsageAnswer, Refusal> {
        let mut answer = UsageAnswer::default();
        answer.page = Some(disk_usage::page(self.decisions.catalogue(), prefix, after)?);
        Ok(answer)
    }

    /// The size of a name's current version.
    pub fn size_of(&self, name: &FileName) -> Result<Option<u64>, Refusal> {
        Ok(self.decisions.catalogue().versions(name)?.first().map(|current| current.facts().size))
    }

    /// Whether a user, and not a node acting for a client without a certificate, published a version of `name`.
    pub fn is_published_by_a_user(&self, name: &FileName) -> Result<bool, Refusal> {
        let (names, versions) = (self.credentials.names(), self.decisions.catalogue().versions(name)?);
        Ok(versions.iter().any(|version| names.node_of(&version.facts().signer()).is_none()))
    }

    /// Describes the version with the label `wanted`, or else the current one.
    pub async fn report(&self, name: &FileName, wanted: Option<u64>) -> Result<FullReport, Refusal> {
        self.describe(name, wanted, Asker::Person).await
    }

    /// Like [`Self::report`], for a client that is about to fetch the version. It counts as a read.
    pub async fn look_up(
        &self,
        name: &FileName,
        wanted: Option<u64>,
        knows_extents: bool,
    ) -> Result<FullReport, Refusal> {
        let asker = if knows_extents { Asker::Reader } else { Asker::ReaderWithoutExtents };
        let report = self.describe(name, wanted, asker).await?;
        self.usage.count_read(&report.base.manifest.key());
        Ok(report)
    }

    /// The holders of a spread version's extents, from the one that has the byte at `offset`.
    pub fn extents(&self, name: &FileName, wanted: Option<u64>, offset: u64) -> Result<ExtentPage, Refusal> {
        let (view, summary) = (self.decisions.catalogue(), self.decisions.summary());
        let extents = self.pick(&view.versions(name)?, name, wanted)?.extents();
        let extents = extents.ok_or_else(|| Status::BadRequest.because("the version has no extents"))?;
        Ok(extent_page(view, &summary.members, &extents, offset, None)?)
    }

    fn pick<'a>(
        &self,
        versions: &'a [OwnedVersion],
        name: &FileName,
        wanted: Option<u64>,
    ) -> Result<&'a OwnedVersion, Refusal> {
        let found =
            versions.iter().find(|version| wanted.is_none_or(|label| version.facts().version == label));
        found.ok_or_else(|| not_found::explain(self.decisions.catalogue(), name, wanted))
    }

    async fn describe(
        &self,
        name: &FileName,
        wanted: Option<u64>,
        asker: Asker,
    ) -> Result<FullReport, Refusal> {
        let (summary, me) = (self.decisions.summary(), &self.decisions.me().node);
        let (members, owned) = (&summary.members, self.decisions.catalogue().versions(name)?);
        let version = self.pick(&owned, name, wanted)?;
        let (stored_at, added) = self.holders_for(asker, members, version)?;
        let holders: Vec<_> = live(members, &stored_at).map(|member| member.contact(None)).collect();

        let (versions, id) =
            (owned.iter().map(OwnedVersion::as_version).collect::<Vec<_>>(), version.key().id);
        let is_holder = |node: &NodeName| holders.iter().any(|holder| holder.name == *node);
        let neighbours = locate::neighbours(members, &versions, me, is_holder);
        let report = FileReport {
            neighbours: neighbours.iter().map(|member| member.contact(None)).collect(),
            holders,
            silent_holders: silent_holders(members, &stored_at),
            versions: history(&versions, id),
            policy_version: self.credentials.trust().policy().version,
            manifest: self.disk.manifest(id).await?,
        };
        Ok(Extended { base: report, added })
    }

    /// The holders to report, live or not, and what a report on a spread version has besides.
    fn holders_for(
        &self,
        asker: Asker,
        members: &MemberList,
        version: &OwnedVersion,
    ) -> Result<(Vec<Holder>, ReportAdditions), Refusal> {
        let (view, mut added) = (self.decisions.catalogue(), ReportAdditions::default());
        let Some(extents) = version.extents() else {
            return Ok((weakest_part(view, members, version)?, added));
        };
        let index_holders = members.live(&version.as_version(), CopyState::Stored);
        added.index_holders = index_holders.map(|member| member.contact(None)).collect();
        let holders = match asker {
            Asker::Reader => weakest_part(view, members, version)?,
            Asker::Person => {
                let report = SpreadReport::new(view, members, version, &extents)?;
                added.spread = Some(report.spread);
                report.weakest_part
            }
            Asker::ReaderWithoutExtents => {
                let shares = SpreadReport::new(view, members, version, &extents)?.spread.nodes;
                shares.iter().filter_map(|share| Some(members.node(&share.name)?.holder.clone())).collect()
            }
        };
        Ok((holders, added))
    }

    /// A damaged manifest does not hide its file, which is then listed with what the view says.
    async fn add_manifest_fields(
        &self,
        listed: Vec<Listed>,
    ) -> Result<Vec<Extended<FileInfo, FileTime>>, Refusal> {
        let complete = |store: &Store, Listed { id, file }| {
            let mut added = FileTime::default();
            let Ok(Some(manifest)) = store.manifest(id) else { return Extended { base: file, added } };
            added.modified = Some(manifest.modified());
            Extended { base: FileInfo::new(&manifest, file.holders), added }
        };
        self.disk.run(move |store| Ok(listed.into_iter().map(|entry| complete(store, entry)).collect())).await
    }
}

impl Listed {
    fn new(view: &impl View, members: &MemberList, current: &OwnedVersion) -> Result<Self, Refusal> {
        let (version, stored_at) = (&current.as_version(), weakest_part(view, members, current)?);
        let file = FileInfo {
            name: current.key().name.clone(),
            version: version.facts.version,
            size: version.facts.size,
            sha256: version.facts.sha256,
            holders: live(members, &stored_at).map(|member| member.holder.node.clone()).collect(),
            copies: version.facts.copies,
            publisher: version.facts.signer(),
            directory: false,
            encrypted: false,
            media_type: None,
            subject: None,
            parent: None,
        };
        Ok(Self { id: version.id, file })
    }
}

fn live<'a>(members: &'a MemberList, holders: &'a [Holder]) -> impl Iterator<Item = &'a MemberInfo> {
    holders.iter().filter_map(|holder| members.holder(holder)).filter(|member| member.alive)
}

/// Those of `holders` that do not answer. One whose disk has been replaced is not among them.
fn silent_holders(members: &MemberList, holders: &[Holder]) -> Vec<NodeName> {
    let is_silent = |holder: &&Holder| {
        members.node(&holder.node).is_none_or(|member| member.holder == **holder && !member.alive)
    };
    holders.iter().filter(is_silent).map(|holder| holder.node.clone()).collect()
}

/// The versions to list in a report on `wanted`. A client pages through a long history by asking for the last
/// version that it was shown. It then gets the current version, followed by the versions from that one on.
fn history(versions: &[Version], wanted: VersionId) -> Vec<VersionInfo> {
    let place = versions.iter().position(|other| other.id == wanted).unwrap_or(0);
    let resumes_at = if place + 1 < MAX_REPORTED_VERSIONS { 0 } else { place };
    let listed = versions.iter().enumerate().filter(|(place, _)| *place == 0 || *place >= resumes_at);
    let describe = |(place, version): (usize, &Version)| VersionInfo {
        id: version.id,
        version: version.facts.version,
        size: version.facts.size,
        conflict: place > 0 && versions[place - 1].facts.generation == version.facts.generation,
    };
    listed.take(MAX_REPORTED_VERSIONS).map(describe).collect()
}
