//! Whether an upload may begin, which nodes take it, and whether this node may be one of them.
//!
//! The end of an upload is in [`commit`](super::commit).

use std::collections::VecDeque;

use hydra_protocol::command::Insert;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::MAX_COPIES;
use hydra_protocol::policy::Policy;
use hydra_protocol::{ByteSize, Refusal, Status};

use super::Core;
use super::doubt::Doubt;
use super::members::MemberList;
use super::placement::rank;
use super::view::ViewMut;

/// How many holders must sync the version before the user hears OK.
pub fn required_copies(policy: &Policy, insert: &Insert) -> Result<usize, Refusal> {
    let min_copies = policy.min_copies;
    if !(min_copies..=MAX_COPIES).contains(&insert.copies) {
        return Err(Status::BadRequest
            .because(format_args!("this federation keeps from {min_copies} to {MAX_COPIES} copies")));
    }
    Ok(usize::from(if insert.wait_all { insert.copies } else { min_copies }))
}

impl<V: ViewMut> Core<V> {
    /// Checks a user's Insert at its coordinator. Returns its [`required_copies`].
    pub fn admit_insert(&self, insert: &Insert) -> Result<usize, Refusal> {
        let required = required_copies(&self.policy, insert)?;
        self.check_name_is_free(&insert.name, insert.generation, None)?;
        self.check_quotas(&insert.name, insert.size.unwrap_or(0), |_| 0)?;
        Ok(required)
    }

    /// What a holder checks before each step of an upload. A later release's policy may forbid the upload in a way
    /// that this release cannot see. [`Self::records_of_store`] makes the last check.
    pub fn check_may_hold(&self) -> Result<(), Refusal> {
        let Some(what) = self.not_understood() else { return Ok(()) };
        Err(Status::NodeDisconnect.because(format_args!("{} {}", self.me.node, Doubt::NotUnderstood(what))))
    }
}

/// Goes down the ranking until as many nodes have set room aside as an insert wants copies.
///
/// Ask the nodes of [`Self::next_to_ask`] together, and report each to [`Self::handle_answer`]. When nobody is left
/// to ask, call [`Self::finish`].
#[derive(Debug)]
pub struct HolderSearch {
    candidates: VecDeque<Holder>,
    holders: Vec<Holder>,
    refusals: Vec<Refusal>,
    wanted: usize,
    required: usize,
    size: u64,
    live_nodes: usize,
    known_nodes: usize,
}

/// The end of a [`HolderSearch`] that found too few holders.
#[derive(Debug)]
pub struct Shortage {
    /// The nodes that have set room aside, and may now give it back.
    pub reserved: Vec<Holder>,
    /// The answer for the user.
    pub refusal: Refusal,
}

impl HolderSearch {
    /// Begins a search that fails with fewer than `required` holders.
    pub fn new(members: &MemberList, insert: &Insert, required: usize) -> Self {
        let size = insert.size.unwrap_or(0);
        let ranked = rank(&insert.name, size, &members.seats, &[]);
        Self {
            candidates: ranked.into_iter().map(|member| member.holder.clone()).collect(),
            holders: Vec::new(),
            refusals: Vec::new(),
            wanted: insert.copies.into(),
            required,
            size,
            live_nodes: members.seats.iter().filter(|member| member.alive).count(),
            known_nodes: members.seats.len(),
        }
    }

    /// Asks `holders` before any other node, since they have the content already.
    pub fn starting_with(mut self, holders: Vec<Holder>) -> Self {
        self.candidates.retain(|candidate| !holders.contains(candidate));
        self.candidates = holders.into_iter().chain(self.candidates).collect();
        self
    }

    /// The best nodes that have not been asked, one for each missing copy.
    pub fn next_to_ask(&mut self) -> Option<Vec<Holder>> {
        let count = self.wanted.saturating_sub(self.holders.len()).min(self.candidates.len());
        let can_succeed = self.holders.len() + self.candidates.len() >= self.required;
        (count > 0 && can_succeed).then(|| self.candidates.drain(..count).collect())
    }

    /// Takes one node's answer. Report them in the order in which they were given out.
    pub fn handle_answer(&mut self, asked: Holder, answer: Result<(), Refusal>) {
        match answer {
            Ok(()) => self.holders.push(asked),
            Err(refusal) => self.refusals.push(refusal),
        }
    }

    /// The holders, the best first.
    pub fn finish(self) -> Result<Vec<Holder>, Shortage> {
        if self.holders.len() >= self.required {
            return Ok(self.holders);
        }
        Err(Shortage { refusal: self.explain_shortage(), reserved: self.holders })
    }

    fn explain_shortage(&self) -> Refusal {
        let required = self.required;
        let is_silence = |refusal: &&Refusal| refusal.status == Status::NodeDisconnect;
        let reachable = self.live_nodes - self.refusals.iter().filter(is_silence).count();
        if reachable < required {
            let (total, verb) = (self.known_nodes, if reachable == 1 { "is" } else { "are" });
            return Status::NodeDisconnect.because(format_args!(
                "{reachable} of {total} nodes {verb} reachable and {required} copies are required; \
                 see \"hydra query nodes\""
            ));
        }
        let no_room = Status::ResourceLimit.because(format_args!(
            "fewer than {required} nodes have room for {} under this name; see \"hydra query nodes\"",
            ByteSize(self.size)
        ));
        match self.refusals.iter().find(|refusal| !is_silence(refusal)) {
            Some(Refusal { status: Status::ResourceLimit, reason }) => {
                Status::ResourceLimit.because(format_args!("{} ({reason})", no_room.reason))
            }
            other => other.cloned().unwrap_or(no_room),
        }
    }
}
