//! The reader's side of read leases: obtaining them, and waiting for the writes that they tell of.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_protocol::names::AddedVerb;
use hydra_protocol::peer::{Position, Writes};
use hydra_protocol::{NodeName, Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use super::TERM;
use super::latest::LatestPositions;
use crate::catalogue::Table;
use crate::decide::Core;
use crate::services::decisions::Decisions;
use crate::services::peers::Peers;

/// How long a read waits for a node's grant. After that the node counts as cut off, and reads go on without it.
const GRANT_TIMEOUT: Duration = Duration::from_millis(500);

/// A node that has failed is waited for again after this long, unless it has failed again meanwhile.
const SILENCE_MEMORY: Duration = Duration::from_secs(3);

pub(crate) struct HeldLeases {
    decisions: Arc<Decisions>,
    peers: Arc<Peers>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Where the writes are that this node has been told of and may not have applied.
    required: LatestPositions,
    /// The ends of the granting nodes' own logs. A read waits for these only while they seem readable.
    wanted: LatestPositions,
    /// The latest round, and the one before it, which serves while the latest is under way.
    latest: Option<Round>,
    previous: Option<Round>,
    /// The nodes that have lately failed to grant a lease, and when. They are still asked, but are not waited for.
    silent: BTreeMap<NodeName, Instant>,
}

/// One request for a lease to every live node of the site. They are asked together, so that a write whose coordinator
/// has just died is learned from its holders.
struct Round {
    began: Instant,
    asked: Vec<NodeName>,
    /// It closes when the round is over.
    running: watch::Receiver<()>,
}

impl Round {
    fn covers(&self, peers: &[NodeName], for_at_most: Duration) -> bool {
        self.began.elapsed() < for_at_most && peers.iter().all(|peer| self.asked.contains(peer))
    }
}

impl HeldLeases {
    pub fn new(decisions: Arc<Decisions>, peers: Arc<Peers>) -> Self {
        Self { decisions, peers, state: Mutex::default() }
    }

    /// Returns once the view has every write that a node of this site acknowledged before this call.
    /// The answer is STAND_BY if that takes longer than `limit`.
    pub async fn wait_for_writes(self: &Arc<Self>, limit: Duration) -> Result<(), Refusal> {
        let deadline = Instant::now() + limit;
        if let Some(mut running) = self.round_to_wait_for() {
            timeout_at(deadline, running.changed()).await.map(drop).map_err(|_| self.stand_by())?;
        }
        self.wait_for_known_writes(deadline.saturating_duration_since(Instant::now())).await
    }

    /// Like [`Self::wait_for_writes`], but only for the writes that this node has been told of already. It asks for
    /// no lease.
    pub async fn wait_for_known_writes(&self, limit: Duration) -> Result<(), Refusal> {
        let (required, wanted) = {
            let state = self.state.lock();
            (state.required.to_vec(), state.wanted.to_vec())
        };
        let all = [&required[..], &wanted].concat();
        if all.is_empty() {
            return Ok(());
        }
        let is_settled = |core: &Core<Table>| {
            !all.iter().any(|position| core.is_fetching(position))
                && core.log_that_reads_need(&required).is_none()
        };
        if !self.decisions.wait_for_positions(&all, limit, is_settled).await {
            return Err(self.refusal_for_lack_of(&required));
        }
        let mut state = self.state.lock();
        state.required.remove(&required);
        state.wanted.remove(&wanted);
        Ok(())
    }

    /// Takes note of writes that later reads must show. They are fetched when a read needs them, unless a Sync Interest
    /// has brought them by then.
    pub fn require(&self, positions: Vec<Position>) {
        self.state.lock().required.raise(positions);
    }

    /// Starts a round if one is due. Returns the round that a read must wait for, unless the leases are valid.
    fn round_to_wait_for(self: &Arc<Self>) -> Option<watch::Receiver<()>> {
        let summary = self.decisions.summary();
        let peers = Some(&summary.lease_peers).filter(|peers| !peers.is_empty())?;
        let mut state = self.state.lock();
        // Leases are renewed at half of their term, so that steady reads never wait.
        if !state.latest.as_ref().is_some_and(|round| round.covers(peers, TERM / 2)) {
            let ((finished, running), began) = (watch::channel(()), Instant::now());
            state.previous = state.latest.replace(Round { began, asked: peers.clone(), running });
            tokio::spawn(self.clone().run_round(began, peers.clone(), finished));
        }
        let rounds = [&state.previous, &state.latest].into_iter().flatten();
        let usable: Vec<_> =
            rounds.filter(|round| round.covers(peers, TERM)).map(|round| &round.running).collect();
        let is_any_over = usable.iter().any(|running| running.has_changed().is_err());
        usable.last().filter(|_| !is_any_over).map(|&running| running.clone())
    }

    async fn run_round(self: Arc<Self>, began: Instant, peers: Vec<NodeName>, _finished: watch::Sender<()>) {
        let leases = &self;
        let ask = |peer: NodeName| async move {
            // The request has a task of its own, so that a late answer still counts.
            let request = tokio::spawn(leases.clone().request(peer.clone()));
            let is_awaited = !leases.state.lock().silent.contains_key(&peer);
            let has_failed = is_awaited && !matches!(timeout(GRANT_TIMEOUT, request).await, Ok(Ok(true)));
            // If this process was paused for so long, the timeout says nothing about the peer.
            if has_failed && began.elapsed() < TERM {
                leases.state.lock().silent.insert(peer, Instant::now());
            }
        };
        self.state.lock().silent.retain(|_, failed| failed.elapsed() < SILENCE_MEMORY);
        join_all(peers.into_iter().map(ask)).await;
    }

    /// Returns whether the lease was granted.
    async fn request(self: Arc<Self>, peer: NodeName) -> bool {
        let asked = self.peers.ask::<Writes>(&peer, AddedVerb::Lease, Bytes::new(), GRANT_TIMEOUT).await;
        let mut state = self.state.lock();
        let Ok(writes) = asked else {
            state.silent.entry(peer).and_modify(|failed| *failed = Instant::now());
            return false;
        };
        state.required.raise(writes.positions);
        state.wanted.raise(writes.own_log);
        state.silent.remove(&peer);
        true
    }

    /// A client waits after STAND_BY, and tries another node after NODE_DISCONNECT.
    fn refusal_for_lack_of(&self, required: &[Position]) -> Refusal {
        let core = self.decisions.lock();
        match core.log_that_reads_need(required).filter(|author| !core.may_become_readable(author)) {
            Some(author) => Status::NodeDisconnect.because(format_args!(
                "{} cannot read the latest writes in the log of {}",
                self.decisions.me().node,
                author.node
            )),
            None => self.stand_by(),
        }
    }

    fn stand_by(&self) -> Refusal {
        Status::StandBy
            .because(format_args!("{} is reading the latest writes of its site", self.decisions.me().node))
    }
}
