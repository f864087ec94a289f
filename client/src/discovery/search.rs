//! Listening for announcements, and checking each announced face against the anchor.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use hydra_ndn::{Face, fetch};
use hydra_protocol::Names;
use hydra_protocol::names::Service;
use hydra_protocol::signed::Signed;
use mdns_sd::{Receiver, ServiceEvent};
use tokio::task::{AbortHandle, JoinSet};

use super::{Daemon, DiscoveryError, Endpoint, SERVICE, announcement};
use crate::root::Root;

const MAX_ANNOUNCEMENTS: usize = 256;
/// A face that fails the check may only be starting, so it is checked again, ever more rarely.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// A change in what is known about one announced face.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SearchEvent {
    /// The face served a policy that the anchor or a successor signed.
    Trusted(Endpoint),
    /// The face failed the check, for this reason. It will be checked again.
    Untrusted(Endpoint, String),
    /// The face is no longer announced.
    Gone(Endpoint),
}

/// A search of the local network that goes on until it is dropped.
pub struct Search {
    _daemon: Daemon,
    events: Receiver<ServiceEvent>,
    names: Names,
    root: Root,
    /// The faces in each announcement, keyed by the announcement's name.
    announced: HashMap<String, Vec<Endpoint>>,
    /// For each announced face, its latest check and the pause before that check.
    checked: HashMap<Endpoint, (AbortHandle, Duration)>,
    checks: JoinSet<(Endpoint, Result<(), String>)>,
    gone: VecDeque<Endpoint>,
}

impl Search {
    /// Starts to look for the federation of `root`.
    pub fn start(names: &Names, root: Root) -> Result<Self, DiscoveryError> {
        let daemon = Daemon::start()?;
        Ok(Self {
            events: daemon.0.browse(SERVICE)?,
            _daemon: daemon,
            names: names.clone(),
            root,
            announced: HashMap::new(),
            checked: HashMap::new(),
            checks: JoinSet::new(),
            gone: VecDeque::new(),
        })
    }

    /// Waits for the next event. No event is lost if the future is dropped.
    pub async fn next(&mut self) -> Result<SearchEvent, DiscoveryError> {
        loop {
            if let Some(endpoint) = self.gone.pop_front() {
                return Ok(SearchEvent::Gone(endpoint));
            }
            tokio::select! {
                event = self.events.recv_async() => {
                    self.handle(event.map_err(|_| DiscoveryError::Mdns("its thread has ended".into()))?);
                }
                Some(joined) = self.checks.join_next() => {
                    let Ok((endpoint, outcome)) = joined else { continue };
                    let Some(&(_, pause)) = self.checked.get(&endpoint) else { continue };
                    let Err(cause) = outcome else { return Ok(SearchEvent::Trusted(endpoint)) };
                    self.check(endpoint, (pause * 2).clamp(FIRST_PAUSE, MAX_PAUSE));
                    return Ok(SearchEvent::Untrusted(endpoint, cause));
                }
            }
        }
    }

    fn handle(&mut self, event: ServiceEvent) {
        let (name, endpoints) = match event {
            ServiceEvent::ServiceResolved(service) => {
                (service.fullname.clone(), announcement::endpoints(&self.names, &service))
            }
            ServiceEvent::ServiceRemoved(_, name) => (name, Vec::new()),
            _ => return,
        };
        let before = self.announced.remove(&name).unwrap_or_default();
        if !endpoints.is_empty() && self.announced.len() < MAX_ANNOUNCEMENTS {
            // A known face in a new announcement belongs to a new process, so it is checked again.
            endpoints
                .iter()
                .filter(|endpoint| !before.contains(endpoint))
                .for_each(|endpoint| self.check(*endpoint, Duration::ZERO));
            self.announced.insert(name, endpoints);
        }
        for endpoint in before {
            if !self.announced.values().flatten().any(|other| *other == endpoint) {
                self.checked.remove(&endpoint).inspect(|(check, _)| check.abort());
                self.gone.push_back(endpoint);
            }
        }
    }

    fn check(&mut self, endpoint: Endpoint, pause: Duration) {
        let (names, root) = (self.names.clone(), self.root.clone());
        let check = self.checks.spawn(async move {
            tokio::time::sleep(pause).await;
            (endpoint, check_policy(endpoint, &names, &root).await)
        });
        self.checked.insert(endpoint, (check, pause)).inspect(|(earlier, _)| earlier.abort());
    }
}

async fn check_policy(endpoint: Endpoint, names: &Names, root: &Root) -> Result<(), String> {
    let (face, _) = Face::connect(&endpoint.address.into()).await.map_err(|cause| cause.to_string())?;
    let wire = fetch::latest(&face, &names.service(&Service::Policy), None).await;
    let policy = Signed::decode(wire.map_err(|cause| cause.to_string())?);
    let policy = policy.map_err(|cause| format!("its policy is malformed: {cause}"))?;
    root.trust(names, policy).map(drop).map_err(|refusal| refusal.reason)
}
