//! The status datasets of NFD's management protocol.

use std::time::Duration;

use super::Persistency;
use crate::Name;
use crate::name::WrappedName;
use crate::time::UnixTime;

/// The type of a FaceQueryFilter element.
pub const FACE_QUERY_FILTER: u32 = 150;

crate::tlv_struct! {
    /// One face and its counters.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct FaceStatus {
        /// The face.
        105 => pub face_id: u64,
        /// Its remote address.
        114 => pub uri: String,
        /// Its local address.
        129 => pub local_uri: String,
        /// 1 if it is local, otherwise 0.
        132 => pub scope: u64,
        /// What becomes of it when its connection fails.
        133 => pub persistency: Persistency,
        /// 0 for point-to-point.
        134 => pub link_type: u64,
        /// The base congestion-marking interval, in nanoseconds.
        135 => pub congestion_interval_ns: Option<u64>,
        /// The congestion threshold, in bytes.
        136 => pub congestion_threshold: Option<u64>,
        /// The largest frame.
        137 => pub mtu: Option<u64>,
        /// Interests received.
        144 => pub in_interests: u64,
        /// Data received.
        145 => pub in_data: u64,
        /// Nacks received.
        151 => pub in_nacks: u64,
        /// Interests sent.
        146 => pub out_interests: u64,
        /// Data sent.
        147 => pub out_data: u64,
        /// Nacks sent.
        152 => pub out_nacks: u64,
        /// Bytes received.
        148 => pub in_bytes: u64,
        /// Bytes sent.
        149 => pub out_bytes: u64,
        /// The face flags.
        108 => pub flags: u64,
    }

    /// The `faces/list` and `faces/query` datasets.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct FaceList {
        /// Every face that was asked for.
        128 => pub faces: Vec<FaceStatus>,
    }

    /// Which faces `faces/query` lists: those that match every field that is present.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct FaceFilter {
        /// The face.
        105 => pub face_id: Option<u64>,
        /// The scheme of its remote or local address.
        131 => pub scheme: Option<String>,
        /// Its remote address.
        114 => pub uri: Option<String>,
        /// Its local address.
        129 => pub local_uri: Option<String>,
        /// Its scope.
        132 => pub scope: Option<u64>,
        /// Its persistency.
        133 => pub persistency: Option<Persistency>,
        /// Its link type.
        134 => pub link_type: Option<u64>,
    }

    /// One route in a [`RibEntry`].
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct RouteStatus {
        /// The face that it leads to.
        105 => pub face_id: u64,
        /// Who made it.
        111 => pub origin: u64,
        /// Its cost.
        106 => pub cost: u64,
        /// The route flags.
        108 => pub flags: u64,
        /// How much longer it lasts.
        109 => pub expiration: Option<Duration>,
    }

    /// A prefix and the routes registered for it.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct RibEntry {
        /// The prefix.
        7 => pub name: Name,
        /// Its routes.
        129 => pub routes: Vec<RouteStatus>,
    }

    /// The `rib/list` dataset.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct RibList {
        /// Every entry.
        128 => pub entries: Vec<RibEntry>,
    }

    /// The strategy chosen for a prefix.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct StrategyChoice {
        /// The prefix.
        7 => pub name: Name,
        /// The strategy, with its version.
        107 => pub strategy: WrappedName,
    }

    /// The `strategy-choice/list` dataset.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct StrategyList {
        /// Every choice.
        128 => pub choices: Vec<StrategyChoice>,
    }

    /// The cache's settings and counters.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct CacheStatus {
        /// Its size in packets.
        131 => pub capacity: u64,
        /// The cache flags.
        108 => pub flags: u64,
        /// Packets held.
        135 => pub entries: u64,
        /// Interests that it answered.
        129 => pub hits: u64,
        /// Interests that it did not answer.
        130 => pub misses: u64,
    }

    /// The `cs/info` dataset.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct CacheInfo {
        /// The one cache.
        128 => pub cache: CacheStatus,
    }

    /// The `status/general` dataset.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct GeneralStatus {
        /// The forwarder's version.
        128 => pub version: String,
        /// When it started.
        129 => pub started: UnixTime,
        /// Its clock.
        130 => pub now: UnixTime,
        /// Entries in NFD's name tree.
        131 => pub name_tree_entries: u64,
        /// Prefixes in the FIB.
        132 => pub fib_entries: u64,
        /// Pending Interests.
        133 => pub pit_entries: u64,
        /// Entries in NFD's measurements table.
        134 => pub measurement_entries: u64,
        /// Cached packets.
        135 => pub cache_entries: u64,
        /// Interests received.
        144 => pub in_interests: u64,
        /// Data received.
        145 => pub in_data: u64,
        /// Nacks received.
        151 => pub in_nacks: u64,
        /// Interests sent.
        146 => pub out_interests: u64,
        /// Data sent.
        147 => pub out_data: u64,
        /// Nacks sent.
        152 => pub out_nacks: u64,
        /// Pending Interests that Data answered.
        153 => pub satisfied: u64,
        /// Pending Interests that expired or were turned down.
        154 => pub unsatisfied: u64,
    }
}
