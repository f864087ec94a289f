//! Choosing one of a name's versions, and the nodes to ask for its chunks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hydra_protocol::extent::ExtentPage;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{MAX_COPIES, Manifest, Role, VersionKey};
use hydra_protocol::query::Contact;
use hydra_protocol::trust::Verified;
use hydra_protocol::{NodeName, Refusal, Status};
use hydra_transport::{ExtentLocator, Network, Sources};

use super::decisions::Decisions;
use super::extent_reports::extent_page;
use crate::decide::members::{MemberInfo, MemberList};
use crate::decide::view::{CopyState, OwnedVersion, Version, View};

const MAX_NEIGHBOURS: usize = 6;
/// The newest versions of a name, whose holders count as neighbours of any other.
const MAX_RELATED_VERSIONS: usize = 64;

/// The version with the label `wanted`, or else the current one, of a name's `versions`.
pub(crate) fn pick<'a, 'v>(
    versions: &'a [Version<'v>],
    wanted: Option<u64>,
) -> Result<&'a Version<'v>, Refusal> {
    let found = versions.iter().find(|version| wanted.is_none_or(|wanted| version.facts.version == wanted));
    found.ok_or_else(|| match wanted.filter(|_| !versions.is_empty()) {
        Some(wanted) => {
            Status::NotFound.because(format_args!("it has no version {wanted}; see \"hydra log\""))
        }
        None => Status::NotFound.because("no file has that name; see \"hydra query files\""),
    })
}

/// The live nodes that are likely to have chunks of a name: the holders of its `versions`, and the
/// nodes at the site of `near`. Those that `is_excluded` are left out.
pub(crate) fn neighbours<'a>(
    members: &'a MemberList,
    versions: &[Version<'a>],
    near: &NodeName,
    is_excluded: impl Fn(&NodeName) -> bool,
) -> Vec<&'a MemberInfo> {
    let related = versions
        .iter()
        .take(MAX_RELATED_VERSIONS)
        .flat_map(|version| members.live(version, CopyState::Stored));
    let at_site =
        members.seats.iter().filter(|member| member.alive && member.holder.node.site() == near.site());
    let mut found: Vec<&MemberInfo> = Vec::new();
    for member in related.chain(members.node(near)).chain(at_site) {
        let is_new =
            !is_excluded(&member.holder.node) && found.iter().all(|other| other.holder != member.holder);
        found.extend((is_new && found.len() < MAX_NEIGHBOURS).then_some(member));
    }
    found
}

/// Finds the nodes that this node can fetch a version's chunks from.
pub(crate) struct Locator {
    decisions: Arc<Decisions>,
    network: Arc<Network>,
}

impl Locator {
    pub fn new(decisions: Arc<Decisions>, network: Arc<Network>) -> Self {
        Self { decisions, network }
    }

    /// Begins a fetch from `holders`. One that is silent for `timeout` is given up.
    pub fn sources(&self, holders: &[Holder], timeout: Duration) -> Arc<Sources> {
        let (summary, me) = (self.decisions.summary(), self.decisions.me());
        let others =
            holders.iter().filter(|holder| *holder != me).filter_map(|holder| summary.members.holder(holder));
        let contacts: Vec<_> = others.map(|member| member.contact(Some(&me.node))).collect();
        Sources::new(self.network.clone(), &contacts, timeout)
    }

    /// Adds to `sources` a version's other live holders and its neighbours, as they are now.
    pub fn add_current(&self, key: &VersionKey, sources: &Arc<Sources>) {
        let (holders, neighbours) = self.holders_and_neighbours(key);
        sources.add(&holders);
        sources.add_neighbours(&neighbours);
    }

    /// Adds to `sources` some nodes that may have chunks, as far as they are alive.
    pub fn add_neighbours(&self, nodes: &[NodeName], sources: &Sources) {
        let (summary, me) = (self.decisions.summary(), &self.decisions.me().node);
        let others = nodes.iter().filter(|node| *node != me).filter_map(|node| summary.members.node(node));
        let live = others.filter(|member| member.alive).take(MAX_COPIES.into());
        sources.add_neighbours(&live.map(|member| member.contact(Some(me))).collect::<Vec<_>>());
    }

    /// Makes `sources` find the holders of each extent of the spread version `key`.
    pub fn add_extents(&self, key: &VersionKey, sources: &Sources) {
        sources.locate_extents_by(ViewLocator { decisions: self.decisions.clone(), key: key.clone() });
    }

    /// A client without extents rolls back to a spread version by signing its root as a whole one. This adds to
    /// `sources` the holders of such a version's content.
    pub fn add_spread_twin(&self, manifest: &Verified<Manifest>, sources: &Arc<Sources>) {
        if manifest.signed().role() != Role::Whole {
            return;
        }
        let versions = self.decisions.catalogue().versions(&manifest.name).unwrap_or_default();
        let is_twin =
            |other: &&OwnedVersion| other.extents().is_some() && other.facts().sha256 == manifest.sha256;
        if let Some(twin) = versions.iter().find(is_twin) {
            self.add_current(twin.key(), sources);
            self.add_extents(twin.key(), sources);
        }
    }

    fn holders_and_neighbours(&self, key: &VersionKey) -> (Vec<Contact>, Vec<Contact>) {
        let (summary, me) = (self.decisions.summary(), &self.decisions.me().node);
        // If the catalogue cannot be read, the fetch goes on with the sources that it has.
        let owned = self.decisions.catalogue().versions(&key.name).unwrap_or_default();
        let versions: Vec<_> = owned.iter().map(OwnedVersion::as_version).collect();
        let members = &summary.members;
        // It is looked up by its key, because it may be in the trash.
        let wanted = self.decisions.catalogue().version(key).unwrap_or_default();
        let holders =
            wanted.iter().flat_map(|version| members.live(&version.as_version(), CopyState::Stored));
        let contact = |member: &MemberInfo| member.contact(Some(me));
        let holders: Vec<_> = holders.filter(|member| member.holder.node != *me).map(contact).collect();
        let is_excluded = |node: &NodeName| node == me || holders.iter().any(|holder| holder.name == *node);
        let neighbours = neighbours(members, &versions, me, is_excluded).into_iter().map(contact).collect();
        (holders, neighbours)
    }
}

/// Looks up the holders of a version's extents in this node's own view.
struct ViewLocator {
    decisions: Arc<Decisions>,
    key: VersionKey,
}

impl ExtentLocator for ViewLocator {
    fn extents_from(&self, offset: u64) -> BoxFuture<'_, Result<ExtentPage, String>> {
        let (view, me) = (self.decisions.catalogue(), &self.decisions.me().node);
        let look_up = || {
            let version = view.version(&self.key)?.and_then(|version| version.extents());
            let extents = version.ok_or_else(|| Status::NotFound.because("the file has been deleted"))?;
            Ok(extent_page(view, &self.decisions.summary().members, &extents, offset, Some(me))?)
        };
        Box::pin(std::future::ready(look_up().map_err(|refusal: Refusal| refusal.reason)))
    }
}
