//! How a node tells its own routes from everyone else's in a forwarder that it shares.
//!
//! A route carries a number, its origin, and can be removed only under the same number. Each node derives two such
//! numbers from its name. A later process therefore finds the routes of an earlier one without any stored state, and
//! two nodes on one forwarder never remove each other's routes.

use std::ops::Range;

use hydra_ndn::Name;
use hydra_ndn::security::sha256;

/// NFD reserves the numbers below this range, and uses 65,535 to mean "none".
const ORIGINS: Range<u64> = 256..65_534;

#[derive(Clone, Copy, Debug)]
pub(super) struct Origins {
    /// The origin of routes on a face that this node made. The node destroys such a face when nobody uses it.
    pub on_own_face: u64,
    /// The origin of routes on a face that somebody else made. The node leaves such a face in place.
    pub on_borrowed_face: u64,
}

impl Origins {
    /// Later releases must derive the same numbers from the same identity.
    pub fn of(identity: &Name) -> Self {
        let [high, low, ..] = sha256(identity.as_bytes());
        let pair = u64::from(u16::from_be_bytes([high, low])) % ((ORIGINS.end - ORIGINS.start) / 2);
        let first = ORIGINS.start + 2 * pair;
        Self { on_own_face: first, on_borrowed_face: first + 1 }
    }

    pub fn contains(self, origin: u64) -> bool {
        origin == self.on_own_face || origin == self.on_borrowed_face
    }
}
