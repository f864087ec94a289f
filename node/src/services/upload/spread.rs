//! The commands that a user sends around the uploads of a spread version: before them, while they last, and in order
//! to copy one.

use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::{Committed, UploadId};
use hydra_protocol::extent::{
    ExtentLen, ExtentList, ExtentListRequest, Hold, Plan, PlanRequest, Promise, Room, RoomRequest,
};
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::trust::{Command, When};
use hydra_protocol::{Refusal, Status};

use super::holds::Holds;
use super::participants::Participants;
use super::placement::survey;
use crate::decide::members::MemberInfo;
use crate::decide::room::{known_chunks, room_for};
use crate::decide::spread::ExtentCheck;
use crate::decide::trash::check_may_undelete;
use crate::decide::upload::too_few_reachable;
use crate::decide::view::{EntryState, Extents, View};
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::jobs::Jobs;

/// With the longest names, a list of this many is still smaller than the largest reply.
const MANIFESTS_PER_LIST: usize = 32;

pub(crate) struct SpreadCommands {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    participants: Arc<Participants>,
    holds: Holds,
    plans: Jobs<UploadId>,
    checks: Jobs<VersionId>,
}

impl SpreadCommands {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
        participants: Arc<Participants>,
    ) -> Self {
        let holds = Holds::new(decisions.clone(), participants.clone());
        Self {
            credentials,
            decisions,
            disk,
            participants,
            holds,
            plans: Jobs::default(),
            checks: Jobs::default(),
        }
    }

    /// Answers a user's Plan command. It is refused whenever the Insert in it would be, except for lack of room.
    pub async fn plan(self: &Arc<Self>, command: &Command) -> Result<Bytes, Refusal> {
        let request = PlanRequest::decode_value(command.arguments.clone())?;
        self.credentials.trust().may_publish(
            &command.signer,
            &request.insert.name,
            When::Now(UnixTime::now()),
        )?;
        let (required, extent_len) = {
            let core = self.decisions.lock();
            (core.admit_insert(&request.insert)?, core.extent_len())
        };
        let Some(extent_len) = extent_len else { return Ok(Plan::default().to_value()) };
        self.plans
            .start(request.insert.upload, || self.clone().measure(request, required, extent_len))?
            .status()
            .await
    }

    /// Answers a user's KeepExtents command. For a published version, the answer is the holders of its weakest extent
    /// that have synced it.
    pub async fn keep(&self, command: &Command) -> Result<Bytes, Refusal> {
        let hold = Hold::decode_value(command.arguments.clone())?;
        self.credentials.trust().may_publish(&command.signer, &hold.set.file, When::Now(UnixTime::now()))?;
        let holds = self.holds.clone();
        let Some(id) = hold.published else {
            tokio::spawn(async move { holds.send(&hold).await });
            return Ok(Bytes::new());
        };
        let extents = ExtentCheck::new(&self.disk.manifest(id).await?).ok_or_else(not_spread)?;
        let check = || async move {
            Ok(Committed { holders: holds.after_publishing(&extents, None, 1).await?.weakest }.to_value())
        };
        self.checks.start(id, check)?.status().await
    }

    /// Answers a user's ListExtents command.
    pub async fn list(&self, command: &Command) -> Result<Bytes, Refusal> {
        let ExtentListRequest { version, from, .. } = Value::decode_value(command.arguments.clone())?;
        let extents = self.extents_to_copy(command, &version)?;
        let found = extents.read(self.decisions.catalogue(), from).take(MANIFESTS_PER_LIST);
        let mut list = ExtentList::default();
        for extent in found.collect::<Result<Vec<_>, _>>()? {
            list.manifests.push(self.disk.manifest(extent.key().id).await?);
        }
        Ok(list.to_value())
    }

    /// With the manifests, anyone could read the content. In the trash, they are only for those who may undelete it.
    fn extents_to_copy(&self, command: &Command, key: &VersionKey) -> Result<Extents, Refusal> {
        let entry = self.decisions.catalogue().entry(key)?;
        let Some((entry, version)) = entry.as_ref().and_then(|entry| Some((entry, entry.version()?))) else {
            return Err(Status::NotFound.because("the version to copy has been deleted"));
        };
        if version.is_in_trash() {
            let user = self.credentials.user_of(command, &key.name);
            check_may_undelete(self.credentials.names(), entry, &user, UnixTime::now())?;
        }
        Extents::of(key, version.facts).ok_or_else(not_spread)
    }

    async fn measure(
        self: Arc<Self>,
        PlanRequest { insert, sample, wants_room, new_bytes, .. }: PlanRequest,
        required: usize,
        extent_len: ExtentLen,
    ) -> Result<Bytes, Refusal> {
        let (summary, mut plan) = (self.decisions.summary(), Plan::default());
        let members = &summary.members;
        let room_with =
            |free: &dyn Fn(&MemberInfo) -> u64| room_for(members, &insert, required, extent_len, free);
        (plan.extent_len, plan.room) = (Some(extent_len), room_with(&|member| member.favor.free));
        plan.room_soon = plan.room;
        // A short version is stored whole, so its holders set all of its room aside at once.
        let new_bytes = new_bytes.filter(|_| insert.size.is_some_and(|size| size > extent_len.threshold()));
        // The heartbeats are a little out of date, which matters only if room is scarce.
        if sample.is_none() && !wants_room && new_bytes.is_none() && insert.size.unwrap_or(0) < plan.room / 2
        {
            return Ok(plan.to_value());
        }
        let mut request = RoomRequest::default();
        (request.sample, request.wants_room) = (sample, wants_room);
        request.new_promise = new_bytes.map(|bytes| Promise::new(&insert, bytes));
        let rooms = survey(&self.participants, members, &request).await;
        let answered =
            |free: fn(&Room) -> u64| room_with(&|member| rooms.get(&member.holder.node).map_or(0, free));
        // Promises reach the nodes in different orders, so every coordinator goes by the node whose name is first.
        let promised = rooms.values().next().map_or(0, |room| room.promised_bytes / u64::from(insert.copies));
        plan.room = answered(|room| room.free).saturating_sub(promised);
        plan.room_soon = answered(|room| room.free_soon);
        plan.known_chunks = known_chunks(&rooms, required);
        if new_bytes.is_some_and(|bytes| bytes > plan.room) {
            let mut withdrawal = RoomRequest::default();
            withdrawal.promise_left = Some(Promise::new(&insert, 0));
            survey(&self.participants, members, &withdrawal).await;
        }
        if rooms.len() < required {
            return Err(too_few_reachable(rooms.len(), members.seats.len(), required));
        }
        Ok(plan.to_value())
    }
}

fn not_spread() -> Refusal {
    Status::BadRequest.because("the version has no extents")
}
