//! The writer's side of read leases: granting them, and telling their holders of each write.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use hydra_ndn::tlv::Value;
use hydra_protocol::names::AddedVerb;
use hydra_protocol::peer::{Position, Writes};
use hydra_protocol::{NodeName, Refusal, Status};
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::TERM;
use super::held::HeldLeases;
use super::latest::LatestPositions;
use crate::services::decisions::Decisions;
use crate::services::peers::Peers;

pub(crate) struct GrantedLeases {
    decisions: Arc<Decisions>,
    peers: Arc<Peers>,
    own_reads: Arc<HeldLeases>,
    expiries: IntCounter,
    /// Until then, any node of the site may hold a lease that an earlier process of this node granted.
    unknown_until: Instant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Where the writes are that this node has acknowledged, or is about to.
    acknowledged: LatestPositions,
    /// When each holder's lease ends.
    ends: BTreeMap<NodeName, Instant>,
}

impl GrantedLeases {
    pub fn new(
        decisions: Arc<Decisions>,
        peers: Arc<Peers>,
        own_reads: Arc<HeldLeases>,
        expiries: IntCounter,
    ) -> Self {
        Self {
            decisions,
            peers,
            own_reads,
            expiries,
            unknown_until: Instant::now() + TERM,
            state: Mutex::default(),
        }
    }

    /// Grants `holder` a lease, and returns the writes that it must apply.
    pub fn grant(&self, holder: &NodeName) -> Result<Writes, Refusal> {
        let me = self.decisions.me();
        if holder.site() != me.node.site() {
            return Err(Status::BadRequest.because("a read lease is only for a node of the same site"));
        }
        // This node's own log has the inserts that it holds. They must be shown even if their coordinator has died.
        let own_log = Position { author: me.clone(), sequence: self.decisions.lock().logs().applied(me) };
        let mut state = self.state.lock();
        state.ends.insert(holder.clone(), Instant::now() + TERM);
        let mut writes: Writes = state.acknowledged.to_vec().into_iter().collect();
        writes.own_log = Some(own_log);
        Ok(writes)
    }

    /// Returns once every node of the site will show the write that is logged at `positions`, which takes at most
    /// one term. The nodes in `informed` have applied it already.
    pub async fn make_visible(&self, positions: Vec<Position>, informed: &[NodeName]) {
        self.own_reads.require(positions.clone());
        let holders = self.record_write(positions.clone());
        let writes = positions.into_iter().collect::<Writes>().to_value();
        let writes = &writes;
        let notify = |(holder, lease_ends): (NodeName, Instant)| async move {
            let told = self.peers.ask::<()>(&holder, AddedVerb::Notify, writes.clone(), TERM);
            if !matches!(timeout_at(lease_ends, told).await, Ok(Ok(()))) {
                self.expiries.inc();
                sleep_until(lease_ends).await;
            }
        };
        join_all(holders.into_iter().filter(|(holder, _)| !informed.contains(holder)).map(notify)).await;
    }

    /// Returns the leases that were granted before the write. Every later grant includes it.
    fn record_write(&self, positions: Vec<Position>) -> BTreeMap<NodeName, Instant> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        state.acknowledged.raise(positions);
        state.ends.retain(|_, ends| now < *ends);
        let mut leases = state.ends.clone();
        if now < self.unknown_until {
            for peer in &self.decisions.summary().lease_peers {
                leases.entry(peer.clone()).or_insert(self.unknown_until);
            }
        }
        leases
    }
}
