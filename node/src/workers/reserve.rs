//! How much of its file system a node may still fill.

use hydra_client::config::ByteSize;

const DEFAULT_RESERVE_BYTES: u64 = 1 << 30;

/// One measurement of the node's file system, with the settings that bear on it.
#[derive(Clone, Copy)]
pub(super) struct DiskSpace {
    pub size_bytes: u64,
    pub available_bytes: u64,
    /// The size of the node's packs.
    pub used_bytes: u64,
    pub capacity_bytes: Option<u64>,
    /// `favor.reserve`.
    pub reserve_bytes: Option<u64>,
    pub shared_reserve_percent: Option<u8>,
}

impl DiskSpace {
    /// What the node offers to hold.
    pub fn free_bytes(&self) -> u64 {
        self.available_bytes.saturating_sub(self.reserve()).min(self.capacity_left())
    }

    /// The space that the node can count on for rewriting a pack.
    pub fn working_bytes(&self) -> u64 {
        self.reserve().max(self.default_reserve())
    }

    /// Says so if the node has capacity left, and takes no files because of a shared disk's reserve.
    pub fn problem(&self) -> Option<String> {
        let (percent, reserve) = self.shared_reserve()?;
        (self.available_bytes <= reserve && self.capacity_left() > 0).then(|| {
            format!(
                "the node takes no files: its file system of {} is shared, and has {} free where {percent}% ({}) \
                 must stay free; make room there, or set favor.reserve to leave less",
                ByteSize(self.size_bytes),
                ByteSize(self.available_bytes),
                ByteSize(reserve),
            )
        })
    }

    fn capacity_left(&self) -> u64 {
        self.capacity_bytes.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used_bytes))
    }

    fn reserve(&self) -> u64 {
        let shared = self.shared_reserve().map(|(_, bytes)| bytes);
        self.reserve_bytes.or(shared).unwrap_or(self.default_reserve())
    }

    fn default_reserve(&self) -> u64 {
        DEFAULT_RESERVE_BYTES.min(self.size_bytes / 20)
    }

    /// The percentage and the bytes of the shared disk's reserve, if that reserve is in force. A file system counts
    /// as shared if it is over a quarter larger than the node's capacity. A volume that was made for the node is
    /// never that large.
    fn shared_reserve(&self) -> Option<(u8, u64)> {
        let (percent, capacity) = (self.shared_reserve_percent?, self.capacity_bytes?);
        let is_shared = self.size_bytes > capacity.saturating_add(capacity / 4);
        let bytes = self.size_bytes / 100 * u64::from(percent);
        (is_shared && self.reserve_bytes.is_none() && bytes > self.default_reserve())
            .then_some((percent, bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;
    const SHARED: DiskSpace = DiskSpace {
        size_bytes: 100 * GIB,
        available_bytes: 15 * GIB,
        used_bytes: 0,
        capacity_bytes: Some(50 * GIB),
        reserve_bytes: None,
        shared_reserve_percent: Some(17),
    };

    #[test]
    fn shared_disk_keeps_its_share_free_and_says_so() {
        assert_eq!(DiskSpace { available_bytes: 20 * GIB, ..SHARED }.free_bytes(), 3 * GIB);
        assert_eq!(DiskSpace { available_bytes: 20 * GIB, ..SHARED }.problem(), None);
        assert_eq!(SHARED.free_bytes(), 0);
        assert!(SHARED.problem().unwrap().contains("has 15.0 GiB free where 17% (17.0 GiB) must stay free"));
        assert_eq!(DiskSpace { used_bytes: 50 * GIB, ..SHARED }.problem(), None);
    }

    #[test]
    fn every_other_disk_keeps_the_usual_reserve() {
        for disk in [
            DiskSpace { capacity_bytes: Some(102 * GIB), ..SHARED },
            DiskSpace { capacity_bytes: Some(80 * GIB), ..SHARED },
            DiskSpace { capacity_bytes: None, ..SHARED },
            DiskSpace { reserve_bytes: Some(GIB), ..SHARED },
            DiskSpace { shared_reserve_percent: None, ..SHARED },
            DiskSpace { shared_reserve_percent: Some(0), ..SHARED },
        ] {
            assert_eq!((disk.free_bytes(), disk.problem()), (14 * GIB, None));
        }
    }
}
