//! A coordinator's part in an upload: choose the holders, relay the offers, and count the copies.
//!
//! The coordinator is whichever node the client reached. It holds the file only if it ranks among
//! the holders, so the node that a client attaches to has no effect on where its files go.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::Name;
use hydra_ndn::face::Request;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::{Accepted, Commit, Committed, Insert, Offer, UploadId};
use hydra_protocol::copy::{InsertAdditions, Source};
use hydra_protocol::extent::{Promise, RoomRequest};
use hydra_protocol::features::EXTENTS;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::names::Verb;
use hydra_protocol::trust::{Command, Verified, When};
use hydra_protocol::{Extended, NodeName, Refusal, Status};
use parking_lot::Mutex;

use super::commit::{Committer, Staged};
use super::participants::{HOLDER_TIMEOUT, Participants, QUICK_TIMEOUT};
use super::placement::{place, release, survey};
use super::relay::{ClientPath, Relays, no_such_upload};
use crate::decide::commit::too_few;
use crate::decide::copy::AdmittedCopy;
use crate::decide::members::MemberList;
use crate::decide::room::{Rooms, with_most_chunks};
use crate::decide::spread::check_role;
use crate::decide::upload::HolderSearch;
use crate::services::activity::{Activity, Kind, Transfer};
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::jobs::Jobs;
use crate::services::space::UPLOAD_IDLE_LIMIT;

const MAX_UPLOADS: usize = 256;

pub(crate) struct Coordinator {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    participants: Arc<Participants>,
    committer: Committer,
    relays: Arc<Relays>,
    activity: Activity,
    uploads: Mutex<HashMap<UploadId, Arc<Upload>>>,
    jobs: Jobs<(UploadId, Step)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Step {
    Open,
    Offer(u64),
    Commit,
}

struct Upload {
    insert: Insert,
    added: InsertAdditions,
    /// Set if the content is that of a stored version, and is not sent.
    copy: Option<AdmittedCopy>,
    user: Name,
    /// How many holders must have synced the version before the user hears OK.
    required: usize,
    client: Arc<ClientPath>,
    /// The best comes first. One that fails is dropped, and repair makes up for it.
    holders: Mutex<Vec<Holder>>,
    /// The holders that were dropped because they ran out of room. They keep what they have until the upload ends,
    /// since the nodes that take their places may need it.
    full: Mutex<Vec<Holder>>,
    /// The nodes that had some of the content when the upload was opened.
    sources: Vec<NodeName>,
    last_command_at: Mutex<Instant>,
    transfer: Transfer,
}

impl Coordinator {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        participants: Arc<Participants>,
        committer: Committer,
        relays: Arc<Relays>,
        activity: Activity,
    ) -> Self {
        let (uploads, jobs) = (Mutex::default(), Jobs::default());
        Self { credentials, decisions, participants, committer, relays, activity, uploads, jobs }
    }

    /// Answers a user's Insert command, which opens an upload. `signed` is the encoded Interest.
    pub async fn insert(self: &Arc<Self>, command: &Command, signed: Bytes) -> Result<Bytes, Refusal> {
        let Extended { base: insert, added } =
            Extended::<Insert, InsertAdditions>::decode_value(command.arguments.clone())?;
        self.credentials.trust().may_publish(&command.signer, &insert.name, When::Now(UnixTime::now()))?;
        let admit_copy = |source: Source| {
            let user = self.credentials.user_of(command, &source.key.name);
            self.decisions.lock().admit_copy(Instant::now(), UnixTime::now(), &insert, &added, source, &user)
        };
        let copy = added.copy_of.clone().map(admit_copy).transpose()?;
        let required = match &copy {
            Some(copy) => copy.required,
            None => self.decisions.lock().admit_upload(&insert, &added)?,
        };
        let key = (insert.upload, Step::Open);
        let work =
            || self.clone().open(insert, added, copy, command.certificate.identity(), required, signed);
        self.jobs.start(key, work)?.status().await
    }

