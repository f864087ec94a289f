//! The record that is written with every transaction: the view's totals, and what the view was made from.

use std::sync::Arc;

use hydra_protocol::Namespace;
use hydra_protocol::catalogue::Profile;
use hydra_protocol::group::Holder;

use crate::decide::view::{Group, Sum, Summary};
use crate::saved::ResumePoint;

/// Raise this whenever an entry, an index or a merge rule changes. A table of another format is rebuilt.
pub const FORMAT: u32 = 3;

hydra_ndn::tlv_struct! {
    #[derive(Debug)]
    pub struct Header {
        128 => pub format: u32,
        /// Absent if the table was written at a moment that a restart cannot go on from.
        129 => pub resume_point: Option<ResumePoint>,
        130 => total: SavedSum,
        131 => groups: Vec<SavedGroup>,
        132 => metered: Vec<SavedUsage>,
        133 => tombstones: u64,
        134 => profiles: Vec<Profile>,
        135 => trash: Option<SavedSum>,
        136 => extents: Option<SavedSum>,
    }

    #[derive(Debug)]
    struct SavedSum {
        128 => versions: u64,
        129 => size: [u8; 16],
        130 => spread: Option<u64>,
        131 => extents: Option<u64>,
    }

    #[derive(Debug)]
    struct SavedGroup {
        128 => copies: u8,
        129 => holders: Vec<Holder>,
        130 => sum: SavedSum,
    }

    #[derive(Debug)]
    struct SavedUsage {
        128 => namespace: Namespace,
        129 => sum: SavedSum,
    }
}

impl Header {
    pub fn new(summary: &Summary, resume_point: Option<ResumePoint>) -> Self {
        let Summary { total, trash, extents, groups, metered, tombstones, profiles } = summary;
        let save = |sum: &Sum| SavedSum {
            versions: sum.versions,
            size: sum.size.to_be_bytes(),
            spread: Some(sum.spread),
            extents: Some(sum.extents),
        };
        let group = |(group, sum): (&Group, _)| SavedGroup {
            copies: group.copies,
            holders: group.holders.iter().map(|holder| Holder::clone(holder)).collect(),
            sum: save(sum),
        };
        let usage =
            |(namespace, sum): (&Namespace, _)| SavedUsage { namespace: namespace.clone(), sum: save(sum) };
        Self {
            format: FORMAT,
            resume_point,
            total: save(total),
            trash: Some(save(trash)),
            extents: Some(save(extents)),
            groups: groups.iter().map(group).collect(),
            metered: metered.iter().map(usage).collect(),
            tombstones: *tombstones,
            profiles: profiles.values().cloned().collect(),
        }
    }

    pub fn summary(&self) -> Summary {
        let load = |sum: &SavedSum| Sum {
            versions: sum.versions,
            size: u128::from_be_bytes(sum.size),
            spread: sum.spread.unwrap_or(0),
            extents: sum.extents.unwrap_or(0),
        };
        let group = |saved: &SavedGroup| {
            let holders = saved.holders.iter().cloned().map(Arc::new).collect();
            (Group { copies: saved.copies, holders }, load(&saved.sum))
        };
        let profile = |profile: &Profile| (profile.position.author.clone(), profile.clone());
        Summary {
            total: load(&self.total),
            trash: self.trash.as_ref().map(load).unwrap_or_default(),
            extents: self.extents.as_ref().map(load).unwrap_or_default(),
            groups: self.groups.iter().map(group).collect(),
            metered: self.metered.iter().map(|usage| (usage.namespace.clone(), load(&usage.sum))).collect(),
            tombstones: self.tombstones,
            profiles: self.profiles.iter().map(profile).collect(),
        }
    }
}
