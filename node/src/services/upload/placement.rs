//! Finding the holders for an upload.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::UploadId;
use hydra_protocol::extent::RoomRequest;
use hydra_protocol::group::Holder;
use hydra_protocol::names::{AddedVerb, Verb};
use hydra_protocol::{NodeName, Refusal};

use super::participants::Participants;
use crate::decide::members::MemberList;
use crate::decide::room::Rooms;
use crate::decide::upload::HolderSearch;

/// Asks every live node how much room it has, and how much of the request's sample.
pub(super) async fn survey(
    participants: &Participants,
    members: &MemberList,
    request: &RoomRequest,
) -> Rooms {
    let answers = participants.ask_all(members, AddedVerb::Room, request).await;
    answers.into_iter().map(|(holder, room)| (holder.node, room)).collect()
}

/// Goes down the ranking until `reserve` has succeeded at as many nodes as the insert wants copies.
/// If too few agree, it gives their room back and says why.
pub(super) async fn place<F: Future<Output = Result<(), Refusal>>>(
    participants: &Arc<Participants>,
    mut search: HolderSearch,
    upload: UploadId,
    reserve: impl Fn(NodeName) -> F,
) -> Result<Vec<Holder>, Refusal> {
    while let Some(asked) = search.next_to_ask() {
        let answers = join_all(asked.iter().map(|holder| reserve(holder.node.clone()))).await;
        asked.into_iter().zip(answers).for_each(|(holder, answer)| search.handle_answer(holder, answer));
    }
    search.finish().map_err(|shortage| {
        release(participants, upload, shortage.reserved);
        shortage.refusal
    })
}

/// Tells `holders` that they may give back the room that they set aside.
pub(super) fn release(participants: &Arc<Participants>, upload: UploadId, holders: Vec<Holder>) {
    for holder in holders {
        participants.tell(holder.node, Verb::Cancel, upload.to_value(), Duration::ZERO);
    }
}
