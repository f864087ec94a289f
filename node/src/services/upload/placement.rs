//! Finding the holders for an upload.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hydra_client::config::ByteSize;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::{Insert, UploadId};
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::MAX_COPIES;
use hydra_protocol::names::Verb;
use hydra_protocol::policy::Policy;
use hydra_protocol::{NodeName, Refusal, Status};

use super::participants::Participants;
use crate::decide::members::MemberList;
use crate::decide::placement::rank;

/// It is short, so that a user soon hears that too few nodes answer.
pub(super) const RESERVE_TIMEOUT: Duration = Duration::from_millis(1200);

/// How many holders must sync the version before the user hears OK.
pub(super) fn required_copies(policy: &Policy, insert: &Insert) -> Result<usize, Refusal> {
    let min_copies = policy.min_copies;
    if !(min_copies..=MAX_COPIES).contains(&insert.copies) {
        return Err(Status::BadRequest
            .because(format_args!("this federation keeps from {min_copies} to {MAX_COPIES} copies")));
    }
    Ok(usize::from(if insert.wait_all { insert.copies } else { min_copies }))
}

/// Goes down the ranking until `reserve` has succeeded at as many nodes as the insert wants copies.
/// If fewer than `required` agree, it gives their room back and says why.
pub(super) async fn place<F: Future<Output = Result<(), Refusal>>>(
    participants: &Arc<Participants>,
    members: &MemberList,
    insert: &Insert,
    required: usize,
    reserve: impl Fn(NodeName) -> F,
) -> Result<Vec<Holder>, Refusal> {
    let (size, wanted) = (insert.size.unwrap_or(0), usize::from(insert.copies));
    let mut ranked = rank(&insert.name, size, &members.seats, &[]).into_iter();
    let (mut holders, mut refusals) = (Vec::new(), Vec::new());
    while holders.len() < wanted && ranked.len() > 0 && holders.len() + ranked.len() >= required {
        let next: Vec<_> = ranked.by_ref().take(wanted - holders.len()).collect();
        let answers = join_all(next.iter().map(|member| reserve(member.holder.node.clone()))).await;
        for (member, answer) in next.iter().zip(answers) {
            match answer {
                Ok(()) => holders.push(member.holder.clone()),
                Err(refusal) => refusals.push(refusal),
            }
        }
    }
    if holders.len() >= required {
        return Ok(holders);
    }
    release(participants, insert.upload, holders);
    Err(explain_shortage(members, size, required, refusals))
}

/// Tells `holders` that they may give back the room that they set aside.
pub(super) fn release(participants: &Arc<Participants>, upload: UploadId, holders: Vec<Holder>) {
    for holder in holders {
        participants.tell(holder.node, Verb::Cancel, upload.to_value(), Duration::ZERO);
    }
}

fn explain_shortage(members: &MemberList, size: u64, required: usize, refusals: Vec<Refusal>) -> Refusal {
    let silent = refusals.iter().filter(|refusal| refusal.status == Status::NodeDisconnect).count();
    let reachable = members.seats.iter().filter(|member| member.alive).count() - silent;
    if reachable < required {
        let (total, verb) = (members.seats.len(), if reachable == 1 { "is" } else { "are" });
        return Status::NodeDisconnect.because(format_args!(
            "{reachable} of {total} nodes {verb} reachable and {required} copies are required; see \"hydra query nodes\""
        ));
    }
    let no_room = Status::ResourceLimit.because(format_args!(
        "fewer than {required} nodes have room for {} under this name; see \"hydra query nodes\"",
        ByteSize(size)
    ));
    match refusals.into_iter().find(|refusal| refusal.status != Status::NodeDisconnect) {
        Some(Refusal { status: Status::ResourceLimit, reason }) => {
            Status::ResourceLimit.because(format_args!("{} ({reason})", no_room.reason))
        }
        other => other.unwrap_or(no_room),
    }
}
