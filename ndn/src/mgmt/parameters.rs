//! The structures of NFD's management protocol.

use std::time::Duration;

use crate::Name;
use crate::name::WrappedName;

/// The type of a ControlParameters element.
pub const CONTROL_PARAMETERS: u32 = 104;
/// The type of a ControlResponse element.
pub const CONTROL_RESPONSE: u32 = 101;

/// Face flag: the face carries IncomingFaceId, NextHopFaceId and CachePolicy.
pub const FACE_LOCAL_FIELDS: u64 = 1;
/// Face flag: packets are marked while the face's send queue stays long.
pub const FACE_CONGESTION_MARKING: u64 = 4;
/// Cache flag: Data is stored.
pub const CACHE_ADMIT: u64 = 1;
/// Cache flag: Interests are answered.
pub const CACHE_SERVE: u64 = 2;
/// Route flag: the route also serves longer registered prefixes.
pub const ROUTE_CHILD_INHERIT: u64 = 1;
/// Route flag: no route of a shorter prefix serves this one.
pub const ROUTE_CAPTURE: u64 = 2;

crate::tlv_enum! {
    /// What happens to a face when its connection fails.
    pub enum Persistency {
        /// The face is destroyed, together with its routes.
        Persistent = 0,
        /// The peer opened the face. It is destroyed like a persistent one.
        OnDemand = 1,
        /// The face keeps its id and its routes, and is dialled again.
        Permanent = 2,
    }
}

crate::tlv_struct! {
    /// The arguments of a command, and the results in its response.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct ControlParameters {
        /// The prefix that a route, a strategy choice or a cache erase applies to.
        7 => pub name: Option<Name>,
        /// A face's id. `None` or 0 means the caller's own face.
        105 => pub face_id: Option<u64>,
        /// A face's remote address, in canonical form.
        114 => pub uri: Option<String>,
        /// A face's local address.
        129 => pub local_uri: Option<String>,
        /// The code for what added a route. An application's own route has 0.
        111 => pub origin: Option<u64>,
        /// A route's cost. A lower cost is preferred.
        106 => pub cost: Option<u64>,
        /// The cache's size in packets.
        131 => pub capacity: Option<u64>,
        /// How many cached packets to erase, or were erased.
        132 => pub count: Option<u64>,
        /// Face, route or cache flags.
        108 => pub flags: Option<u64>,
        /// Which of the flags to change.
        112 => pub mask: Option<u64>,
        /// The name of a forwarding strategy.
        107 => pub strategy: Option<WrappedName>,
        /// How long a route lasts.
        109 => pub expiration: Option<Duration>,
        /// What happens to a face when its connection fails.
        133 => pub persistency: Option<Persistency>,
        /// A face's base congestion-marking interval, in nanoseconds.
        135 => pub congestion_interval_ns: Option<u64>,
        /// A face's congestion threshold, in bytes.
        136 => pub congestion_threshold: Option<u64>,
        /// A face's largest frame, in bytes.
        137 => pub mtu: Option<u64>,
    }

    /// The answer to a command.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct ControlResponse {
        /// 200 on success.
        102 => pub code: u64,
        /// The status in words.
        103 => pub text: String,
        /// The parameters as the forwarder applied them, with defaults filled in.
        104 => pub body: Option<ControlParameters>,
    }

    /// One next hop in a [`FibEntry`].
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct NextHop {
        /// The face on which Interests are sent.
        105 => pub face_id: u64,
        /// A lower cost is preferred.
        106 => pub cost: u64,
    }

    /// A prefix and its next hops.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct FibEntry {
        /// The prefix. An Interest uses the entry with the longest prefix of its name.
        7 => pub name: Name,
        /// Where Interests under it may go.
        129 => pub next_hops: Vec<NextHop>,
    }

    /// The `fib/list` dataset.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct FibList {
        /// One entry for each prefix that has a next hop.
        128 => pub entries: Vec<FibEntry>,
    }
}
