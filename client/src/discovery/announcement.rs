//! Announcing a node or the NOC on the local network, and reading such announcements.

use hydra_ndn::security::sha256;
use hydra_protocol::Names;
use mdns_sd::{ResolvedService, ServiceInfo};

use super::{Daemon, DiscoveryError, Endpoint, SERVICE};

const MAX_ADDRESSES: usize = 8;

/// What is behind an announced face.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    /// A node's forwarder.
    Node,
    /// The NOC.
    Noc,
}

impl Role {
    fn as_str(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Noc => "noc",
        }
    }
}

/// Announces one face on every IPv4 interface until it is dropped.
pub struct Announcement {
    _daemon: Daemon,
}

impl Announcement {
    /// Announces this machine's TCP `port`.
    pub fn start(names: &Names, role: Role, port: u16) -> Result<Self, DiscoveryError> {
        let daemon = Daemon::start()?;
        daemon.0.register(describe(names, role, port)?.enable_addr_auto())?;
        Ok(Self { _daemon: daemon })
    }
}

fn describe(names: &Names, role: Role, port: u16) -> Result<ServiceInfo, DiscoveryError> {
    let instance = format!("hydra-{}-{:016x}", role.as_str(), fastrand::u64(..));
    let properties = [("federation", &*tag(names)), ("role", role.as_str())];
    let mut info =
        ServiceInfo::new(SERVICE, &instance, &format!("{instance}.local."), (), port, &properties[..])?;
    // The name is random, so it cannot clash. Probing for a clash would take most of a second.
    info.set_requires_probe(false);
    Ok(info)
}

/// A short digest of the prefix. The prefix itself may be longer than a TXT record allows.
fn tag(names: &Names) -> String {
    sha256(names.prefix().to_string().as_bytes())[..8].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The faces in an announcement, if it is for this prefix.
pub(super) fn endpoints(names: &Names, service: &ResolvedService) -> Vec<Endpoint> {
    let says = |key, value: &str| service.get_property_val_str(key) == Some(value);
    let role = [Role::Node, Role::Noc].into_iter().find(|role| says("role", role.as_str()));
    let Some(role) = role.filter(|_| says("federation", &tag(names))) else { return Vec::new() };
    // Loopback addresses are dropped, so that another machine cannot make this one connect to its own local
    // services.
    let usable = (service.get_addresses_v4().into_iter())
        .filter(|ip| !(ip.is_loopback() || ip.is_unspecified() || ip.is_multicast() || ip.is_broadcast()));
    usable.take(MAX_ADDRESSES).map(|ip| Endpoint { role, address: (ip, service.port).into() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn announcement_is_read_only_under_its_prefix_and_never_leads_to_loopback() {
        let [ours, other]: [Names; 2] = ["/hydra", "/other"].map(|prefix| prefix.parse().unwrap());
        let mut service = describe(&ours, Role::Noc, 6365).unwrap().as_resolved_service();
        let addresses = ["192.0.2.1", "127.0.0.1", "0.0.0.0"];
        service.addresses = addresses.map(|ip| ip.parse::<std::net::IpAddr>().unwrap().into()).into();
        let expected = Endpoint { role: Role::Noc, address: "192.0.2.1:6365".parse().unwrap() };
        assert_eq!(endpoints(&ours, &service), [expected]);
        assert_eq!(endpoints(&other, &service), []);
    }
}
