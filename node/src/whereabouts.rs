//! Where a version is: its manifest on this disk, and the nodes to ask for its chunks.

use std::sync::Arc;
use std::time::Instant;

use hydra_protocol::manifest::{Manifest, VersionId, VersionKey};
use hydra_protocol::query::Contact;
use hydra_protocol::signed::Signed;
use hydra_protocol::{FileName, NodeName, Refusal, Status};
use hydra_transport::Sources;

use crate::decide::members::{MemberInfo, MemberList};
use crate::decide::view::{CopyState, Version};
use crate::node::Node;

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
    roll: &'a MemberList,
    versions: &[Version<'a>],
    near: &NodeName,
    is_excluded: impl Fn(&NodeName) -> bool,
) -> Vec<&'a MemberInfo> {
    let related =
        versions.iter().take(MAX_RELATED_VERSIONS).flat_map(|version| roll.live(version, CopyState::Stored));
    let at_site = roll.seats.iter().filter(|seat| seat.alive && seat.holder.node.site() == near.site());
    let mut found: Vec<&MemberInfo> = Vec::new();
    for seat in related.chain(roll.node(near)).chain(at_site) {
        let is_new = !is_excluded(&seat.holder.node) && found.iter().all(|other| other.holder != seat.holder);
        found.extend((is_new && found.len() < MAX_NEIGHBOURS).then_some(seat));
    }
    found
}

impl Node {
    /// A version's manifest, **not yet checked**.
    pub async fn stored_manifest(&self, id: VersionId) -> Result<Signed<Manifest>, Refusal> {
        let signed = self.on_disk(move |store| store.manifest(id)).await?;
        signed.ok_or_else(|| Status::UnknownError.because("this node's copy of the manifest is damaged"))
    }

    /// Tells `sources` a version's other live holders and its neighbours, as they are now.
    pub fn find_sources(&self, key: &VersionKey, sources: &Arc<Sources>) {
        let (holders, neighbours) = self.contacts_for(&key.name, key.id);
        sources.add(&holders);
        sources.add_neighbours(&neighbours);
    }

    fn contacts_for(&self, name: &FileName, id: VersionId) -> (Vec<Contact>, Vec<Contact>) {
        let (core, me) = (self.core(), &self.me().node);
        let (roll, versions) = (core.member_list(Instant::now()), core.view().versions(name));
        let holders = versions
            .iter()
            .filter(|version| version.id == id)
            .flat_map(|version| roll.live(version, CopyState::Stored));
        let holders: Vec<_> =
            holders.filter(|seat| seat.holder.node != *me).map(|seat| seat.contact(Some(me))).collect();
        let is_excluded = |node: &NodeName| node == me || holders.iter().any(|holder| holder.name == *node);
        let neighbours =
            neighbours(&roll, &versions, me, is_excluded).iter().map(|seat| seat.contact(Some(me))).collect();
        (holders, neighbours)
    }
}
