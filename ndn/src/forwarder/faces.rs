//! The face table: what the forwarder knows about each connection.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Instant;

use super::congestion::CongestionMarker;
use crate::FaceUri;
use crate::mgmt::{FACE_CONGESTION_MARKING, FACE_LOCAL_FIELDS, FaceStatus, Persistency};
use crate::packet::MAX_FRAME_LEN;

pub(super) type FaceId = u64;

/// The face ids that NFD reports for packets from its management and from its cache.
pub(super) const MANAGEMENT_FACE: FaceId = 1;
pub(super) const CACHE_FACE: FaceId = 254;
const FIRST_FACE: FaceId = 256;

const MAX_FACES: usize = 4096;
/// The limit for incoming TCP connections. The remaining faces are reserved for local applications and the
/// faces that they create.
const MAX_FACES_FOR_REMOTE_PEERS: usize = MAX_FACES - 1024;

/// The two ends of a connection.
#[derive(Clone, Debug)]
pub(super) enum Endpoints {
    Unix(PathBuf),
    Tcp { local: SocketAddr, remote: SocketAddr },
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counters {
    pub received: PacketCounts,
    pub sent: PacketCounts,
    pub in_bytes: u64,
    pub out_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PacketCounts {
    pub interests: u64,
    pub data: u64,
    pub nacks: u64,
}

#[derive(Debug)]
pub(super) struct FaceEntry {
    pub ends: Endpoints,
    pub persistency: Persistency,
    pub flags: u64,
    pub marker: CongestionMarker,
    pub counters: Counters,
}

impl FaceEntry {
    pub fn is_local(&self) -> bool {
        matches!(self.ends, Endpoints::Unix(_))
    }

    pub fn has_local_fields(&self) -> bool {
        self.flags & FACE_LOCAL_FIELDS != 0
    }

    pub fn remote(&self) -> Option<SocketAddr> {
        match self.ends {
            Endpoints::Tcp { remote, .. } => Some(remote),
            Endpoints::Unix(_) => None,
        }
    }

    pub fn should_mark(&mut self, now: Instant, backlog_bytes: usize) -> bool {
        self.flags & FACE_CONGESTION_MARKING != 0 && self.marker.should_mark(now, backlog_bytes)
    }

    pub fn status(&self, face_id: FaceId) -> FaceStatus {
        let (uri, local_uri) = match &self.ends {
            Endpoints::Unix(path) => (format!("fd://{face_id}"), FaceUri::Unix(path.clone())),
            Endpoints::Tcp { local, remote } => (FaceUri::from(*remote).to_string(), FaceUri::from(*local)),
        };
        let Counters { received, sent, in_bytes, out_bytes } = self.counters;
        FaceStatus {
            face_id,
            uri,
            local_uri: local_uri.to_string(),
            scope: self.is_local().into(),
            persistency: self.persistency,
            link_type: 0,
            congestion_interval_ns: self.marker.interval.as_nanos().try_into().ok(),
            congestion_threshold: Some(self.marker.threshold_bytes),
            mtu: Some(MAX_FRAME_LEN as u64),
            in_interests: received.interests,
            in_data: received.data,
            in_nacks: received.nacks,
            out_interests: sent.interests,
            out_data: sent.data,
            out_nacks: sent.nacks,
            in_bytes,
            out_bytes,
            flags: self.flags,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Faces {
    entries: BTreeMap<FaceId, FaceEntry>,
    /// The number of faces ever added. An id is never reused, so a stale NextHopFaceId cannot reach a
    /// different peer.
    added: u64,
}

impl Faces {
    /// Adds a face for a connection that the peer opened, if there is room.
    pub fn accept(&mut self, ends: Endpoints) -> Option<FaceId> {
        let has_room = matches!(ends, Endpoints::Unix(_)) || self.entries.len() < MAX_FACES_FOR_REMOTE_PEERS;
        has_room.then(|| self.add(ends, Persistency::OnDemand))?
    }

    /// Adds a face, if there is room.
    pub fn add(&mut self, ends: Endpoints, persistency: Persistency) -> Option<FaceId> {
        if self.entries.len() >= MAX_FACES {
            return None;
        }
        let (id, flags) = (FIRST_FACE + self.added, FACE_CONGESTION_MARKING);
        self.added += 1;
        let (marker, counters) = (CongestionMarker::default(), Counters::default());
        self.entries.insert(id, FaceEntry { ends, persistency, flags, marker, counters });
        Some(id)
    }

    pub fn remove(&mut self, id: FaceId) -> Option<FaceEntry> {
        self.entries.remove(&id)
    }

    pub fn get(&self, id: FaceId) -> Option<&FaceEntry> {
        self.entries.get(&id)
    }

    pub fn get_mut(&mut self, id: FaceId) -> Option<&mut FaceEntry> {
        self.entries.get_mut(&id)
    }

    pub fn is_local(&self, id: FaceId) -> bool {
        self.get(id).is_some_and(FaceEntry::is_local)
    }

    pub fn count_received(&mut self, id: FaceId, bytes: u64) {
        if let Some(entry) = self.get_mut(id) {
            entry.counters.in_bytes += bytes;
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (FaceId, &FaceEntry)> {
        self.entries.iter().map(|(id, entry)| (*id, entry))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn remote_peers_cannot_fill_the_table() {
        let (mut faces, address) = (Faces::default(), SocketAddr::from(([127, 0, 0, 1], 1)));
        let mut fill = |ends: Endpoints| std::iter::from_fn(|| faces.accept(ends.clone())).count();
        assert_eq!(fill(Endpoints::Tcp { local: address, remote: address }), MAX_FACES_FOR_REMOTE_PEERS);
        assert_eq!(fill(Endpoints::Unix("s".into())), MAX_FACES - MAX_FACES_FOR_REMOTE_PEERS);
    }
}
