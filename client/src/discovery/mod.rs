//! Finding a federation's nodes and its NOC on the local network, by mDNS over IPv4.
//!
//! An announcement is not trusted. It only gives an address, which is used once it has served a policy that
//! the anchor or a successor signed. Everything that comes from it later is verified as usual.

mod announcement;
mod search;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use hydra_ndn::{FaceUri, Name};
use hydra_protocol::Names;
use mdns_sd::{IfKind, ServiceDaemon};
use tokio::time::{Instant, timeout_at};

pub use announcement::{Announcement, Role};
pub use search::{Search, SearchEvent};

use crate::root::Root;

/// The environment variable that turns discovery off when it is set to `off`. It overrides every settings
/// file.
pub const SWITCH: &str = "HYDRA_DISCOVERY";
const SERVICE: &str = "_hydra._tcp.local.";
/// How long a search lasts at most. A query is sent at once, and again after one second and after three.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(4);
/// How long to keep looking for nodes after the NOC is found, since the NOC serves no files. It is enough for
/// two queries.
const WAIT_AFTER_NOC: Duration = Duration::from_millis(1500);
/// How long to keep looking after the first node is found. Responders spread their answers over 120 ms.
const WAIT_AFTER_NODE: Duration = Duration::from_millis(150);
const MAX_UNTRUSTED_NAMED: usize = 4;

/// An announced face.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    /// Whether the face belongs to a node or to the NOC.
    pub role: Role,
    /// The face's TCP address.
    pub address: SocketAddr,
}

/// Why nothing was found.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DiscoveryError {
    /// The environment does not allow discovery. The text says why.
    #[error("local discovery is off {0}")]
    Off(&'static str),
    /// The multicast socket could not be opened, or the mDNS thread failed.
    #[error("mDNS cannot be used: {0}")]
    Mdns(String),
    /// Nothing announces the prefix.
    #[error("nothing on the local network announces {0}")]
    Nothing(Name),
    /// Some machines announce the prefix, but none showed that it belongs to this federation.
    #[error("what was found on the local network is not trusted ({0})")]
    OnlyStrangers(String),
}

impl From<mdns_sd::Error> for DiscoveryError {
    fn from(cause: mdns_sd::Error) -> Self {
        Self::Mdns(cause.to_string())
    }
}

/// Fails in a Kubernetes pod, and where [`SWITCH`] is `off`.
pub fn check_allowed() -> Result<(), DiscoveryError> {
    match std::env::var(SWITCH).unwrap_or_default().as_str() {
        "off" => Err(DiscoveryError::Off("because HYDRA_DISCOVERY says so")),
        "" if std::env::var_os("KUBERNETES_SERVICE_HOST").is_none() => Ok(()),
        "" => Err(DiscoveryError::Off("in Kubernetes")),
        _ => Err(DiscoveryError::Off("because HYDRA_DISCOVERY is set; its only value is \"off\"")),
    }
}

/// The faces on the local network that lead to the federation of `root`: nodes first, then the NOC.
pub async fn find(names: &Names, root: &Root) -> Result<Vec<FaceUri>, DiscoveryError> {
    let mut search = Search::start(names, root.clone())?;
    let (mut trusted, mut untrusted) = (Vec::new(), BTreeMap::new());
    let mut deadline = Instant::now() + SEARCH_TIMEOUT;
    while let Ok(event) = timeout_at(deadline, search.next()).await {
        match event? {
            SearchEvent::Trusted(endpoint) => {
                let wait = if endpoint.role == Role::Node { WAIT_AFTER_NODE } else { WAIT_AFTER_NOC };
                deadline = deadline.min(Instant::now() + wait);
                trusted.push(endpoint);
            }
            SearchEvent::Untrusted(endpoint, cause) => _ = untrusted.insert(endpoint.address, cause),
            SearchEvent::Gone(endpoint) => trusted.retain(|other| *other != endpoint),
        }
    }
    if trusted.is_empty() {
        let named = untrusted.iter().take(MAX_UNTRUSTED_NAMED).map(|(at, cause)| format!("{at}: {cause}"));
        return Err(match named.collect::<Vec<_>>().join("; ") {
            none if none.is_empty() => DiscoveryError::Nothing(names.prefix().clone()),
            each => DiscoveryError::OnlyStrangers(each),
        });
    }
    trusted.sort_by_key(|endpoint| endpoint.role);
    Ok(trusted.into_iter().map(|endpoint| endpoint.address.into()).collect())
}

/// The mDNS thread, which ends when this is dropped.
struct Daemon(ServiceDaemon);

impl Daemon {
    fn start() -> Result<Self, DiscoveryError> {
        check_allowed()?;
        let daemon = Self(ServiceDaemon::new()?);
        // A face URI has no room for the interface that a link-local IPv6 address needs.
        daemon.0.disable_interface(vec![IfKind::IPv6, IfKind::LoopbackV4])?;
        Ok(daemon)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // It fails only if the thread has already ended.
        let _ = self.0.shutdown();
    }
}

#[doc(hidden)]
#[deprecated(note = "renamed to `Endpoint`")]
pub type Place = Endpoint;

// A type alias would not let a program import the variants.
#[doc(hidden)]
#[deprecated(note = "renamed to `SearchEvent`")]
pub use search::SearchEvent as Sighting;