    /// Answers a user's Offer command, once the holders have the chunks that they lacked.
    pub async fn offer(self: &Arc<Self>, command: &Command, request: &Request) -> Result<Bytes, Refusal> {
        let offer = Offer::decode_value(command.arguments.clone())?;
        if !offer.is_within_limits() {
            return Err(Status::BadRequest.because("the offer is too large"));
        }
        let upload = self.upload_of(command, offer.upload)?;
        upload.client.follow(&self.relays, request.face(), request.incoming_face_id());
        let key = (offer.upload, Step::Offer(offer.number));
        self.jobs
            .start(key, || self.clone().stage(upload, offer, request.interest.to_value()))?
            .status()
            .await
    }

    /// Answers a user's Commit command, once enough holders have synced the version.
    pub async fn commit(self: &Arc<Self>, command: &Command) -> Result<Bytes, Refusal> {
        let Commit { upload: id, manifest } = Commit::decode_value(command.arguments.clone())?;
        let upload = self.upload_of(command, id)?;
        let manifest = self.credentials.trust().version_or_extent(manifest, When::Now(UnixTime::now()))?;
        check_role(&upload.added, manifest.signed().role())?;
        let Insert { name, generation, copies, .. } = &upload.insert;
        let is_the_same =
            (&manifest.name, manifest.generation, manifest.copies) == (name, *generation, *copies);
        if !is_the_same || manifest.signed().certificate().identity() != upload.user {
            return Err(
                Status::BadRequest.because("the manifest is not for the file that the upload was opened for")
            );
        }
        upload.copy.iter().try_for_each(|copy| copy.check(&manifest))?;
        let outcome =
            self.jobs.start((id, Step::Commit), || self.clone().finish(upload, manifest))?.status().await;
        if outcome.is_ok() {
            self.uploads.lock().remove(&id);
        }
        outcome
    }

    /// Answers a user's Cancel command.
    pub fn cancel(&self, command: &Command) -> Result<Bytes, Refusal> {
        let id = UploadId::decode_value(command.arguments.clone())?;
        let upload = self.upload_of(command, id)?;
        self.uploads.lock().remove(&id);
        release(&self.participants, id, upload.holders.lock().clone());
        release(&self.participants, id, upload.full.lock().clone());
        Ok(Bytes::new())
    }

    /// Forgets the uploads whose clients have gone away.
    pub fn expire(&self, now: Instant) {
        self.relays.expire();
        self.uploads.lock().retain(|_, upload| now < *upload.last_command_at.lock() + UPLOAD_IDLE_LIMIT);
    }

    /// The upload `id`, if the signer of `command` opened it.
    fn upload_of(&self, command: &Command, id: UploadId) -> Result<Arc<Upload>, Refusal> {
        let upload = self
            .uploads
            .lock()
            .get(&id)
            .filter(|upload| upload.user == command.certificate.identity())
            .cloned();
        upload.inspect(|upload| *upload.last_command_at.lock() = Instant::now()).ok_or_else(no_such_upload)
    }

    async fn open(
        self: Arc<Self>,
        insert: Insert,
        added: InsertAdditions,
        copy: Option<AdmittedCopy>,
        user: Name,
        required: usize,
        signed: Bytes,
    ) -> Result<Bytes, Refusal> {
        if self.uploads.lock().len() >= MAX_UPLOADS {
            return Err(Status::TrafficOverload.because("too many uploads are open; try again shortly"));
        }
        let (id, summary, participants, signed) =
            (insert.upload, self.decisions.summary(), &self.participants, &signed);
        let reserve = |node| async move {
            participants.ask(&node, Verb::Reserve, signed.clone(), QUICK_TIMEOUT).await.map(drop)
        };
        let have_content = copy.as_ref().map(|copy| copy.holders.clone()).unwrap_or_default();
        let rooms = self.rooms_for(&summary.members, &insert, &added).await;
        let search = HolderSearch::for_content(&summary.members, &insert, &added, &rooms, required);
        let holders = place(participants, search.starting_with(have_content), id, reserve).await?;
        // The first extent may turn out to be all of the version.
        let is_later_extent = added.extent.as_ref().is_some_and(|extent| extent.start > 0);
        let kind = if is_later_extent { Kind::Extent } else { Kind::Insert };
        let upload = Upload {
            transfer: self.activity.begin(kind, &insert.name, insert.size),
            client: Arc::new(ClientPath::new(
                self.credentials.names(),
                &insert,
                self.activity.direct_bytes().uploaded,
            )),
            insert,
            added,
            copy,
            user,
            required,
            holders: Mutex::new(holders),
            full: Mutex::default(),
            sources: with_most_chunks(&rooms),
            last_command_at: Mutex::new(Instant::now()),
        };
        self.uploads.lock().entry(id).or_insert(Arc::new(upload));
        let own = summary.members.holder(self.decisions.me()).expect("a node is in its own member list");
        Ok(Accepted { upload: id, coordinator: own.contact(None) }.to_value())
    }

