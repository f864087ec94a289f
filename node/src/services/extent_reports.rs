//! Saying where a spread version's extents are, and how safe the weakest of them is.

use std::collections::BTreeMap;

use hydra_protocol::NodeName;
use hydra_protocol::extent::{ExtentPage, NodeShare, Spread};
use hydra_protocol::group::Holder;

use crate::decide::members::{MemberInfo, MemberList};
use crate::decide::view::{CopyState, Extents, OwnedVersion, View, ViewError};

const EXTENTS_PER_PAGE: usize = 128;

/// The live holders of the extents from `offset` on, as `asker` reaches them. That is a node, which is left out of the
/// page, or a client if it is `None`.
pub(super) fn extent_page(
    view: &impl View,
    members: &MemberList,
    extents: &Extents,
    offset: u64,
    asker: Option<&NodeName>,
) -> Result<ExtentPage, ViewError> {
    let mut page = ExtentPage::default();
    for extent in extents.read(view, offset).take(EXTENTS_PER_PAGE) {
        let extent = extent?;
        let live = extent.holders().filter_map(|holder| members.holder(holder)).filter(|member| member.alive);
        let others = live.filter(|member| Some(&member.holder.node) != asker);
        page.push(extent.range.start, extent.range.end, others.map(|member| member.contact(asker)));
    }
    Ok(page)
}

/// The holders, live or not, of the part of a version that has the fewest live copies.
///
/// The extents are read only if something in the federation lacks copies. Otherwise no part is weaker than what the
/// version's own holders store.
pub(super) fn weakest_part(
    view: &impl View,
    members: &MemberList,
    version: &OwnedVersion,
) -> Result<Vec<Holder>, ViewError> {
    let lacks_copies =
        || view.summary().groups.keys().any(|group| members.live_among(group).count() < group.copies.into());
    match version.extents().filter(|_| lacks_copies()) {
        Some(extents) => Ok(SpreadReport::new(view, members, version, &extents)?.weakest_part),
        None => Ok(version.as_version().holders(CopyState::Stored).cloned().collect()),
    }
}

/// What one pass over a version's extents finds.
pub(super) struct SpreadReport {
    pub spread: Spread,
    /// See [`weakest_part`].
    pub weakest_part: Vec<Holder>,
}

impl SpreadReport {
    pub fn new(
        view: &impl View,
        members: &MemberList,
        version: &OwnedVersion,
        extents: &Extents,
    ) -> Result<Self, ViewError> {
        let mut shares = Shares { members, by_node: BTreeMap::new() };
        let mut weakest_part: Vec<_> = version.as_version().holders(CopyState::Stored).cloned().collect();
        let mut fewest = shares.add(&weakest_part, None);
        let (mut spread, mut available_bytes) = (Spread::default(), 0);
        for extent in extents.read(view, 0) {
            let extent = extent?;
            let (holders, bytes) = (extent.holders().cloned().collect::<Vec<_>>(), extent.facts().size);
            let live = shares.add(&holders, Some(bytes));
            spread.extents += 1;
            spread.extents_short += u64::from(live < version.facts().copies.into());
            available_bytes += if live > 0 { bytes } else { 0 };
            if live < fewest {
                (fewest, weakest_part) = (live, holders);
            }
        }
        spread.bytes_unavailable = extents.size.saturating_sub(available_bytes);
        // Bytes of which the view has no extent have no holder.
        if spread.bytes_unavailable > 0 && fewest > 0 {
            (fewest, weakest_part) = (0, Vec::new());
        }
        spread.weakest_copies = fewest.try_into().unwrap_or(u8::MAX);
        spread.nodes = shares.by_node.into_values().collect();
        Ok(Self { spread, weakest_part })
    }
}

struct Shares<'a> {
    members: &'a MemberList,
    by_node: BTreeMap<NodeName, NodeShare>,
}

impl Shares<'_> {
    /// Counts an extent of `extent_bytes`, or else the top of the index. Returns how many of its holders are alive.
    fn add(&mut self, holders: &[Holder], extent_bytes: Option<u64>) -> usize {
        let mut live = 0;
        for holder in holders {
            let member = self.members.node(&holder.node);
            let is_disk_replaced = member.is_some_and(|member| member.holder != *holder);
            if is_disk_replaced {
                continue;
            }
            let is_alive = member.is_some_and(|member: &MemberInfo| member.alive);
            let node = &holder.node;
            let share =
                self.by_node.entry(node.clone()).or_insert_with(|| NodeShare::new(node.clone(), is_alive));
            share.extents += u64::from(extent_bytes.is_some());
            share.bytes += extent_bytes.unwrap_or(0);
            live += usize::from(is_alive);
        }
        live
    }
}
