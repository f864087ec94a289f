//! Answering questions about the global view.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hydra_ndn::Interest;
use hydra_ndn::tlv::Value;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionId;
use hydra_protocol::names::Service;
use hydra_protocol::policy::QueryKind;
use hydra_protocol::query::{
    FileInfo, FileReport, Listing, MAX_REPORTED_VERSIONS, NodeSupportList, Query, VersionInfo,
};
use hydra_protocol::{Extended, FileName, Namespace, NodeName, Refusal, Status};

use crate::decide::members::MemberList;
use crate::decide::view::{CopyState, Version};
use crate::node::Node;
use crate::status::NodeStatus;
use crate::store::Store;
use crate::{health, whereabouts};

const PAGE_BYTES: usize = 128 << 10;
const PAGE_FILES: usize = 600;

pub(super) async fn answer(
    node: &Arc<Node>,
    service: Service,
    interest: &Interest,
) -> Result<Bytes, Refusal> {
    let query = interest.parameters().map(Query::decode_value).transpose()?.unwrap_or_default();
    let allow = |kind| allow(node, kind);
    match service {
        Service::Files => {
            allow(QueryKind::Files)?;
            list(node, &Namespace::root(), &query).await
        }
        Service::Prefix(prefix) => {
            allow(QueryKind::Prefix)?;
            list(node, &prefix, &query).await
        }
        Service::Nodes => allow(QueryKind::Nodes).map(|()| {
            let (mut list, seats) = (NodeSupportList::default(), NodeStatus::of(node).nodes.into_iter());
            list.nodes
                .extend(seats.map(|seat| Extended { base: seat.details.info, added: seat.details.support }));
            list.to_value()
        }),
        Service::Status => allow(QueryKind::Nodes).map(|()| health::of(node).to_value()),
        Service::File(name) => {
            allow(QueryKind::File)?;
            Ok(report(node, &name, query.version).await?.to_value())
        }
        Service::Lookup(name) => {
            let report = report(node, &name, query.version).await?;
            node.count_read(&report.manifest.key());
            Ok(report.to_value())
        }
        _ => Err(Status::BadRequest.because("that is not a query")),
    }
}

pub(crate) fn allow(node: &Node, kind: QueryKind) -> Result<(), Refusal> {
    match node.trust().policy().queries_off.contains(&kind) {
        true => Err(Status::Unauthorized.because("the federation's policy turns this query off")),
        false => Ok(()),
    }
}

/// A listing's entry, as far as the view has it.
pub(crate) struct Listed {
    id: VersionId,
    pub file: FileInfo,
}

impl Listed {
    pub fn new(roll: &MemberList, name: &FileName, version: &Version) -> Self {
        let (directory, encrypted, media_type, subject, parent) = Default::default();
        let file = FileInfo {
            name: name.clone(),
            version: version.facts.version,
            size: version.facts.size,
            sha256: version.facts.sha256,
            holders: roll.live(version, CopyState::Stored).map(|seat| seat.holder.node.clone()).collect(),
            copies: version.facts.copies,
            publisher: version.facts.publisher.clone(),
            directory,
            encrypted,
            media_type,
            subject,
            parent,
        };
        Self { id: version.id, file }
    }
}

/// Adds what only the manifests on disk say. A damaged one does not hide its file.
pub(crate) async fn describe(node: &Node, listed: Vec<Listed>) -> Result<Vec<FileInfo>, Refusal> {
    let complete = |store: &Store, Listed { id, file }| match store.manifest(id) {
        Ok(Some(manifest)) => FileInfo::new(&manifest, file.holders),
        _ => file,
    };
    node.on_disk(move |store| Ok(listed.into_iter().map(|entry| complete(store, entry)).collect())).await
}

async fn list(node: &Node, prefix: &Namespace, query: &Query) -> Result<Bytes, Refusal> {
    let limit = query.limit.map_or(PAGE_FILES, |limit| PAGE_FILES.min(limit.max(1) as usize));
    let (listed, more) = {
        let core = node.core();
        let (roll, mut files) =
            (core.member_list(Instant::now()), core.view().list(prefix, query.after.as_ref()));
        let listed: Vec<_> =
            files.by_ref().take(limit).map(|(name, version)| Listed::new(&roll, name, &version)).collect();
        (listed, files.next().is_some())
    };
    let (mut files, mut bytes) = (describe(node, listed).await?, 0);
    let overflow = files.iter().position(|file| {
        bytes += file.to_value().len();
        bytes > PAGE_BYTES
    });
    files.truncate(overflow.unwrap_or(limit));
    Ok(Listing { files, more: more || overflow.is_some() }.to_value())
}

pub(crate) async fn report(node: &Node, name: &FileName, wanted: Option<u64>) -> Result<FileReport, Refusal> {
    let (id, holders, neighbours, silent_holders, versions) = {
        let core = node.core();
        let (roll, versions) = (core.member_list(Instant::now()), core.view().versions(name));
        let version = whereabouts::pick(&versions, wanted)?;
        let holders: Vec<_> = roll.live(version, CopyState::Stored).map(|seat| seat.contact(None)).collect();
        let is_holder = |node: &NodeName| holders.iter().any(|holder| holder.name == *node);
        let neighbours = whereabouts::neighbours(&roll, &versions, &node.me().node, is_holder);
        let neighbours = neighbours.iter().map(|seat| seat.contact(None)).collect();
        let is_silent = |holder: &&Holder| match roll.node(&holder.node) {
            Some(seat) => seat.holder == **holder && !seat.alive,
            None => true,
        };
        let silent =
            version.holders(CopyState::Stored).filter(is_silent).map(|holder| holder.node.clone()).collect();
        // From the last version of a full list on, the list goes on from the wanted one, after the current one.
        let place = versions.iter().position(|other| other.id == version.id).unwrap_or(0);
        let resumes_at = if place + 1 < MAX_REPORTED_VERSIONS { 0 } else { place };
        let listed = versions.iter().enumerate().filter(|(place, _)| *place == 0 || *place >= resumes_at);
        let infos = listed.take(MAX_REPORTED_VERSIONS).map(|(place, version)| VersionInfo {
            id: version.id,
            version: version.facts.version,
            size: version.facts.size,
            conflict: place > 0 && versions[place - 1].facts.generation == version.facts.generation,
        });
        (version.id, holders, neighbours, silent, infos.collect())
    };
    let manifest = node.stored_manifest(id).await?;
    let policy_version = node.trust().policy().version;
    Ok(FileReport { manifest, holders, silent_holders, versions, policy_version, neighbours })
}
