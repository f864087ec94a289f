//! Finding out which node is behind each peer and uplink, whether it is configured or was found nearby.
//! A face is asked for as long as no live node is known to be behind it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hydra_protocol::NodeName;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::link::Wiring;
use crate::services::Services;
use crate::services::decisions::Decisions;
use crate::services::heartbeats::Heartbeats;
use crate::services::nearby::Nearby;
use crate::services::settings::Settings;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(8);

pub(super) struct Greet {
    settings: Arc<Settings>,
    decisions: Arc<Decisions>,
    heartbeats: Arc<Heartbeats>,
    nearby: watch::Receiver<Nearby>,
    wiring: watch::Receiver<Wiring>,
    /// The key is the forwarder's id for the face.
    faces: HashMap<u64, PeerFace>,
    status: StatusCell,
}

struct PeerFace {
    /// The node that last answered there.
    led_to: Option<NodeName>,
    pause: Duration,
    next_try: Instant,
}

impl Greet {
    pub fn new(services: &Services) -> Self {
        Self {
            settings: services.settings.clone(),
            decisions: services.decisions.clone(),
            heartbeats: services.heartbeats.clone(),
            nearby: services.nearby.subscribe(),
            wiring: services.link.wiring(),
            faces: HashMap::new(),
            status: StatusCell::new("starting"),
        }
    }

    /// The forwarder's faces to the peers and uplinks. There are none until the node has registered its prefixes.
    fn face_ids(&mut self) -> Vec<u64> {
        let (wiring, nearby, config) =
            (self.wiring.borrow_and_update(), self.nearby.borrow(), &self.settings.config);
        let uris = config
            .peers
            .iter()
            .chain(&config.uplinks)
            .chain(&nearby.peers)
            .filter(|_| !wiring.own.is_empty());
        uris.filter_map(|uri| wiring.faces.get(uri)).flatten().copied().collect()
    }
}

impl Worker for Greet {
    const NAME: &'static str = "greet";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        let ids = self.face_ids();
        self.faces.retain(|id, _| ids.contains(id));
        for id in ids {
            self.faces.entry(id).or_insert(PeerFace {
                led_to: None,
                pause: FIRST_PAUSE,
                next_try: Instant::now(),
            });
        }
        let leads_to_a_live_node = |face: &PeerFace| {
            face.led_to.as_ref().is_some_and(|peer| {
                self.decisions.lock().membership().get(peer).is_some_and(|member| member.alive)
            })
        };
        let (answered, total) =
            (self.faces.values().filter(|face| leads_to_a_live_node(face)).count(), self.faces.len());
        self.status.set(WorkerStatus::idle(format!(
            "{answered} of {total} faces to peers and uplinks lead to a live node"
        )));

        let due = self
            .faces
            .iter_mut()
            .filter(|(_, face)| face.next_try <= Instant::now() && !leads_to_a_live_node(face));
        let greetings: Vec<_> = due
            .map(|(id, face)| async {
                face.led_to = self.heartbeats.greet(*id).await;
                face.next_try = Instant::now() + face.pause;
                face.pause = (face.pause * 2).min(MAX_PAUSE);
            })
            .collect();
        join_all(greetings).await;
    }

    async fn wait_for_work(&mut self) {
        let _ = timeout(FIRST_PAUSE, self.wiring.changed()).await;
    }
}
