//! Running totals of the view, so that no question about the whole of it visits every file.

use std::collections::BTreeMap;
use std::sync::Arc;

use hydra_protocol::catalogue::CopyState;
use hydra_protocol::group::Holder;
use hydra_protocol::{FileName, Namespace};

use super::slot::Slot;

/// What some versions have in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    /// How many copies they want.
    pub copies: u8,
    /// Who has stored them.
    pub holders: Vec<Arc<Holder>>,
}

/// How many versions, and how large.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    /// Their number.
    pub versions: u64,
    size: u128,
}

impl Sum {
    /// What one copy of each adds up to.
    pub fn bytes(&self) -> u64 {
        self.size.try_into().unwrap_or(u64::MAX)
    }

    pub(super) fn add(&mut self, size: u64) {
        *self = Self { versions: self.versions + 1, size: self.size + u128::from(size) };
    }

    fn subtract(&mut self, size: u64) {
        *self = Self { versions: self.versions - 1, size: self.size - u128::from(size) };
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub total: Sum,
    pub groups: BTreeMap<Group, Sum>,
    pub metered: BTreeMap<Namespace, Sum>,
}

impl Totals {
    pub fn add(&mut self, name: &FileName, slot: &Slot) {
        self.count(name, slot, Sum::add);
    }

    pub fn subtract(&mut self, name: &FileName, slot: &Slot) {
        self.count(name, slot, Sum::subtract);
    }

    fn count(&mut self, name: &FileName, slot: &Slot, change: fn(&mut Sum, u64)) {
        let Some(version) = slot.version() else { return };
        let (copies, size) = (version.facts.copies, version.facts.size);
        let group = Group { copies, holders: slot.holders(CopyState::Stored).cloned().collect() };
        let mut sum = self.groups.remove(&group).unwrap_or_default();
        change(&mut sum, size);
        if sum.versions > 0 {
            self.groups.insert(group, sum);
        }
        change(&mut self.total, size);
        let metered = self.metered.iter_mut().filter(|(namespace, _)| namespace.contains(name));
        metered.for_each(|(_, sum)| change(sum, size));
    }
}
