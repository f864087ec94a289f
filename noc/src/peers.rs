//! Asking the nodes for their policy, in case the NOC's folder is behind.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use futures_util::future::join_all;
use hydra_ndn::{Face, FaceUri, Name, fetch};
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use tokio::time::timeout;

/// The time allowed for a DNS lookup, and then again for each address to answer.
const TIMEOUT: Duration = Duration::from_secs(2);
/// If a host name has more addresses than this, each round picks this many at random.
const MAX_ADDRESSES: usize = 16;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(30);
const WARNING_INTERVAL: Duration = Duration::from_secs(600);

/// The result of asking at one address.
pub(crate) struct Attempt {
    /// The face as it was configured, with the address if that differs.
    pub place: String,
    pub outcome: Result<Signed<Policy>>,
}

/// Asks for the policy called `name` at every address of every face, all at once.
pub(crate) async fn ask(faces: &[FaceUri], name: &Name) -> Vec<Attempt> {
    join_all(faces.iter().map(|face| ask_each_address(face, name))).await.into_iter().flatten().collect()
}

async fn ask_each_address(face: &FaceUri, name: &Name) -> Vec<Attempt> {
    let addresses = match addresses_of(face).await {
        Ok(addresses) => addresses,
        Err(cause) => return vec![Attempt { place: face.to_string(), outcome: Err(cause) }],
    };
    let ask_at = async |address: FaceUri| {
        let outcome = timeout(TIMEOUT, policy_at(&address, name)).await;
        Attempt {
            place: if address == *face { face.to_string() } else { format!("{face} at {address}") },
            outcome: outcome.unwrap_or_else(|_| Err(anyhow!("no answer"))),
        }
    };
    join_all(addresses.into_iter().map(ask_at)).await
}

async fn addresses_of(face: &FaceUri) -> Result<Vec<FaceUri>> {
    if !matches!(face, FaceUri::Tcp { .. }) {
        return Ok(vec![face.clone()]);
    }
    let found = timeout(TIMEOUT, face.resolve()).await.ok().context("no answer from DNS")??;
    Ok(fastrand::choose_multiple(found.into_iter().map(FaceUri::from), MAX_ADDRESSES))
}

async fn policy_at(address: &FaceUri, name: &Name) -> Result<Signed<Policy>> {
    let (face, _) = Face::connect(address).await?;
    Ok(Signed::decode(fetch::latest(&face, name, None).await?)?)
}

/// Whether the NOC can reach the nodes. A round is one attempt at every address.
#[derive(Debug, Default)]
pub(crate) struct PeerStatus {
    problem: Option<String>,
    failures_in_a_row: u32,
    warned_at: Option<Instant>,
}

impl PeerStatus {
    /// Why the last round reached no node, if it did not.
    pub fn problem(&self) -> Option<String> {
        self.problem.clone()
    }

    /// The time until the next round. After a failure it starts short, because a NOC whose policy is out of date must
    /// find that out soon.
    pub fn pause(&self) -> Duration {
        match self.failures_in_a_row {
            0 => MAX_PAUSE,
            failures => (FIRST_PAUSE * failures).min(MAX_PAUSE),
        }
    }

    /// Records that a node answered in this round.
    pub fn handle_success(&mut self) {
        if self.warned_at.is_some() {
            tracing::info!("reached a node");
        }
        *self = Self::default();
    }

    /// Records that no node answered. `failures` says what went wrong at each address.
    pub fn handle_failure(&mut self, failures: &[String]) {
        let tried = failures.join("; ");
        if self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            tracing::warn!(
                tried,
                "cannot reach any node, and so cannot check that this policy is the newest"
            );
            self.warned_at = Some(Instant::now());
        }
        self.problem = Some(format!("cannot reach any node: {tried}"));
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
    }
}
