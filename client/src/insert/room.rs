//! Finding out, before anything is sent, how a version is to be divided and whether the federation has room for it.

use std::collections::HashSet;
use std::future::ready;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use hydra_ndn::security::random;
use hydra_protocol::Status;
use hydra_protocol::command::{Insert, UploadId};
use hydra_protocol::extent::{ExtentLen, Plan, PlanRequest};
use hydra_protocol::features::EXTENTS;
use hydra_protocol::index::IndexEntry;
use hydra_protocol::names::AddedVerb;
use hydra_protocol::sample::Sample;
use tokio::time::{Instant, sleep};

use super::cutting::Cutting;
use super::divide::{Batch, divide};
use super::input::{Input, Reading};
use super::options::InsertOptions;
use super::send::hashed;
use crate::client::REQUEST_TIMEOUT;
use crate::config::ByteSize;
use crate::{Client, Error};

/// A smaller input is placed by its name alone, because asking every node would cost more than sending it.
const MIN_PLANNED_BYTES: u64 = 1 << 20;
/// It covers the time that the nodes take to find that an earlier upload is dead, and to free its space.
const MAX_WAIT_FOR_ROOM: Duration = Duration::from_secs(60);
/// A node may not count the garbage that it is just freeing, so the wait goes on this long after the last sign of room.
const WAIT_FOR_FREEING: Duration = Duration::from_secs(10);
const ROOM_POLL: Duration = Duration::from_millis(500);
const SAMPLES_AT_ONCE: usize = 8;

impl Client {
    pub(super) fn may_spread(&self) -> bool {
        self.trust().features().iter().any(|feature| feature == EXTENTS)
    }

    /// The length of the extents for `insert`, or `None` if it is to be uploaded as the first release does. It fails if
    /// the federation cannot make room for what it lacks of the `rereadable` input, which is read only if room is scarce.
    pub(super) async fn plan_extents(
        &self,
        insert: &Insert,
        rereadable: Option<Input>,
        cutting: Cutting,
        options: &InsertOptions,
    ) -> Result<Option<ExtentLen>, Error> {
        if insert.size.is_some_and(|size| size < MIN_PLANNED_BYTES) {
            return Ok(None);
        }
        if !self.may_spread() {
            self.refresh_policy().await?;
        }
        if !self.may_spread() {
            return Ok(None);
        }
        let request_for = |new_bytes: Option<u64>| {
            let mut request = PlanRequest::new(insert.clone());
            request.new_bytes = new_bytes.filter(|_| !options.whole);
            request
        };
        let Some(plan) = self.ask_first_plan(request_for(insert.size)).await? else { return Ok(None) };
        let (Some(extent_len), Some(size)) = (plan.extent_len, insert.size) else {
            return Ok(plan.extent_len);
        };
        if size <= plan.room {
            return Ok(Some(extent_len));
        }
        let Some(again) = rereadable else { return Ok(Some(extent_len)) };
        let reading = again.read(cutting, options.secret.clone());
        let new_bytes = self.count_new_bytes(insert, reading, extent_len, plan.room_soon).await?;
        let room = self.wait_for_room(request_for(Some(new_bytes)), new_bytes, 0).await?.room;
        if new_bytes > room {
            return Err(Error::Refused(Status::ResourceLimit.because(format_args!(
                "it needs room for up to {}, and the nodes have room for {} under this name, so {} is lacking; nothing \
                 was sent; see \"hydra query nodes\"",
                ByteSize(new_bytes),
                ByteSize(room),
                ByteSize(new_bytes - room)
            ))));
        }
        Ok(Some(extent_len))
    }

    /// Has the nodes free their garbage, and waits while that may yet make room for `bytes`. The nodes count the
    /// `own_bytes` that this insert has stored so far as something that they could free.
    pub(super) async fn wait_for_room(
        &self,
        mut request: PlanRequest,
        bytes: u64,
        own_bytes: u64,
    ) -> Result<Plan, Error> {
        let started = Instant::now();
        let mut give_up_at = started;
        // An empty sample has the nodes asked for their room as it is now. They free nothing unless that would help.
        request.sample = Some(Sample::default());
        loop {
            let plan = self.ask_plan(request.clone()).await?;
            if plan.room_soon >= bytes.saturating_add(own_bytes) {
                give_up_at = (Instant::now() + WAIT_FOR_FREEING).min(started + MAX_WAIT_FOR_ROOM);
            }
            if plan.room >= bytes || Instant::now() >= give_up_at {
                return Ok(plan);
            }
            request.wants_room = true;
            sleep(ROOM_POLL).await;
        }
    }

    /// Reads an input, and estimates how many of its bytes the nodes lack. Once that is more than `limit`, it takes the
    /// rest for new without reading it.
    async fn count_new_bytes(
        &self,
        insert: &Insert,
        mut reading: Reading,
        extent_len: ExtentLen,
        limit: u64,
    ) -> Result<u64, Error> {
        let (mut sample, mut seen) = (Sample::default(), HashSet::new());
        let end_of_extent = move |Batch { chunks, end, .. }| {
            chunks.iter().for_each(|chunk| sample.add(chunk.reference().id));
            ready(end.map(|end| (end.root(), std::mem::take(&mut sample), !seen.insert(end.root().chunk.id))))
        };
        let measure = |(root, sample, is_repeat): (IndexEntry, Sample, bool)| async move {
            let mut request = PlanRequest::new(insert.clone());
            request.sample = Some(sample.clone());
            let new = if is_repeat {
                0
            } else {
                sample.lacking(root.span, self.ask_plan(request).await?.known_chunks)
            };
            Ok::<_, Error>((root.span, new))
        };
        let (mut unread, mut new_bytes) = (insert.size.unwrap_or(0), 0);
        {
            let extents = divide(hashed(&mut reading), extent_len).filter_map(end_of_extent);
            let mut measured = extents.map(measure).buffered(SAMPLES_AT_ONCE).boxed();
            while let Some((len, new)) = measured.try_next().await? {
                (unread, new_bytes) = (unread.saturating_sub(len), new_bytes + new);
                if new_bytes > limit {
                    return Ok(new_bytes + unread);
                }
            }
        }
        reading.finish().await.map(|_| new_bytes)
    }

    /// Returns `None` if the node is of a release that does not know the command.
    async fn ask_first_plan(&self, request: PlanRequest) -> Result<Option<Plan>, Error> {
        let mut plan = self.ask_plan(request.clone()).await;
        if matches!(plan, Err(Error::Unreachable(_))) {
            // Release 0.1.0 ignores the command. It can be told from a node that was away because it answers lookups.
            self.current(&request.insert.name).await?;
            plan = self.ask_plan(request).await;
        }
        match plan {
            Err(Error::Unreachable(_)) => Ok(None),
            Err(Error::Refused(refusal)) if refusal.is_unsupported() => Ok(None),
            plan => plan.map(Some),
        }
    }

    async fn ask_plan(&self, mut request: PlanRequest) -> Result<Plan, Error> {
        request.insert.upload = UploadId(random());
        Ok(self.command(None, AddedVerb::Plan, &request, REQUEST_TIMEOUT).await?.body)
    }
}