    /// What the nodes say about an upload's sample. It is empty if there is no sample.
    async fn rooms_for(&self, members: &MemberList, insert: &Insert, added: &InsertAdditions) -> Rooms {
        if added.sample.is_none() || !self.decisions.lock().may_use(EXTENTS) {
            return Rooms::new();
        }
        let mut request = RoomRequest::default();
        request.sample = added.sample.clone();
        request.promise_left = added.bytes_after.map(|bytes| Promise::new(insert, bytes));
        survey(&self.participants, members, &request).await
    }

    async fn stage(
        self: Arc<Self>,
        upload: Arc<Upload>,
        offer: Offer,
        signed: Bytes,
    ) -> Result<Bytes, Refusal> {
        // With an empty offer, a client asks the holders that ran out of room to keep what they have.
        if offer.chunks.is_empty() {
            for holder in upload.full.lock().iter() {
                self.participants.tell(holder.node.clone(), Verb::Stage, signed.clone(), QUICK_TIMEOUT);
            }
        }
        let relay = self.relays.open(upload.client.clone(), &offer).await;
        let holders = upload.holders.lock().clone();
        let ask = async |holder: &Holder| {
            self.participants.ask(&holder.node, Verb::Stage, signed.clone(), HOLDER_TIMEOUT).await
        };
        let answers = join_all(holders.iter().map(ask)).await;
        relay.close()?;

        let (mut staying, mut refusals) = (upload.holders.lock(), Vec::new());
        for (holder, answer) in holders.into_iter().zip(answers) {
            let Err(refusal) = answer else { continue };
            tracing::warn!(file = %upload.insert.name, %holder, %refusal, "a holder dropped out of an upload");
            staying.retain(|other| *other != holder);
            match refusal.status == Status::ResourceLimit && upload.added.sample.is_some() {
                true => upload.full.lock().push(holder),
                false => release(&self.participants, offer.upload, vec![holder]),
            }
            refusals.push(refusal);
        }
        if staying.len() < upload.required {
            return Err(too_few(staying.len(), upload.required, &refusals));
        }
        upload.transfer.advance(offer.bytes() as u64);
        Ok(Bytes::new())
    }

    async fn finish(
        self: Arc<Self>,
        upload: Arc<Upload>,
        manifest: Verified<Manifest>,
    ) -> Result<Bytes, Refusal> {
        let staged = Staged {
            upload: upload.insert.upload,
            copy_of: upload.copy.as_ref().map(|copy| copy.source.clone()),
            placed: upload.holders.lock().clone(),
            sources: upload.sources.clone(),
            required: upload.required,
        };
        let holders = self.committer.commit(manifest.signed(), staged).await?;
        release(&self.participants, upload.insert.upload, upload.full.lock().clone());
        upload.transfer.succeed();
        if matches!(manifest.signed().role(), Role::Extent { .. }) {
            upload.transfer.set_kind(Kind::Extent);
            tracing::debug!(file = %manifest.name, size = manifest.size, by = %upload.user, "stored an extent");
        } else {
            upload.copy.iter().for_each(|_| self.activity.events().copies.inc());
            tracing::info!(file = %manifest.name, size = manifest.size, by = %upload.user, "inserted");
        }
        Ok(Committed { holders }.to_value())
    }
}
