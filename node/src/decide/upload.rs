//! Whether an upload may begin, which nodes take it, and whether this node may be one of them.
//!
//! The end of an upload is in [`commit`](super::commit).

use std::cmp::Reverse;
use std::collections::VecDeque;

use hydra_protocol::command::Insert;
use hydra_protocol::copy::InsertAdditions;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::MAX_COPIES;
use hydra_protocol::policy::Policy;
use hydra_protocol::{ByteSize, Refusal, Status};

use super::Core;
use super::demand::Demand;
use super::doubt::Doubt;
use super::members::{MemberInfo, MemberList};
use super::placement::Subject;
use super::room::{Rooms, needed_for_every_extent};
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
        Self::for_content(members, insert, &InsertAdditions::default(), &Rooms::new(), required)
    }

    /// Like [`Self::new`], for an Insert with additions. `rooms` is what the nodes said about its sample.
    ///
    /// The spread over sites, zones and hosts comes first. Then come the nodes that have the content.
    pub fn for_content(
        members: &MemberList,
        insert: &Insert,
        added: &InsertAdditions,
        rooms: &Rooms,
        required: usize,
    ) -> Self {
        let (size, content) =
            (Demand::of(insert, added, 0).new_bytes, added.extent.as_ref().map(|it| it.first_chunk.0));
        let subject = Subject { file: insert.name.clone(), content, size };
        let shared_by = |member: &MemberInfo| {
            let (sample, room) = (added.sample.as_ref()?, rooms.get(&member.holder.node)?);
            let lacking = Demand::of(insert, added, room.known_chunks).new_bytes;
            (sample.is_shared_by(room.known_chunks) && lacking <= room.free).then_some(room.known_chunks)
        };
        let mut seats = members.seats.clone();
        for member in &mut seats {
            let free = rooms.get(&member.holder.node).map_or(member.favor.free, |room| room.free);
            member.favor.free = if shared_by(member).is_some() { free.max(size).max(1) } else { free };
        }
        let needed = content.map(|_| needed_for_every_extent(&subject, &seats, insert.copies.into()));
        let is_needed =
            |member: &MemberInfo| needed.iter().flatten().any(|node| **node == member.holder.node);
        let mut ranked =
            subject.rank_by(&seats, &[], |member| Reverse((shared_by(member), is_needed(member))));
        // A node that has just been silent is not waited for again, unless it is needed.
        ranked.sort_by_key(|member| !rooms.is_empty() && !rooms.contains_key(&member.holder.node));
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
            return too_few_reachable(reachable, self.known_nodes, required);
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

/// The refusal for an upload that cannot have its `required` copies, because too few of the `total` nodes answer.
pub(crate) fn too_few_reachable(reachable: usize, total: usize, required: usize) -> Refusal {
    let verb = if reachable == 1 { "is" } else { "are" };
    Status::NodeDisconnect.because(format_args!(
        "{reachable} of {total} nodes {verb} reachable and {required} copies are required; see \"hydra query nodes\""
    ))
}
