//! The addresses that a name stands for, and which of them get a face.

use std::collections::HashSet;
use std::net::SocketAddr;

use hydra_ndn::FaceUri;
use tokio::time::Instant;

const MAX_ADDRESSES_PER_FAMILY: usize = 64;

pub(super) struct Resolved {
    ipv4: Vec<SocketAddr>,
    ipv6: Vec<SocketAddr>,
    /// `None` while a look-up is under way.
    pub next_lookup: Option<Instant>,
}

impl Resolved {
    pub fn due() -> Self {
        Self { ipv4: Vec::new(), ipv6: Vec::new(), next_lookup: Some(Instant::now()) }
    }

    pub fn set_addresses(&mut self, addresses: Vec<SocketAddr>) {
        (self.ipv4, self.ipv6) = addresses.into_iter().partition(SocketAddr::is_ipv4);
        self.ipv4.truncate(MAX_ADDRESSES_PER_FAMILY);
        self.ipv6.truncate(MAX_ADDRESSES_PER_FAMILY);
    }

    /// The addresses to keep faces to.
    ///
    /// If a name had faces for both its A and its AAAA records, each host would get every multicast twice. So one
    /// family is preferred, and the other is tried only while the preferred one has no face. IPv4 is preferred unless
    /// all addresses in `numeric` are IPv6, since those get faces in any case.
    pub fn to_dial(
        &self,
        numeric: &HashSet<SocketAddr>,
        has_face: impl Fn(&SocketAddr) -> bool,
    ) -> Vec<SocketAddr> {
        let is_dialled = |family: &[SocketAddr]| family.iter().any(|address| numeric.contains(address));
        let preferred =
            if is_dialled(&self.ipv6) && !is_dialled(&self.ipv4) { &self.ipv6 } else { &self.ipv4 };
        match preferred.iter().any(has_face) {
            true => preferred.clone(),
            false => [&self.ipv4[..], &self.ipv6].concat(),
        }
    }
}

/// The address in a TCP URI that has no DNS name.
pub(super) fn numeric_address(uri: &FaceUri) -> Option<SocketAddr> {
    let FaceUri::Tcp { host, port } = uri else { return None };
    Some(SocketAddr::new(host.parse().ok()?, *port))
}
