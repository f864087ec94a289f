//! Answering questions about the global view.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hydra_ndn::Interest;
use hydra_ndn::tlv::Value;
use hydra_protocol::group::Holder;
use hydra_protocol::names::Service;
use hydra_protocol::policy::QueryKind;
use hydra_protocol::query::{
    FileInfo, FileReport, Listing, MAX_REPORTED_VERSIONS, NodeList, Query, VersionInfo,
};
use hydra_protocol::{FileName, Namespace, Refusal, Status};

use crate::decide::roll::Roll;
use crate::decide::view::{CopyState, Version};
use crate::health;
use crate::node::Node;
use crate::status::NodeStatus;

const PAGE_BYTES: usize = 128 << 10;

pub(super) async fn answer(
    node: &Arc<Node>,
    service: Service,
    interest: &Interest,
) -> Result<Bytes, Refusal> {
    let query = interest.parameters().map(Query::decode_value).transpose()?.unwrap_or_default();
    let allow = |kind| allow(node, kind);
    match service {
        Service::Files => allow(QueryKind::Files).map(|()| list(node, &Namespace::root(), &query)),
        Service::Prefix(prefix) => allow(QueryKind::Prefix).map(|()| list(node, &prefix, &query)),
        Service::Nodes => allow(QueryKind::Nodes).map(|()| {
            NodeList { nodes: NodeStatus::of(node).nodes.into_iter().map(|seat| seat.info).collect() }
                .to_value()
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

/// A listing's entry.
pub(crate) fn describe(roll: &Roll, name: &FileName, version: &Version) -> FileInfo {
    FileInfo {
        name: name.clone(),
        version: version.facts.version,
        size: version.facts.size,
        sha256: version.facts.sha256,
        holders: roll.live(version, CopyState::Stored).map(|seat| seat.holder.node.clone()).collect(),
        copies: version.facts.copies,
        publisher: version.facts.publisher.clone(),
    }
}

fn list(node: &Node, prefix: &Namespace, query: &Query) -> Bytes {
    let core = node.core();
    let roll = core.roll(Instant::now());
    let (mut listing, mut bytes) = (Listing::default(), 0);
    for (name, version) in core.view().list(prefix, query.after.as_ref()) {
        if bytes > PAGE_BYTES {
            listing.more = true;
            break;
        }
        let file = describe(&roll, name, &version);
        bytes += file.to_value().len();
        listing.files.push(file);
    }
    drop(core);
    listing.to_value()
}

pub(crate) async fn report(node: &Node, name: &FileName, wanted: Option<u64>) -> Result<FileReport, Refusal> {
    let (id, holders, silent_holders, versions) = {
        let core = node.core();
        let (roll, versions) = (core.roll(Instant::now()), core.view().versions(name));
        let found =
            versions.iter().find(|version| wanted.is_none_or(|wanted| version.facts.version == wanted));
        let version = found.ok_or_else(|| match wanted.filter(|_| !versions.is_empty()) {
            Some(wanted) => {
                Status::NotFound.because(format_args!("it has no version {wanted}; see \"hydra query file\""))
            }
            None => Status::NotFound.because("no file has that name; see \"hydra query files\""),
        })?;
        let holders = roll.live(version, CopyState::Stored).map(|seat| seat.contact(None)).collect();
        let is_silent = |holder: &&Holder| match roll.node(&holder.node) {
            Some(seat) => seat.holder == **holder && !seat.alive,
            None => true,
        };
        let silent =
            version.holders(CopyState::Stored).filter(is_silent).map(|holder| holder.node.clone()).collect();
        let infos =
            versions.iter().enumerate().take(MAX_REPORTED_VERSIONS).map(|(place, version)| VersionInfo {
                id: version.id,
                version: version.facts.version,
                size: version.facts.size,
                conflict: place > 0 && versions[place - 1].facts.generation == version.facts.generation,
            });
        (version.id, holders, silent, infos.collect())
    };
    let manifest = node.on_disk(move |store| store.manifest(id)).await?;
    let manifest = manifest
        .ok_or_else(|| Status::UnknownError.because("this node's copy of the manifest is damaged"))?;
    let policy_version = node.trust().policy().version;
    Ok(FileReport { manifest, holders, silent_holders, versions, policy_version })
}
