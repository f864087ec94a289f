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
        /// The id that the forwarder gave the face.
        105 => pub face_id: u64,
        /// The remote address, such as `tcp4://192.0.2.1:6363`.
        114 => pub uri: String,
        /// The forwarder's own address on this face.
        129 => pub local_uri: String,
        /// 1 if the face is local, and otherwise 0.
        132 => pub scope: u64,
        /// What happens to the face when its connection fails.
        133 => pub persistency: Persistency,
        /// 0 for point-to-point.
        134 => pub link_type: u64,
        /// The base congestion-marking interval, in nanoseconds.
        135 => pub congestion_interval_ns: Option<u64>,
        /// The congestion threshold, in bytes.
        136 => pub congestion_threshold: Option<u64>,
        /// The largest frame, in bytes.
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
        /// Bits such as [`FACE_LOCAL_FIELDS`](super::FACE_LOCAL_FIELDS).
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
        /// The id that the forwarder gave the face.
        105 => pub face_id: Option<u64>,
        /// The scheme of the remote or local address, such as `tcp4`.
        131 => pub scheme: Option<String>,
        /// The remote address, in canonical form.
        114 => pub uri: Option<String>,
        /// The local address, in canonical form.
        129 => pub local_uri: Option<String>,
        /// 1 for local faces, and 0 for the others.
        132 => pub scope: Option<u64>,
        /// What happens to the face when its connection fails.
        133 => pub persistency: Option<Persistency>,
        /// 0 for point-to-point faces.
        134 => pub link_type: Option<u64>,
    }

    /// One route in a [`RibEntry`].
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct RouteStatus {
        /// The face that the route leads to.
        105 => pub face_id: u64,
        /// The code for what added the route. An application's own route has 0.
        111 => pub origin: u64,
        /// A lower cost is preferred.
        106 => pub cost: u64,
        /// Bits such as [`ROUTE_CAPTURE`](super::ROUTE_CAPTURE).
        108 => pub flags: u64,
        /// The time until the route expires, or `None` if it never does.
        109 => pub expiration: Option<Duration>,
    }

    /// A prefix and the routes registered for it.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct RibEntry {
        /// The prefix exactly as it was registered.
        7 => pub name: Name,
        /// The routes registered for this prefix itself, without inherited ones.
        129 => pub routes: Vec<RouteStatus>,
    }

    /// The `rib/list` dataset.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct RibList {
        /// One entry for each registered prefix.
        128 => pub entries: Vec<RibEntry>,
    }

    /// The strategy chosen for a prefix.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct StrategyChoice {
        /// The prefix. A choice for a longer prefix overrides this one.
        7 => pub name: Name,
        /// The strategy, with its version.
        107 => pub strategy: WrappedName,
    }

    /// The `strategy-choice/list` dataset.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct StrategyList {
        /// One choice for each prefix that has its own.
        128 => pub choices: Vec<StrategyChoice>,
    }

    /// The cache's settings and counters.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct CacheStatus {
        /// The most packets that the cache holds.
        131 => pub capacity: u64,
        /// The bits [`CACHE_ADMIT`](super::CACHE_ADMIT) and [`CACHE_SERVE`](super::CACHE_SERVE).
        108 => pub flags: u64,
        /// The packets in the cache now.
        135 => pub entries: u64,
        /// Interests that the cache answered.
        129 => pub hits: u64,
        /// Interests that the cache could not answer.
        130 => pub misses: u64,
    }

    /// The `cs/info` dataset.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct CacheInfo {
        /// The status of the forwarder's only cache.
        128 => pub cache: CacheStatus,
    }

    /// The `status/general` dataset.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct GeneralStatus {
        /// The forwarder's version.
        128 => pub version: String,
        /// When the forwarder started.
        129 => pub started: UnixTime,
        /// The forwarder's clock when it made this dataset.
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
        /// Pending Interests that expired or got a Nack.
        154 => pub unsatisfied: u64,
    }
}
