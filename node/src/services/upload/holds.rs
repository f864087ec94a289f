//! Having the holders of a spread version's extents keep them, and checking that enough of them do.
//!
//! [`ExtentCheck`] gives the order of the steps, and `decide/loose.rs` says why they are enough.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_protocol::extent::Hold;
use hydra_protocol::names::AddedVerb;
use hydra_protocol::peer::Position;
use hydra_protocol::{NodeName, Refusal, Status};

use super::participants::Participants;
use crate::catalogue::Table;
use crate::decide::Core;
use crate::decide::spread::ExtentCheck;
use crate::services::decisions::Decisions;

/// How long an unpublished version waits for holders that are away.
const WAIT_BEFORE: Duration = Duration::from_secs(10);
/// How long a published version waits, for holders or for repair.
const WAIT_AFTER: Duration = Duration::from_secs(30);
const CATCH_UP_LIMIT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub(super) struct Holds {
    decisions: Arc<Decisions>,
    participants: Arc<Participants>,
}

/// The outcome of a check that has passed.
pub(super) struct Held {
    /// The nodes that have answered for the extent with the fewest copies.
    pub weakest: Vec<NodeName>,
    /// A view that has read the logs this far shows every extent.
    pub positions: Vec<Position>,
}

impl Holds {
    pub fn new(decisions: Arc<Decisions>, participants: Arc<Participants>) -> Self {
        Self { decisions, participants }
    }

    /// Succeeds if every extent has the policy's least number of copies.
    pub async fn before_publishing(&self, extents: &ExtentCheck) -> Result<(), Refusal> {
        let least = self.decisions.lock().copies_before_publishing();
        let held = self.check_until(WAIT_BEFORE, extents, &extents.hold_before(), least).await;
        held.map(drop).map_err(|Refusal { status, reason }| {
            status.because(format_args!("nothing was published, because {reason}; insert it again"))
        })
    }

    /// Succeeds once `required` holders of every extent have synced the version. The status of a failure is one that
    /// makes no client publish the version a second time.
    pub async fn after_publishing(
        &self,
        extents: &ExtentCheck,
        announced_at: Option<Position>,
        required: usize,
    ) -> Result<Held, Refusal> {
        let held = self.check_until(WAIT_AFTER, extents, &extents.hold_after(announced_at), required).await;
        held.map_err(|Refusal { reason, .. }| {
            Status::UnknownError
                .because(format_args!("the version is published, but {reason}; see \"hydra query file\""))
        })
    }

    /// Sends `hold` to every live node, and returns the ends of their logs.
    pub async fn send(&self, hold: &Hold) -> Vec<Position> {
        let summary = self.decisions.summary();
        let answers = self.participants.ask_all::<Position>(&summary.members, AddedVerb::Hold, hold).await;
        answers.into_iter().filter(|(holder, end)| end.author == *holder).map(|(_, end)| end).collect()
    }

    async fn check_until(
        &self,
        limit: Duration,
        extents: &ExtentCheck,
        hold: &Hold,
        required: usize,
    ) -> Result<Held, Refusal> {
        let deadline = Instant::now() + limit;
        loop {
            match self.check(extents, hold, required).await {
                Err(Refusal { status: Status::NotFound, .. }) if Instant::now() < deadline => {}
                outcome => return outcome,
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    async fn check(&self, extents: &ExtentCheck, hold: &Hold, required: usize) -> Result<Held, Refusal> {
        let mut positions = self.send(hold).await;
        let has_read = |core: &Core<Table>, end: &Position| core.logs().applied(&end.author) >= end.sequence;
        let has_read_all = |core: &Core<Table>| positions.iter().all(|end| has_read(core, end));
        self.decisions.wait_for_positions(&positions, CATCH_UP_LIMIT, has_read_all).await;
        // What is still unread of a log may release an extent.
        positions.retain(|end| has_read(&self.decisions.lock(), end));

        let answered: Vec<_> = positions.iter().map(|end| end.author.clone()).collect();
        let (decisions, extents) = (self.decisions.clone(), extents.clone());
        let checked =
            tokio::task::spawn_blocking(move || extents.check(decisions.catalogue(), &answered, required));
        let weakest = checked.await.map_err(|cause| Status::UnknownError.because(cause))??;
        Ok(Held { weakest, positions })
    }
}
