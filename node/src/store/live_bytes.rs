//! How many bytes of each pack the index points to.

use std::collections::BTreeMap;

use super::pack::Location;

/// It is kept in memory, so it is wrong for the packs from before this start until those have been counted. From
/// then on it may be too high, but is never too low.
#[derive(Debug, Default)]
pub struct LiveBytes(BTreeMap<u32, u64>);

impl LiveBytes {
    pub fn of(&self, pack: u32) -> u64 {
        self.0.get(&pack).copied().unwrap_or(0)
    }

    pub fn add(&mut self, location: Location) {
        *self.0.entry(location.start.pack).or_default() += u64::from(location.len);
    }

    pub fn subtract(&mut self, location: Location) {
        match self.of(location.start.pack).saturating_sub(location.len.into()) {
            0 => self.0.remove(&location.start.pack),
            left => self.0.insert(location.start.pack, left),
        };
    }

    /// Takes the figures for the packs before `end` from `counted`.
    pub fn replace_before(&mut self, end: u32, mut counted: Self) {
        counted.0.retain(|pack, _| *pack < end);
        counted.0.append(&mut self.0.split_off(&end));
        *self = counted;
    }
}
